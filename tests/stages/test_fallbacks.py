"""Whatever is missing or broken, a valid and marked bid comes out, with an alert."""

import highspy
import numpy as np
import pandas as pd
import pytest
from pytest import approx

from hems_tasks.errors import HemsError
from hems_tasks.forecast.methods import kde
from hems_tasks.forecast.prediction import from_paths
from hems_tasks.market import bids
from hems_tasks.optimize import model
from hems_tasks.stages import _time_limits
from hems_tasks.stages._1_inputs.ingest import ingest
from hems_tasks.stages._2_bid import publish
from hems_tasks.stages._2_bid.begin import begin
from hems_tasks.stages._2_bid.forecast import forecast
from hems_tasks.stages._2_bid.scenarios import scenarios
from hems_tasks.stages._2_bid.solve import solve
from hems_tasks.stages._4_steering.intraday import intraday
from hems_tasks.stages._5_settlement.settle import settle_due
from hems_tasks.store.runs import Run
from tests.community import DAY, day


@pytest.fixture(autouse=True)
def before_the_gate(at):
    at("2024-06-09T10:00+02:00")


def assert_bid_is_in(run, fallback):
    published, curves = run.manifest("publish"), run.table("solve", "bids").groupby("time")
    assert (published["kind"], published["fallback"], len(curves)) == ("live", fallback, 24)
    assert curves["quantity_kwh"].is_monotonic_decreasing.all()


@pytest.mark.parametrize(
    ("source", "ends", "alert"),
    [
        ("meters", "2024-06-05", "meters are stale"),
        ("day_ahead_prices", "2024-06-05", "prices are stale"),
        ("weather", "2024-06-09", "weather is missing"),
    ],
)
def test_late_data_gives_a_bid_and_an_alert(community, source, ends, alert):
    community.change(source, lambda table: table[table["time"] < pd.Timestamp(ends, tz="UTC")])
    run, alerts = community.plan()
    assert alert in alerts
    assert_bid_is_in(run, fallback=True)


def test_without_any_prices_the_bid_is_the_same_at_every_price(community):
    (community.folder / "day_ahead_prices.parquet").unlink()
    run, alerts = community.plan()
    assert "no day-ahead prices" in alerts
    assert_bid_is_in(run, fallback=True)
    assert (run.table("solve", "bids").groupby("time")["quantity_kwh"].nunique() == 1).all()


def test_without_the_weather_file_load_and_pv_are_forecast_from_their_history(community):
    (community.folder / "weather.parquet").unlink()
    run, alerts = community.plan(DAY, "offers.when=never")
    assert "weather.parquet" in alerts and "weather is missing" in alerts
    assert_bid_is_in(run, fallback=True)


def test_without_any_readings_the_run_fails_and_says_why(community):
    (community.folder / "meters.parquet").unlink()
    with pytest.raises(HemsError, match=r"nothing to base a bid.*meters"):
        community.plan()
    assert community.archive.record(DAY) is None


def test_a_forecaster_that_fails_gives_way_to_the_naive_one(community, monkeypatch):
    monkeypatch.setattr(kde, "predict", lambda past: 1 / 0)
    run, alerts = community.plan(DAY, "forecast.price=kde")
    assert "naive in place of kde: ZeroDivisionError" in alerts
    assert_bid_is_in(run, fallback=True)


def test_a_forecaster_that_hangs_is_abandoned(community, monkeypatch, hang):
    monkeypatch.setattr(_time_limits, "_LEAST_FORECAST_S", 1)
    monkeypatch.setattr(kde, "predict", hang)
    run, alerts = community.plan(DAY, "forecast.price=kde", "solver.time_limit_s=1", "offers.when=never")
    assert "naive in place of kde: no answer within" in alerts
    assert_bid_is_in(run, fallback=True)


def test_a_forecast_that_is_not_a_number_gives_way_too(community, monkeypatch):
    monkeypatch.setattr(kde, "predict", lambda past: from_paths(np.full((2, len(past.day)), np.nan)))
    run, alerts = community.plan(DAY, "forecast.price=kde")
    assert "naive in place of kde" in alerts
    assert_bid_is_in(run, fallback=True)


def test_a_solver_that_fails_on_the_scenarios_gives_way_to_the_deterministic_plan(community, monkeypatch):
    real = highspy.Highs.run

    def short_of_memory(highs):
        if highs.getNumCol() > 1000:
            raise MemoryError
        return real(highs)

    monkeypatch.setattr(highspy.Highs, "run", short_of_memory)
    run, alerts = community.plan(DAY, "scenarios.keep=6")
    assert ("MemoryError" in alerts, run.manifest("solve")["method"]) == (True, "deterministic")
    assert_bid_is_in(run, fallback=True)


