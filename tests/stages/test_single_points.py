"""No one failure between the ingest and publication costs a bid. test_fallbacks.py has data, forecasters and solver."""

import os
import signal
from dataclasses import replace

import highspy
import numpy as np
import pandas as pd
import pytest
from pytest import approx

from hems_tasks import devices
from hems_tasks.devices.tank import Tanks
from hems_tasks.errors import HemsError
from hems_tasks.ingest import quality
from hems_tasks.stages import _time_limits
from hems_tasks.stages._1_inputs import ingest
from hems_tasks.stages._2_bid import scenarios, solve
from hems_tasks.stages._2_bid.begin import begin
from hems_tasks.stages._2_bid.forecast import forecast
from hems_tasks.stages._2_bid.publish import publish
from hems_tasks.stages._4_steering.intraday import intraday
from hems_tasks.store.runs import Run
from tests.community import DAY, day, hems
from tests.devices.test_household_pipeline import household
from tests.stages.test_durability import exit_code, in_child
from tests.stages.test_fallbacks import assert_bid_is_in

QUICK = ("offers.when=never",)
BY_RULES = ("planning.method=rules", *QUICK)


@pytest.fixture(autouse=True)
def before_the_gate(at):
    at("2024-06-09T10:00+02:00")


def broken(*_):
    raise np.linalg.LinAlgError("singular")


def assert_it_can_be_steered(community, at):
    at("2024-06-10T08:00+02:00")
    outcome = intraday(community.config(), pd.Timestamp("2024-06-10T08:00+02:00"))
    assert "new set-points" in outcome.summary, outcome.alerts


def drivers(run, name):
    return run.table("solve", "drivers").query("name == @name")["values"].iloc[0]


@pytest.mark.parametrize("step", ["generate", "reduce"])
def test_without_scenarios_the_bid_is_optimised_on_the_medians(community, monkeypatch, step):
    monkeypatch.setattr(scenarios, step, broken)
    run, alerts = community.plan()
    assert "as the scenarios failed: LinAlgError" in alerts and "goes on without" not in alerts
    assert_bid_is_in(run, fallback=True)
    median = run.table("forecast_price", "quantiles").query("quantile == 0.5")["value"]
    assert run.table("scenarios", "scenarios")["price_eur_mwh"].tolist() == median.tolist()
    assert run.manifest("solve")["method"] == "stochastic"


def test_scenarios_that_hang_are_abandoned(community, monkeypatch, hang):
    monkeypatch.setattr(_time_limits, "_LEAST_FORECAST_S", 1)
    monkeypatch.setattr(scenarios, "reduce", hang)
    run, alerts = community.plan(DAY, "solver.time_limit_s=1", *BY_RULES)
    assert "as the scenarios failed: no answer within" in alerts
    assert_bid_is_in(run, fallback=True)


def test_without_the_joint_net_load_the_day_is_bid_and_steered(community, monkeypatch, at):
    monkeypatch.setattr(scenarios, "combine", broken)
    run, alerts = community.plan(DAY, *QUICK)
    assert "load and PV forecasts count as independent" in alerts
    assert_bid_is_in(run, fallback=True)
    load, pv, net = (
        run.table(*name).pivot(index="time", columns="quantile", values="value")
        for name in [("forecast_load", "quantiles"), ("forecast_pv", "quantiles"), ("scenarios", "net_load_quantiles")]
    )
    assert net[0.5].tolist() == approx((load[0.5] - pv[0.5]).tolist())
    assert net.iloc[0].tolist() == approx(load.iloc[0].tolist())  # there is no sun at midnight
    assert (net.diff(axis=1).iloc[:, 1:] >= 0).all(axis=None)
    assert run.manifest("solve")["method"] == "stochastic"
    assert_it_can_be_steered(community, at)


@pytest.mark.slow
@pytest.mark.parametrize(("days_before", "taken"), [([-7, -1], -7), ([-3, -1], -1)])
def test_a_kind_whose_forecast_fails_takes_that_of_an_earlier_day(community, monkeypatch, at, days_before, taken):
    for offset in days_before:
        community.plan(day(offset), *BY_RULES)
    monkeypatch.setattr(Tanks, "foresee", broken)
    run, alerts = community.plan()
    assert f"water_heaters are planned on the forecast for {day(taken)}, as their own forecast failed" in alerts
    assert "goes on without" not in alerts
    assert_bid_is_in(run, fallback=True)
    assert drivers(run, "draw_kw").tolist() == drivers(community.archive.record(day(taken)), "draw_kw").tolist()
    assert run.manifest("solve")["method"] == "stochastic"
    assert_it_can_be_steered(community, at)


def test_a_kind_whose_data_gives_no_numbers_is_planned_from_its_table(community, monkeypatch):
    real = Tanks.foresee

    def spoilt_by_readings(tanks, outlook):
        found = real(tanks, outlook)
        return replace(found, draw_kw=found.draw_kw * np.nan) if found.draw_kw.any() else found

    monkeypatch.setattr(Tanks, "foresee", spoilt_by_readings)
    run, alerts = community.plan(DAY, *QUICK)
    assert (
        "from their device table, without history, as their own forecast failed: "
        "its result has missing or infinite values" in alerts
    )
    assert_bid_is_in(run, fallback=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("also_without_data", "how"), [(False, "from their device table, without history"), (True, "with no demand")]
)
def test_every_kind_has_a_stand_in_on_its_first_day(tmp_path, monkeypatch, at, also_without_data, how):
    community = household(tmp_path)
    for kind in map(devices.kind, devices.KINDS):

        def foresee(self, outlook, real=kind.foresee):
            has_data = outlook.weather(outlook.day.times).notna().any(axis=None)
            return broken() if has_data or also_without_data else real(self, outlook)

        monkeypatch.setattr(kind, "foresee", foresee)
    run, alerts = community.plan(DAY, *QUICK)
    assert alerts.count(f"are planned {how}") == len(community.config().devices)
    assert_bid_is_in(run, fallback=True)
    assert run.manifest("solve")["method"] == "stochastic", alerts
    assert_it_can_be_steered(community, at)


