"""Savings on inputs where an easier rival would show a gain that no home has."""

import pandas as pd
import pytest

from hems_tasks.config import load_config
from hems_tasks.stages._1_inputs.ingest import ingest
from hems_tasks.stages.pipeline import run_day
from tests.community import DAY, day, hems, write_community
from tests.shared import SHARED, needs_shared

pytestmark = pytest.mark.slow

PUMP = """device_id,home_id,power_kw,cop,resistance_c_per_kw,capacitance_kwh_per_c,desired_c,band_c,initial_c
p1,h1,3,3.5,6,8,20.5,1,19.5
"""


def test_a_colder_house_is_no_saving(tmp_path):
    (tmp_path / "pumps.csv").write_text(PUMP)
    flat = {"market": {"imbalance_spread_eur_mwh": 0}, "tariff": {"import_fee_eur_kwh": 0.12}}
    community = write_community(tmp_path, devices={"heat_pumps": "pumps.csv"}, offers={"when": "never"}, **flat)
    community.change("day_ahead_prices", lambda table: table.assign(price_eur_mwh=100.0))
    community.change("weather", lambda table: table.assign(temperature_c=0.0))
    community.change("meters", lambda table: table.assign(pv_kw=0.0))
    runs = [community.run(date) for date in (DAY, day(1))]
    colder_eur = 48 * (20.5 - 19.5) / 6 / 3.5 * 0.22
    assert sum(run.table("settle", "dispatch")["power_kw"].sum() for run in runs) < 48 * 20.2 / 6 / 3.5
    assert abs(sum(run.manifest("settle")["saving_eur"] for run in runs)) < 0.2 * colder_eur


@needs_shared
def test_with_bands_no_home_loses_to_its_inverter(tmp_path):
    path = SHARED / "faults/devices/loses_to_self_consumption/community.yaml"
    config, days = (
        load_config(path, tmp_path, ["control.follow_meter=true"]),
        pd.date_range("2025-05-12", periods=3).date,
    )
    ingest(config)
    bills = pd.concat(run_day(config, date)[0].table("settle", "bills") for date in days).groupby("home_id").sum()
    assert bills["alone_eur"].tolist() == pytest.approx([-0.07, 0.22, -1.07], abs=0.03)
    assert (bills["saving_eur"] > 0).all()


@needs_shared
def test_homes_that_lose_on_a_flat_tariff_are_named(tmp_path):
    path = SHARED / "faults/devices/flat_tariff_loser/community.yaml"
    code, out, err = hems("run", path, "--day", "2025-01-15", "--store", tmp_path)
    assert code == 0, err
    assert "3 homes" in out + err, out + err
