"""Whole days with the limits of real hardware, with fallbacks, and with devices that drop out."""

import numpy as np
import pandas as pd
import pytest

from hems_tasks.stages._4_steering.device_watch import Watch, watch
from hems_tasks.stages._archive.verify import reproduce
from hems_tasks.stages.context import Context
from tests.community import DAY, LEAN, TANKS, day, write_community
from tests.devices.test_hardware import runs
from tests.stages.test_never_silently_wrong import CAR, FILES, HOURS, with_car, with_telemetry

OPTIMISE = "control.method=optimise"
HARDWARE = {
    "batteries": "device_id;home_id;capacity_kwh;power_kw;initial_kwh;discharge_power_kw;inverter_kw;grid_charging;"
    "grid_export;standby_kw\nsun;h1;6;3;2;1;;no;;\nhome;h2;6;3;2;;;;nee;0,02\nhybrid;h3;6;3;2;;1,2;yes;yes;\n",
    "cars": CAR.replace("initial_kwh", "initial_kwh,min_power_kw").replace("10,10", "10,45,4.1"),
    "pool_pumps": "device_id,home_id,power_kw,daily_hours,min_run_minutes\npump,h2,0.5,6,180\n",
    "water_heaters": TANKS.replace("initial_kwh", "initial_kwh,full_every_days").replace(",3\n", ",3,1\n"),
}


def by_step(run, table, key, column, stage="settle"):
    return run.table(stage, table).pivot(index="time", columns=key, values=column)


def dispatched(run, column="power_kw"):
    return by_step(run, "dispatch", "device_id", column)


@pytest.mark.slow
@pytest.mark.parametrize(
    "overrides",
    [
        (OPTIMISE,),
        (OPTIMISE, "control.follow_meter=true"),
        (OPTIMISE, "control.by_home=false"),
        ("control.method=schedule",),
        ("control.method=rules", "planning.method=rules"),
    ],
    ids=" ".join,
)
def test_every_way_of_steering_keeps_to_the_hardware(tmp_path, overrides):
    community = with_car(tmp_path)
    for name, text in HARDWARE.items():
        (tmp_path / f"{name}.csv").write_text(text)
    run = community.run(DAY, *(f"devices.{name}={name}.csv" for name in HARDWARE), *overrides)
    power_kw, told_kw = dispatched(run), dispatched(run, "setpoint_kw")
    meter_kw, pv_kw = (by_step(run, "home_meters", "home_id", name) for name in ("meter_kw", "pv_kw"))
    assert (power_kw[["sun", "home", "hybrid"]].abs().sum() > 1).all()
    assert power_kw["sun"].min() >= -1 - 1e-6
    assert (meter_kw["h1"][power_kw["sun"] > 1e-6] < 1e-6).all()
    assert (meter_kw["h2"][power_kw["home"] < -1e-6] > -1e-6).all()
    assert ((pv_kw["h3"] - power_kw["hybrid"]).abs() < 1.2 + 1e-6).all()
    stored_kwh = 2.0
    for kw, found_kwh in zip(power_kw["home"], dispatched(run, "stored_kwh")["home"], strict=True):
        stored_kwh = max(stored_kwh - 0.02, 0) + (kw * 0.95 if kw > 0 else kw / 0.95)
        assert found_kwh == pytest.approx(stored_kwh)
    assert told_kw["c1"][told_kw["c1"] > 1e-6].min() >= 4.1 - 1e-6
    assert dispatched(run, "unserved_kwh")[["c1", "pump"]].sum().sum() < 1e-4
    assert min(runs(power_kw["pump"])) >= 3
    assert dispatched(run, "stored_kwh")["t3"].iloc[:15].max() >= 0.98 * 6
    assert not any(reproduce(run).values())


@pytest.mark.parametrize("method", ["schedule", "rules", "idle", "inverter"])
@pytest.mark.slow
def test_no_method_lets_a_car_add_to_a_breach(tmp_path, method):
    community = with_car(tmp_path, grid={"home_max_import_kw": 4}, control={"method": method, "by_home": False})
    community.change("meters", lambda table: table.assign(load_kw=table["load_kw"] + 2 * (table["time"] == HOURS[3])))
    run, alerts = community.run_anyhow(DAY, "planning.method=rules")
    assert by_step(run, "home_meters", "home_id", "meter_kw")["h1"].max() == pytest.approx(4)
    assert dispatched(run, "setpoint_kw")["c1"].max() < 4 + 2  # the home's PV
    assert by_step(run, "schedule", "device_id", "power_kw", "solve")["c1"].max() < 4 + 2
    assert "their load management had to turn these simulated devices down" in alerts
    assert dispatched(run, "turned_down_kw")["c1"].iloc[3] == pytest.approx(2, abs=0.6)


def test_without_load_management_what_a_surprise_adds_is_archived_and_told(tmp_path):
    grid = {"home_max_import_kw": 4, "home_load_management": False}
    run, alerts = with_car(tmp_path, grid=grid, control={"method": "idle", "by_home": False}).run_anyhow()
    meter = run.table("settle", "home_meters").query("home_id == 'h1'")
    assert 4.01 < meter["meter_kw"].max() < 5
    assert meter["excess_kw"].tolist() == pytest.approx((meter["meter_kw"] - 4).clip(lower=0).tolist())
    assert "homes exceeded their own limit" in alerts


