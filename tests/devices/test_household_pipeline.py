"""One home with every kind of device, from plan to settlement. `Community.run` refuses any fallback."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest
import yaml
from pytest import approx

from hems_tasks.errors import HemsError
from tests.community import DAY, day, write_community

TABLES = {
    "batteries": "capacity_kwh,power_kw,initial_kwh\n6,3,3",
    "water_heaters": "capacity_kwh,power_kw,resistance_c_per_kw,capacitance_kwh_per_c,initial_kwh\n6,2,500,0.3,3",
    "cars": "capacity_kwh,power_kw,feed_back_kw,departure_kwh,min_kwh,initial_kwh\n50,7,3,40,10,30",
    "heat_pumps": "power_kw,cop,resistance_c_per_kw,capacitance_kwh_per_c\n2,3,6,4",
    "daily_water_heaters": "power_kw,daily_kwh\n2,5",
    "pool_pumps": "power_kw,daily_hours,allowed_hours\n1,4,08:00-20:00",
    "appliances": "power_kw,duration_hours,allowed_hours,preferred_hours\n1,1.5,07:00-23:00,19:00-22:00",
    "wind_turbines": "power_kw,spill_eur_kwh\n2,0.005",
    "curtailable_pv": "power_kw,spill_eur_kwh\n3,0.001",
    "sheddable_loads": "power_kw,lost_load_eur_kwh,hourly_eur_kwh\n0.2,5,20:00-21:00=0.05",
}


def household(folder, first=DAY, only=tuple(TABLES), homes=1):
    community = write_community(folder, first, days=2, homes=homes, scenarios={"count": 40, "keep": 3})
    config = yaml.safe_load(community.path.read_text())
    config["devices"] = {name: f"{name}.csv" for name in only}
    config["sources"]["charging"] = {"path": "charging.csv"}
    community.path.write_text(yaml.safe_dump(config))
    for name in only:
        header, row = TABLES[name].split("\n")
        rows = "".join(f"{name}{'+' * home},h{home + 1},{row}\n" for home in range(homes))
        (folder / f"{name}.csv").write_text(f"device_id,home_id,{header}\n{rows}")
    evenings = pd.date_range(first - dt.timedelta(days=20), periods=23)
    sessions = "".join(f"cars,{d:%F} 18:10,{d + pd.Timedelta(days=1):%F} 07:10,12\n" for d in evenings)
    (folder / "charging.csv").write_text("car,plug_in,plug_out,energy_kwh\n" + sessions)
    community.change("weather", lambda w: w.assign(wind_speed_ms=7 + 2 * np.sin(np.arange(len(w)) / 5)))
    community.change("day_ahead_prices", lambda p: p.assign(price_eur_mwh=p["price_eur_mwh"] - 40))
    return community


def by_device(run, column="power_kw", stage="settle", table="dispatch"):
    return run.table(stage, table).pivot_table(column, "time", "device_id").reset_index(drop=True)


def assert_served(run, hours):
    power_kw, unserved_kwh = by_device(run), by_device(run, "unserved_kwh").sum()
    daily_kwh = power_kw[["daily_water_heaters", "pool_pumps", "appliances"]].sum() * hours
    assert daily_kwh.tolist() == approx([5, 4, 1.5])
    assert unserved_kwh.drop(["sheddable_loads", "water_heaters"]).sum() == approx(0, abs=1e-6)
    settlement = run.table("settle", "settlement")
    used_kwh = settlement["load_kwh"] - settlement["pv_kwh"] + power_kw.sum(axis=1) * hours
    assert settlement["metered_kwh"].tolist() == approx(used_kwh.tolist())


@pytest.fixture(scope="module")
def two_days(tmp_path_factory):
    community = household(tmp_path_factory.mktemp("home"))
    return community.run(), community.run(day(1))


@pytest.mark.slow
def test_one_home_alone_has_every_need_met_and_its_energy_balanced(two_days):
    for run in two_days:
        assert_served(run, 1)
        assert not by_device(run)["cars"][7:19].any()
        assert by_device(run, "stored_kwh")["cars"][7] >= 40 - 1e-6


@pytest.mark.slow
def test_an_appliance_runs_when_the_day_ahead_plan_said(two_days):
    for run in two_days:
        assert by_device(run)["appliances"].equals(by_device(run, stage="solve", table="schedule")["appliances"])


@pytest.mark.slow
def test_spill_and_shedding_are_settled_at_their_prices(two_days):
    power_kw, costs = by_device(two_days[0]), two_days[0].table("settle", "settlement")
    assert power_kw["sheddable_loads"].tolist() == approx([0] * 20 + [-0.2] + [0] * 3)
    assert costs["shedding_cost_eur"].sum() == approx(0.2 * 0.05)
    assert (costs["spill_cost_eur"] >= 0.001 * power_kw["curtailable_pv"] - 1e-9).all()
    assert power_kw["curtailable_pv"].sum() > 0
    assert not costs["spill_cost_eur"][costs["price_eur_mwh"] > 30].any()


@pytest.mark.slow
def test_the_car_and_the_house_begin_a_day_as_they_ended_the_last(two_days):
    ended, began = two_days[0].table("settle", "end_state"), two_days[1].table("settle", "start_state")
    assert ended.equals(began)
    state = began.set_index(["device_id", "name"])["value"]
    assert state["cars", "stored_kwh"] == by_device(two_days[0], "stored_kwh")["cars"].iloc[-1] != 30
    assert 20 - 1e-6 <= state["heat_pumps", "temperature_c"] <= 22 + 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(("date", "minutes"), [(dt.date(2024, 3, 31), 15), (dt.date(2024, 10, 27), 30)])
def test_clock_change_days_run_at_finer_steps(tmp_path, date, minutes):
    assert_served(household(tmp_path, date).run(date, f"step_minutes={minutes}"), minutes / 60)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["rules", "idle"])
def test_control_without_an_optimiser_meets_every_need(tmp_path, method):
    planning = "rules" if method == "rules" else "naive"
    assert_served(household(tmp_path).run(DAY, f"planning.method={planning}", f"control.method={method}"), 1)


@pytest.mark.slow
def test_later_sessions_change_neither_the_bid_nor_earlier_set_points(tmp_path):
    runs = []
    for leaves, returns in (("07:10", "18:10"), ("09:10", "13:10")):
        community = household(tmp_path / leaves[:2], only=("cars", "batteries"))
        path = community.folder / "charging.csv"
        path.write_text(
            path.read_text().replace(f"{DAY} 07:10", f"{DAY} {leaves}").replace(f"{DAY} 18:10", f"{DAY} {returns}")
        )
        runs.append(community.run())
    usual, other = (by_device(run, stage="resolve", table="setpoints") for run in runs)
    assert runs[0].table("solve", "bids").equals(runs[1].table("solve", "bids"))
    assert usual[:8].equals(other[:8])
    assert not usual[8:].equals(other[8:])


def test_telemetry_corrects_the_house_and_tells_that_an_appliance_has_run(tmp_path):
    community = household(tmp_path, only=("heat_pumps", "appliances"))
    start = community.config().day(DAY).start
    rows = {"device_id": ["heat_pumps", "appliances"], "temperature_c": [12, np.nan], "power_kw": [0, 0.9]}
    hours = [pd.DataFrame(rows).assign(time=start + pd.Timedelta(hours=hour)) for hour in (0, 1)]
    community.write("telemetry", pd.concat(hours))
    power_kw = by_device(community.run(DAY, "sources.telemetry.path=" + str(tmp_path / "telemetry.parquet")))
    assert power_kw["heat_pumps"][2:5].tolist() == [2, 2, 2]
    assert power_kw["appliances"].tolist() == [0.9, 0.9] + [0] * 22


def test_a_homes_own_limit_binds_that_home_alone(tmp_path):
    community = household(tmp_path, only=("daily_water_heaters",), homes=2)
    (tmp_path / "limits.csv").write_text("home_id,max_import_kw\nh1,0.5\nh9,1\n")
    community.change("meters", lambda meters: meters.assign(load_kw=0.1 + 1e-6 * (meters.index % 7), pv_kw=0.0))
    run = community.run(DAY, f"grid.home_limits={tmp_path / 'limits.csv'}", "grid.home_max_import_kw=1.5")
    assert by_device(run).max().tolist() == approx([0.4, 1.4], abs=1e-3)
    assert by_device(run).sum().tolist() == approx([5, 5])
    assert "1 home has a limit but no meter readings, such as 'h9'" in run.manifest("solve")["alerts"][0]


def test_the_share_of_a_battery_that_is_not_offered_is_left_to_the_resolves(tmp_path):
    run = household(tmp_path, only=("batteries",)).run(DAY, "planning.battery_flexibility=0.2")
    assert 0.3 < by_device(run, stage="solve", table="schedule")["batteries"].abs().max() <= 0.2 * 3 + 1e-6
    assert by_device(run)["batteries"].abs().max() > 1


def test_heating_without_a_weather_source_is_refused(tmp_path):
    with pytest.raises(HemsError, match=r"heat_pumps depend on the weather; add sources\.weather"):
        household(tmp_path, only=("heat_pumps",)).plan(DAY, "sources.weather=null")


def test_missing_wind_and_a_car_without_sessions_raise_alerts_and_still_get_a_plan(tmp_path):
    community = household(tmp_path, only=("cars", "wind_turbines"), homes=2)
    community.change("weather", lambda weather: weather.drop(columns="wind_speed_ms"))
    run, alerts = community.plan()
    assert not run.manifest("publish")["fallback"]
    assert "wind_turbines: the weather has no wind_speed_ms for 24 steps" in alerts
    assert "1 car has no recent session in sources.charging, such as 'cars+'" in alerts
