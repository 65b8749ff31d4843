import json
import shutil

import numpy as np
import pandas as pd
import pytest

from hems_tasks.cases.inputs import SHIPPED
from hems_tasks.cases.run import solve_case
from tests.cases.oracle import Oracle
from tests.community import hems

HOURS = 8
VARIANTS = [
    ("interstoch", {"alpha": 0.3, "ev": 1, "gamma_battery": 0.6, "gamma_ev": 0.4, "error_scale": 1.5}),
    ("offering", {"method": "curves", "alpha_pv": 0.4, "alpha_price": 0.7, "gamma": 0.5}),
    ("offering", {"method": "hybrid", "alpha_pv": 0.4, "alpha_price": 0.2, "gamma": 0.8}),
    ("wind_ev", {"tariff_case": 4, "mobility": "stochastic", "gamma_battery": 0.7, "gamma_ev": 0.3}),
    ("wind_ev", {"tariff_case": 3, "mobility": "fixed", "gamma_battery": 1, "gamma_ev": 1}),
]


def copy_of(name, tmp_path):
    return shutil.copytree(SHIPPED / name, tmp_path / name)


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new, 1))


def scramble(folder, rng):
    """A shorter day with every number changed: negative and tied prices, a hot hour, and a car that returns low."""
    for path in [folder / "hourly.csv", *sorted(folder.glob("rt_*.csv"))]:
        table = pd.read_csv(path).iloc[9 : 9 + HOURS, : None if path.stem == "hourly" else 4]
        table = (table * rng.uniform(0.7, 1.3, table.shape)).assign(hour=np.arange(HOURS) + 1)
        prices = [column for column in table if column.endswith("per_kwh") and "error" not in column]
        table[prices] = (table[prices] * rng.choice([1, 1, 1, -1], (HOURS, len(prices)))).round(2)
        if "outdoor_degc" in table:
            table.loc[table["hour"] == 5, "outdoor_degc"] = 33
        table.to_csv(path, index=False)
    values = pd.read_csv(folder / "parameters.csv", index_col="parameter")["value"]
    values *= rng.uniform(0.9, 1.1, len(values))
    given = {"ev_departure_hour": 4, "ev_arrival_hour": 7, "pump_hours_h": 2, "water_daily_kwh": rng.uniform(3, 6)}
    given |= {"indoor_desired_degc": 22, "indoor_initial_degc": 22.4, "line_limit_kw": rng.uniform(4.5, 6)}
    given |= {"probability_up": 0.1, "probability_down": 0.6, "probability_central": 0.3, "ev_ramp_kwh_per_h": 2}
    values.update(pd.Series(given))
    values.to_csv(folder / "parameters.csv")
    (folder / "probabilities.csv").write_text("scenario,probability_printed\ns3,0.5\ns1,0.2\ns2,0.1\n")
    (folder / "mobility.csv").write_text("departure_hour,arrival_hour,arrival_soc_fraction\n4,5,0.1\n5,9,0.8\n")


@pytest.mark.parametrize("seed", [pytest.param(0, marks=pytest.mark.slow), 1])
@pytest.mark.parametrize(("name", "variant"), VARIANTS)
def test_changed_inputs_give_the_optimum_of_a_plain_milp(tmp_path, name, variant, seed):
    folder = copy_of(name, tmp_path)
    scramble(folder, np.random.default_rng(seed))
    expected = getattr(Oracle(folder), name)(**variant)
    assert solve_case(name, variant, folder).solution.total == pytest.approx(expected, abs=1e-5)


def test_files_may_come_from_a_spreadsheet_in_any_order(tmp_path):
    folder = copy_of("offering", tmp_path)
    for path in folder.glob("*.csv"):
        pd.read_csv(path).iloc[::-1, ::-1].to_csv(path, sep=";", decimal=",", index=False, encoding="utf-8-sig")
    assert solve_case("offering", {"variant": "offering_3"}, tmp_path).solution.total == pytest.approx(
        -1.0649, abs=2e-4
    )