def test_when_cleaning_fails_the_meters_count_as_read(community, monkeypatch):
    meters = community.read("meters")
    community.write("meters", meters.drop(index=5))
    monkeypatch.setattr(quality, "_clean", broken)
    run, alerts = community.plan(DAY, *BY_RULES)
    assert "meter readings are used as they are" in alerts
    assert_bid_is_in(run, fallback=True)
    load_kw = run.table("history", "fleet_history").set_index("time")["load_kw"]
    assert load_kw[meters["time"][6]] == approx(meters.groupby("time")["load_kw"].sum().iloc[6])
    assert load_kw[meters["time"][5]] > meters.drop(index=5).groupby("time")["load_kw"].sum().iloc[5]


@pytest.mark.parametrize(
    "pattern",
    [
        "meters/*/day=2024-06-03/data.parquet",
        "weather/*/month=2024-05/data.parquet",
        "day_ahead_prices/*/month=2024-05/data.parquet",
    ],
)
def test_a_damaged_input_file_is_left_out_of_the_bid(community, pattern):
    config = community.config()
    ingest.ingest(config)
    (path,) = config.store.glob(f"inputs/{pattern}")
    path.write_bytes(path.read_bytes()[:-9])
    run, alerts = community.plan(DAY, *BY_RULES)
    assert f"some inputs are left out: {path} is damaged" in alerts
    assert_bid_is_in(run, fallback=True)


def test_a_damaged_list_of_what_was_read_is_named_and_stops_only_that_source(community):
    config = community.config()
    ingest.ingest(config)
    (path,) = config.store.glob("inputs/_state/*/receipts-meters.json")
    path.write_text(path.read_text()[:-9])
    run, alerts = community.plan(DAY, *BY_RULES)
    assert f"meters: {path} is damaged" in alerts
    assert_bid_is_in(run, fallback=False)
    assert hems("verify", community.path)[:2] == (1, f"damaged or missing: {path}\n")


def test_a_damaged_record_of_the_day_before_leaves_the_initial_state_and_a_mark(community, at):
    at("2024-06-08T10:00+02:00")
    before, _ = community.plan(day(-1), *BY_RULES)
    at("2024-06-09T10:00+02:00")
    (before.folder("solve") / "drivers.parquet").write_text("")
    run, alerts = community.plan(DAY, *BY_RULES)
    assert "from their initial state, as their state at midnight could not be estimated: cannot read" in alerts
    assert_bid_is_in(run, fallback=True)


@pytest.mark.parametrize("fault", ["crash", "hang"])
def test_a_source_that_crashes_or_hangs_leaves_what_the_store_has(community, monkeypatch, at, hang, fault):
    ingest.ingest(community.config())
    at("2024-06-09T11:59:58+02:00")
    monkeypatch.setattr(ingest, "_LEAST_PATIENCE_S", 0)
    monkeypatch.setattr(ingest, "matching_files", hang if fault == "hang" else broken)
    run, alerts = community.plan(DAY, *BY_RULES)
    assert ("meters: no answer within 0.5 seconds" if fault == "hang" else "meters: LinAlgError") in alerts
    assert_bid_is_in(run, fallback=False)


def test_a_device_table_spoilt_overnight_gives_way_to_the_last_one_for_the_days_first_bid_only(community, at):
    at("2024-06-08T10:00+02:00")
    before, _ = community.plan(day(-1), *BY_RULES)
    at("2024-06-09T10:00+02:00")
    (community.folder / "batteries.csv").write_text("device_id,home_id\nb1,h1")
    run, alerts = community.plan(DAY, *BY_RULES)
    assert f"uses the device tables and home limits of {day(-1)}" in alerts and "batteries.csv" in alerts
    assert_bid_is_in(run, fallback=True)
    pd.testing.assert_frame_equal(run.table("begin", "batteries"), before.table("begin", "batteries"))
    with pytest.raises(HemsError, match=r"batteries\.csv"):
        community.plan(DAY, *BY_RULES)


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize(("deaths", "method"), [(1, "stochastic"), (2, "uncontrolled")])
def test_a_solver_that_keeps_killing_its_process_is_left_out_of_the_last_try(community, deaths, method):
    def die_solving():
        highspy.Highs.run = lambda _: os.kill(os.getpid(), signal.SIGKILL)
        solve.solve(key)

    ingest.ingest(community.config())
    key = begin(community.config(), DAY)
    for series in ("price", "load", "pv"):
        forecast(key, series)
    scenarios.scenarios(key)
    assert [exit_code(in_child(die_solving)) for _ in range(deaths)] == [-signal.SIGKILL] * deaths
    alerts = solve.solve(key).alerts
    publish(key)
    assert (Run(key).manifest("solve")["method"], "its process died 2 times" in str(alerts)) == (method, deaths == 2)
    assert_bid_is_in(Run(key), fallback=deaths == 2)


def test_a_program_that_calls_the_stages_one_by_one_gets_the_alerts_on_the_meters(community):
    community.change("meters", lambda table: table[table["time"] < "2024-06-05T00:00Z"])
    ingest.ingest(community.config())
    assert "meters are stale" in str(forecast(begin(community.config(), DAY), "load").alerts)
