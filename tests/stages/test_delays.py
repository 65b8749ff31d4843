"""`sources.NAME.delay_minutes`: decisions see a value late, and settlement sees everything."""

import numpy as np
import pandas as pd
import pytest

from hems_tasks.clock import steps
from hems_tasks.stages._1_inputs.ingest import ingest
from hems_tasks.stages._4_steering.intraday import intraday
from hems_tasks.stages._5_settlement.handover import stale_days
from hems_tasks.stages._5_settlement.settle import settle_due
from hems_tasks.store.inputs import Inputs
from tests.community import DAY, LEAN, day, hems, write_community

NOON = pd.Timestamp("2024-06-10T12:00Z")
TIMES = steps(pd.Timestamp("2024-06-10T00:00Z"), pd.Timestamp("2024-06-14T00:00Z"), 15)
SIX_HOURS_LATE = "sources.meters.delay_minutes=360"


def lean(folder):
    return write_community(folder, history_days=12, scenarios=LEAN["scenarios"], offers=LEAN["offers"])


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """Hourly rows of each source. Temperature is forecast two days ahead, and the sun is observed."""
    community = lean(tmp_path_factory.mktemp("delays"))
    weather, times = community.read("weather"), community.read("day_ahead_prices")[["time"]]
    observed = weather[["time", "ghi_w_m2"]].assign(issued_at=pd.Series(pd.NaT, dtype=weather["issued_at"].dtype))
    community.write("weather", pd.concat([weather.drop(columns="ghi_w_m2"), observed]))
    community.write("imbalance_prices", times.assign(long_eur_mwh=10.0, short_eur_mwh=90.0))
    community.write("telemetry", times.assign(device_id="b1", power_kw=1.0))
    (community.folder / "requests.csv").write_text(
        "start,end,max_import_kw,issued_at\n2024-06-10T17:00Z,2024-06-10T18:00Z,1,2024-06-10T11:00Z\n"
    )
    paths = "imbalance_prices.path=imbalance_prices.parquet", "telemetry.path=telemetry.parquet"
    settings = [f"sources.{path}" for path in (*paths, "requests.path=requests.csv")]
    assert ingest(community.config(*settings)).alerts == ()

    def view(source, minutes):
        config = community.config(*settings, f"sources.{source}.delay_minutes={minutes}")
        return Inputs(config.store, config.name, config.timezone, config.sources.delays).view(NOON)

    return view


def known_until(view, source, column):
    if source in ("meters", "telemetry"):
        values = view.panel(source, TIMES).columns[column][0]
    else:
        values = view.frame(source, TIMES)[column].to_numpy()
    return f"{TIMES[~np.isnan(values)][-1] + pd.Timedelta(minutes=15):%d %H:%M}"


@pytest.mark.parametrize(
    ("source", "column", "minutes", "until"),
    [
        ("meters", "load_kw", 0, "10 12:00"),
        ("meters", "load_kw", 15, "10 11:00"),  # no part of the hour that ends at 12:00 is in
        ("meters", "load_kw", 60, "10 11:00"),
        ("meters", "load_kw", 61, "10 10:00"),
        ("telemetry", "power_kw", 120, "10 10:00"),
        ("imbalance_prices", "long_eur_mwh", 15, "10 11:00"),
        ("day_ahead_prices", "price_eur_mwh", 60, "11 22:00"),  # they came out at 11:00 UTC
        ("day_ahead_prices", "price_eur_mwh", 61, "10 22:00"),
        ("weather", "temperature_c", 720, "13 00:00"),  # the last was issued at 00:00 UTC
        ("weather", "temperature_c", 721, "12 00:00"),
        ("weather", "ghi_w_m2", 0, "14 00:00"),
        ("weather", "ghi_w_m2", 15, "10 11:00"),
    ],
)
def test_at_noon_a_view_has_only_what_has_arrived(stored, source, column, minutes, until):
    view = stored(source, minutes)
    assert known_until(view, source, column) == known_until(view.at(NOON), source, column) == until
    assert known_until(view.without_delays(), source, column) == known_until(stored(source, 0), source, column)