@pytest.mark.parametrize(
    ("name", "file", "old", "new", "message"),
    [
        ("offering", "parameters.csv", "pump_kw,1.1", "pump_kw,lots", "line 15"),
        ("offering", "parameters.csv", "heater_max_kw", "heater_max_kv", "rename 'heater_max_kv'"),
        ("offering", "parameters.csv", "pump_kw", "water_max_kw", "'water_max_kw' is given twice"),
        ("offering", "parameters.csv", "efficiency,0.9", "efficiency,90", "must be 1 or less"),
        ("offering", "parameters.csv", "pump_hours_h,1", "pump_hours_h,1.5", "whole number"),
        ("offering", "parameters.csv", "heater_max_kw,5.525", "heater_max_kw,0.2", "heater cannot keep the house"),
        ("offering", "parameters.csv", "water_max_kw,3", "water_max_kw,0.1", "water heater cannot"),
        ("offering", "parameters.csv", "line_limit_kw,10", "line_limit_kw,1", "exceeds line_limit_kw"),
        ("offering", "hourly.csv", "\n3,4.605", "\n3,", "line 4: da_load_kwh is empty"),
        ("offering", "hourly.csv", "\n3,", "\n2,", "hour 3 is missing"),
        ("offering", "hourly.csv", "outdoor_degc", "weather", "no column outdoor_degc"),
        ("offering", "rt_pv.csv", "\n24,0,0,0,0,0,0,0,0,0,0", "", "has 23 hours"),
        ("offering", "probabilities.csv", "s10,", "s11,", "scenario 's10' is in only one"),
        ("interstoch", "parameters.csv", "up,0.25", "up,0.75", "add up to 1.5"),
        ("wind_ev", "parameters.csv", "ev_power_kw,3", "ev_power_kw,0.1", "cannot be full when it leaves in hour 7"),
        ("wind_ev", "parameters.csv", "battery_min_kwh,0.48", "battery_min_kwh,3", "above battery_max_kwh"),
    ],
)
def test_a_bad_input_is_named(tmp_path, name, file, old, new, message):
    folder = copy_of(name, tmp_path)
    edit(folder / file, old, new)
    code, out, err = hems("case", name, "--data", folder, "--json")
    assert (code, out) == (1, "")
    assert message in err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("windev", "choose from interstoch, offering, wind_ev"),
        ("offering --set gama=1", "did you mean gamma?"),
        ("offering --set gamma=2", "gamma=2: input should be less than or equal to 1"),
        ("offering --set gamma=nan", "gamma=nan"),
        ("offering --set gamma", "KEY=VALUE"),
        ("offering --set pump_kw=big", "'big' is not a number"),
        ("offering --set variant=offering_9", "offering_1 to offering_7"),
        ("offering --sweep gamma=0:1", "FIRST:LAST:COUNT"),
        ("offering --data nowhere", "there is no folder nowhere"),
    ],
)
def test_a_bad_argument_is_named(arguments, message):
    code, _, err = hems("case", *arguments.split())
    assert code == 1
    assert message in err


def test_a_sweep_solves_every_value_and_draws_a_page_that_needs_no_network(tmp_path):
    page = tmp_path / "plots" / "alpha.html"
    code, out, err = hems("case", "interstoch", "--sweep", "alpha=0:1:3", "--plot", page, "--json")
    assert code == 0, err
    found = {point["settings"]["alpha"]: point["total"] for point in json.loads(out)["sweep"]}
    assert found == pytest.approx({0: 11.8623, 0.5: (11.8623 + 14.2967) / 2, 1: 14.2967}, abs=2e-4)
    assert "14.2967" in page.read_text("utf-8")
    assert "<script src" not in page.read_text("utf-8")


def test_a_parameter_that_the_variant_does_not_use_gets_a_warning():
    code, _, err = hems("case", "interstoch", "--set", "ev_power_kw=7")
    assert code == 0
    assert "ev_power_kw plays no part" in err