@pytest.mark.parametrize("overrides", [(), (OPTIMISE, "solver.resolve_time_limit_s=1e-6")], ids=["schedule", "failing"])
@pytest.mark.slow
def test_a_car_that_follows_the_schedule_is_topped_up_after_a_long_trip(tmp_path, overrides):
    community = with_car(tmp_path)
    sessions = tmp_path / "charging.csv"
    sessions.write_text(sessions.read_text().replace("2024-06-11 07:00,10", "2024-06-11 07:00,40"))
    community.run_anyhow(DAY, *overrides)
    run, _ = community.run_anyhow(day(1), *overrides)
    assert by_step(run, "schedule", "device_id", "power_kw", "solve")["c1"].iloc[:7].sum() < 20
    assert dispatched(run, "stored_kwh")["c1"].iloc[6] >= 55 - 1e-6
    assert not reproduce(run)["resolve"]


@pytest.mark.parametrize("method", ["optimise", "schedule", "rules"])
@pytest.mark.slow
def test_a_battery_that_is_measured_below_its_reserve_is_charged_back_in_the_next_step(tmp_path, method):
    community = with_telemetry(tmp_path, HOURS)
    community.write("telemetry", pd.DataFrame({"time": HOURS[[18]], "device_id": "b1", "stored_kwh": 0.2}))
    stored_kwh = dispatched(community.run(DAY, f"control.method={method}"), "stored_kwh")["b1"]
    assert stored_kwh.iloc[18] == pytest.approx(0.2)
    assert stored_kwh.iloc[19] >= 1 - 1e-6


@pytest.mark.slow
def test_re_solves_and_the_next_bid_do_without_a_battery_that_has_gone_silent(tmp_path):
    community = with_telemetry(tmp_path, HOURS[:2])
    community.change("telemetry", lambda table: table[table["device_id"] == "b1"])
    told_kw = dispatched(community.run(DAY, OPTIMISE), "setpoint_kw")
    assert told_kw["b1"].iloc[5:].abs().max() == 0
    assert told_kw["b2"].iloc[5:].abs().max() > 1  # it never had telemetry, and is simulated
    for offset in (1, 2, 3):
        schedule_kw = by_step(community.run(day(offset)), "schedule", "device_id", "power_kw", "solve").abs().max()
        assert (schedule_kw["b1"], schedule_kw["b2"] > 1) == (0, True)


@pytest.mark.parametrize("by_home", [False, True])
@pytest.mark.slow
def test_a_battery_that_ignores_its_setpoints_is_only_probed_until_it_follows_one(tmp_path, by_home):
    community, overrides = with_telemetry(tmp_path, HOURS), (OPTIMISE, f"control.by_home={by_home}")
    community.change("telemetry", lambda table: table[table["device_id"] == "b1"])
    told_kw = dispatched(community.run(DAY, *overrides), "setpoint_kw")["b1"].abs()
    assert told_kw.iloc[14:].tolist() == pytest.approx([1, 0] * 5)
    probe_kw = dispatched(community.archive.record(DAY), "setpoint_kw")["b1"].iloc[16]
    community.change("telemetry", lambda table: table.assign(power_kw=probe_kw * (table["time"] == HOURS[16])))
    assert dispatched(community.run(DAY, *overrides), "setpoint_kw")["b1"].iloc[17:22].abs().max() > 1.5


def test_a_whole_fleet_that_falls_silent_at_once_is_still_steered(tmp_path):
    names = [f"b{i}" for i in range(6)]
    sources = FILES | {"telemetry": {"path": "telemetry.parquet"}}
    community = write_community(tmp_path, sources=sources, devices={"batteries": "batteries.csv"}, **LEAN)
    rows = "".join(f"{name},h1,10,4,5\n" for name in names)
    (tmp_path / "batteries.csv").write_text("device_id,home_id,capacity_kwh,power_kw,initial_kwh\n" + rows)
    community.write("telemetry", pd.DataFrame({"time": HOURS[0], "device_id": names, "stored_kwh": 5.0}))
    assert (dispatched(community.run(DAY, OPTIMISE), "setpoint_kw").iloc[5:].abs().max() > 1).all()


def test_hourly_telemetry_is_not_silence_at_quarter_hour_steps(tmp_path):
    community = with_telemetry(tmp_path, HOURS[:6], step_minutes=15)
    context = Context(community.plan()[0])
    before = Watch(*np.zeros((3, 2), bool))
    cuts = [HOURS[3] + pd.Timedelta(minutes=45), HOURS[7] + pd.Timedelta(minutes=30)]
    assert [watch(context, context.inputs.view(cut), before).is_silent.all() for cut in cuts] == [False, True]


@pytest.mark.slow
def test_margins_prevent_most_misses_of_a_ramp_limit(tmp_path):
    community, missed = write_community(tmp_path, grid={"max_ramp_kw_per_h": 4}, offers={"when": "never"}), {}
    for deviations in (0, 2.5):
        days = [community.run(day(offset), f"grid.margin_deviations={deviations}") for offset in range(3)]
        metered_kw = np.concatenate([run.table("settle", "settlement")["metered_kwh"] for run in days])
        missed[deviations] = (np.abs(np.diff(metered_kw)) > 4.01).sum()
    assert missed[0] >= 4
    assert missed[2.5] <= 1  # on the second evening the batteries run empty as the load rises