def test_a_request_is_known_that_long_after_its_issue(stored):
    found = [stored("requests", minutes).issues("requests", TIMES[0], TIMES[-1]) for minutes in (60, 61)]
    assert [len(found[0]), found[1]] == [1, None]


def test_one_sources_delay_leaves_the_others_alone(stored):
    assert known_until(stored("telemetry", 600), "meters", "load_kw") == "10 12:00"


@pytest.mark.slow
def test_readings_change_no_decision_until_they_arrive_not_even_through_the_settled_day_before(tmp_path):
    """From 21:00 on the day before, more is used, hot water too. The first such hour is in at 04:00."""
    changed_from, arrives = pd.Timestamp("2024-06-09T21:00+02:00"), pd.Timestamp("2024-06-10T04:00+02:00")
    runs = []
    for extra_kw in (0, 1):
        community = lean(tmp_path / str(extra_kw))
        meters = community.read("meters")
        meters.loc[meters["time"] >= changed_from, ["load_kw", "hot_water_kw"]] += extra_kw
        community.write("meters", meters)
        runs.append([community.run(date, SIX_HOURS_LATE) for date in (day(-1), DAY)][-1])
        assert stale_days(community.archive) == []
    same, changed = (run.table("resolve", "setpoints") for run in runs)
    before = same["decided_at"] < arrives
    pd.testing.assert_frame_equal(same[before], changed[before], check_exact=True)
    assert not same[~before].equals(changed[~before])
    settled = [run.table("settle", "settlement") for run in runs]
    assert (settled[1]["load_kwh"] - settled[0]["load_kwh"]).tolist() == pytest.approx([3] * 24)
    assert not settled[1]["estimated"].any()
    assert hems("reproduce", community.path, "--day", DAY)[0] == 0


@pytest.mark.slow
def test_with_late_meters_live_days_equal_their_replay(tmp_path, at):
    live, replayed = lean(tmp_path / "live"), lean(tmp_path / "replayed")
    config = live.config(SIX_HOURS_LATE)
    for now in pd.date_range("2024-06-08T10:00", "2024-06-10T08:00", freq="h", tz=config.timezone):
        at(now)
        if now.hour == 6 and now.date() == DAY:
            settle_due(config, day(-1))
        intraday(config, now)
        if now.hour == 10:
            live.plan(now.date() + pd.Timedelta(days=1), SIX_HOURS_LATE)
    at("2024-06-12T00:00Z")
    theirs = [replayed.run(date, SIX_HOURS_LATE) for date in (day(-1), DAY)][-1].table("resolve", "setpoints")
    ours = live.archive.record(DAY).table("resolve", "setpoints")
    pd.testing.assert_frame_equal(ours[: 9 * 3], theirs[: 9 * 3], check_exact=True)


def test_meters_that_are_as_late_as_they_are_said_to_be_are_not_stale(tmp_path, at):
    at("2024-06-09T10:00+02:00")
    community = lean(tmp_path)
    community.change("meters", lambda table: table[table["time"] < "2024-06-07T08:00Z"])
    late = "sources.meters.delay_minutes=2880"
    assert "meters are stale" in community.plan(DAY, "planning.method=rules")[1]
    assert "meters are stale" not in community.plan(DAY, "planning.method=rules", late)[1]


@pytest.mark.slow
def test_a_backtests_policies_may_differ_in_a_delay_and_in_nothing_else_of_the_sources(tmp_path):
    community = lean(tmp_path)
    command = "backtest", community.path, "--day", DAY, "--jobs", 1, "--out", tmp_path / "out", "--policy"
    assert hems(*command, "config", "--policy", f"late {SIX_HOURS_LATE}")[0] == 0
    cost_eur = pd.read_parquet(tmp_path / "out/summary.parquet").set_index("policy")["cost_eur"]
    assert cost_eur["late"] == pytest.approx(community.run(DAY, SIX_HOURS_LATE).manifest("settle")["cost_eur"])
    assert cost_eur["late"] != pytest.approx(cost_eur["config"])
    assert "which all policies must share" in hems(*command, "other sources.meters.path=other.csv")[2]