def test_a_solver_that_finds_nothing_leaves_the_devices_uncontrolled(community, monkeypatch):
    real = model._with_risk

    def infeasible(m, *arguments):
        m.scenario[0].metered_kw[0].setlb(1e6)
        return real(m, *arguments)

    monkeypatch.setattr(model, "_with_risk", infeasible)
    run, alerts = community.plan(DAY, "grid.max_import_kw=3")
    assert ("Infeasible" in alerts, run.manifest("solve")["method"]) == (True, "uncontrolled")
    assert_bid_is_in(run, fallback=True)
    assert run.table("solve", "bids")["quantity_kwh"].max() == approx(3)


def test_a_solver_that_ignores_its_time_limit_is_abandoned(community, monkeypatch, hang):
    monkeypatch.setattr(highspy.Highs, "run", hang)
    run, alerts = community.plan(DAY, "solver.time_limit_s=0.3")
    assert "no answer within" in alerts
    assert_bid_is_in(run, fallback=True)


def test_near_the_gate_a_hanging_solver_leaves_time_for_the_last_fallback(community, monkeypatch, at, hang):
    at("2024-06-09T11:59:58+02:00")
    monkeypatch.setattr(highspy.Highs, "run", hang)
    run, alerts = community.plan(DAY, "offers.when=never")
    assert alerts.count("plan failed: no answer within 0.6 seconds") == 2
    assert_bid_is_in(run, fallback=True)


def test_a_solution_that_breaks_a_balance_is_not_believed(community, monkeypatch):
    real = highspy.Highs.getSolution

    def wrong(highs):
        solution = real(highs)
        solution.col_value = [1.01 * value for value in solution.col_value]
        return solution

    monkeypatch.setattr(highspy.Highs, "getSolution", wrong)
    run, alerts = community.plan(DAY, "offers.when=never")
    assert ("breaks the constraints" in alerts, run.manifest("solve")["method"]) == (True, "uncontrolled")
    assert_bid_is_in(run, fallback=True)


def test_a_schedule_beyond_a_devices_limits_is_never_published(community):
    ingest(community.config())
    key = begin(community.config("planning.method=rules"), DAY)
    for series in ("price", "load", "pv"):
        forecast(key, series)
    scenarios(key)
    solve(key)
    path = Run(key).folder("solve") / "schedule.parquet"
    pd.read_parquet(path).assign(power_kw=4.5).to_parquet(path)
    with pytest.raises(HemsError, match=r"not published.*b1 cannot keep its scheduled power"):
        publish.publish(key)
    assert community.archive.record(DAY) is None


def test_a_bid_that_fails_the_check_is_never_published(community, monkeypatch):
    def inflated(*arguments):
        return bids.bid_table(*arguments).assign(quantity_kwh=1e4)

    monkeypatch.setattr(publish, "bid_table", inflated)
    with pytest.raises(HemsError, match="outside what the fleet can deliver"):
        community.plan()
    assert community.archive.record(DAY) is None


def test_a_failed_resolve_leaves_the_last_setpoints_in_force(community, at, monkeypatch):
    run, _ = community.plan()
    at("2024-06-10T08:00+02:00")
    intraday(community.config(), pd.Timestamp("2024-06-10T08:00+02:00"))
    before = run.table("resolve", "setpoints")
    monkeypatch.setattr(highspy.Highs, "run", lambda highs: 1 / 0)
    outcome = intraday(community.config(), pd.Timestamp("2024-06-10T09:00+02:00"))
    assert "the last set-points stay in force" in outcome.alerts[-1]
    pd.testing.assert_frame_equal(run.table("resolve", "setpoints"), before)
    assert before["time"].max() == pd.Timestamp("2024-06-10T09:00+02:00")


def test_a_day_settled_on_estimates_is_settled_again_when_the_readings_arrive(community, at):
    at("2024-06-12T06:00+02:00")
    meters = community.read("meters")
    community.write("meters", meters[(meters["home_id"] != "h2") | (meters["time"] < "2024-06-10T12:00Z")])
    run = community.run()
    assert run.manifest("settle")["provisional"]
    assert run.table("settle", "settlement")["estimated"].sum() == 10
    community.write("meters", meters)
    settle_due(community.config(), day(1))
    on_the_day = meters[meters["time"].between("2024-06-09T22:00Z", "2024-06-10T21:00Z")]
    assert not run.manifest("settle")["provisional"]
    assert run.table("settle", "settlement")["load_kwh"].sum() == approx(on_the_day["load_kw"].sum())
