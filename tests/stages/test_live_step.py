"""Nothing holds back a live step's set-points, and a trouble that lasts is told once."""

import shutil
import threading

import pandas as pd
import pytest

from hems_tasks.stages._4_steering import steering
from hems_tasks.stages._4_steering.intraday import StepFailed, intraday
from hems_tasks.stages._5_settlement.settle import settle_due
from hems_tasks.stages._archive.pickup import pickup_folder
from hems_tasks.store import input_snapshot
from tests.community import DAY, LEAN, Community, day, hems, write_community
from tests.ingest.servers import entsoe, serving
from tests.report.shown import show

QUICK = ("offers.when=never", "planning.method=deterministic")


@pytest.fixture(scope="module")
def _bid(tmp_path_factory):
    community = write_community(tmp_path_factory.mktemp("live"), history_days=12, scenarios=LEAN["scenarios"])
    with pytest.MonkeyPatch.context() as patch:
        for now, date in (("2024-06-08T10:00+02:00", day(-1)), ("2024-06-09T10:00+02:00", DAY)):
            patch.setenv("HEMS_NOW", now)
            community.plan(date, *QUICK)
        patch.setenv("HEMS_NOW", "2024-06-10T06:00+02:00")
        settle_due(community.config(), day(-1))
    return community


@pytest.fixture
def live(_bid, tmp_path):
    """Yesterday is settled, and today has its live bid."""
    return Community(shutil.copytree(_bid.folder, tmp_path / "community"))


@pytest.fixture
def step(live, at):
    def step(hour, *overrides):
        now = pd.Timestamp(f"{DAY} {hour}:00+02:00")
        at(now)
        return intraday(live.config(*overrides), now)

    return step


def published(community):
    return pd.read_csv(pickup_folder(community.archive, DAY) / "setpoints.csv", parse_dates=["time", "decided_at"])


def last_decided_hour(community):
    try:
        return published(community)["decided_at"].max().tz_convert("Europe/Amsterdam").hour
    except FileNotFoundError:
        return None


def spoil(path):
    whole = path.read_bytes()
    path.write_bytes(whole[: len(whole) // 2])
    return lambda: path.write_bytes(whole)


@pytest.mark.parametrize("name", ["end_state.parquet", "manifest.json"])
def test_with_yesterdays_settlement_damaged_the_set_points_are_those_of_a_whole_store(live, step, at, tmp_path, name):
    whole = Community(shutil.copytree(live.folder, tmp_path / "whole"))
    path = live.archive.record(day(-1)).folder("settle") / name
    spoil(path)
    (alert,) = step(8).alerts
    assert str(path) in alert
    assert intraday(whole.config(), pd.Timestamp(f"{DAY} 08:00+02:00")).alerts == ()
    pd.testing.assert_frame_equal(published(live), published(whole), atol=1e-6)


def test_with_every_file_of_yesterday_damaged_there_are_set_points(live, step):
    for path in live.archive.record(day(-1)).path.rglob("*.*"):
        spoil(path)
    assert "devices are steered from the state that today's bid expected" in str(step(8).alerts)
    assert last_decided_hour(live) == 8


@pytest.mark.parametrize("name", ["setpoints.parquet", "solves.parquet", "manifest.json"])
def test_a_damaged_last_step_gives_way_to_the_one_before(live, step, name):
    step(7)
    step(8)
    spoil(live.archive.record(DAY).folder("resolve") / name)
    assert "steering goes on from the set-points before it" in str(step(9).alerts)
    assert last_decided_hour(live) == 9
    assert live.archive.record(DAY).table("resolve", "solves")["time"].dt.hour.tolist() == [5, 7]


@pytest.mark.parametrize(
    "pattern",
    ["meters/*/day=2024-06-10/data.parquet", "day_ahead_prices/*/month=2024-06/data.parquet", "_state/*/head.json"],
)
def test_a_damaged_input_is_named_and_left_out(live, step, monkeypatch, pattern):
    step(7)
    monkeypatch.setattr(input_snapshot, "_CACHE", input_snapshot._Cache())  # as in a new process
    (path,) = live.config().store.glob(f"inputs/{pattern}")
    spoil(path)
    outcome = step(8)
    assert str(path) in str(outcome.alerts)
    assert "new set-points" in outcome.summary
    assert last_decided_hour(live) == 8


def test_set_points_are_out_while_the_price_service_is_still_silent(live, step, monkeypatch):
    """The service hangs up only once it sees the set-points, so a step that waited for it would not get them."""
    seen, over = [], threading.Event()

    def silent(_):
        while not over.wait(0.05):
            if last_decided_hour(live) == 8:
                seen.append(True)
                break
        return 400, "unavailable", {}

    monkeypatch.setenv("ENTSOE_API_KEY", "token")
    with serving(silent) as server:
        source = f"sources.imbalance_prices={{entsoe: {{endpoint: '{server.url}'}}}}"
        try:
            alerts = step(8, source, "control.wait_for_sources_s=0.2").alerts
        finally:
            over.set()
    assert seen
    assert "imbalance_prices" in str(alerts)


def test_a_service_that_is_down_is_told_once_and_again_when_it_is_back(live, step, monkeypatch):
    monkeypatch.setenv("ENTSOE_API_KEY", "token")
    with serving((400, "unavailable", {})) as server:
        source = f"sources.imbalance_prices={{entsoe: {{endpoint: '{server.url}'}}}}", "control.wait_for_sources_s=100"
        first, second = step(7, *source), step(8, *source)
        overview = show(live, "").text
        server.usual = entsoe
        back, after = step(9, *source), step(10, *source)
    (told,) = first.alerts
    assert "imbalance_prices" in told
    assert second.alerts == () and "as before: imbalance_prices" in second.summary
    assert "Live steering: imbalance_prices" in overview
    assert back.alerts == (told.replace("imbalance_prices", "this has ended: imbalance_prices", 1),)
    assert after.alerts == () and "Live steering" not in show(live, "").text


def test_a_failing_solver_is_told_once_and_again_when_it_works(step, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(steering, "make_plan", lambda *_: 1 / 0)
        first, second = step(7), step(8)
    assert ["the re-solve failed" in str(outcome.alerts) for outcome in (first, second)] == [True, False]
    assert "this has ended: the re-solve failed" in str(step(9).alerts)


def test_a_step_that_cannot_steer_fails_each_time_and_is_told_once(live, step):
    mend = spoil(live.archive.record(DAY).folder("solve") / "schedule.parquet")
    told = []
    for hour in (7, 8):
        with pytest.raises(StepFailed, match=r"schedule\.parquet") as failure:
            step(hour)
        told.append(failure.value.already_told)
    assert told == [False, True]
    mend()
    assert "this has ended: no set-points could be made" in str(step(9).alerts)


def test_re_solves_aim_at_what_the_next_days_bid_counted_on(live, step, at):
    step(10)
    at("2024-06-10T10:05+02:00")
    tomorrow, _ = live.plan(day(1), *QUICK)
    step(11)
    counted_on_kwh = tomorrow.table("solve", "start_state").set_index("device_id")["value"][["b1", "b2"]].sum()
    before, after = live.archive.record(DAY).table("resolve", "solves")["counted_on_kwh"]
    assert pd.isna(before) and after == pytest.approx(counted_on_kwh)

    spoil(tomorrow.folder("solve") / "start_state.parquet")
    assert "new set-points" in step(12).summary
    assert live.archive.record(DAY).table("resolve", "solves")["counted_on_kwh"].iloc[-1] == after


def test_hems_step_publishes_set_points_and_says_where(live, at):
    at("2024-06-10T08:20+02:00")
    code, out, err = hems("step", live.path)
    assert (code, err) == (0, "")
    assert "new set-points from 06:00 UTC" in out and str(pickup_folder(live.archive, DAY)) in out
    assert last_decided_hour(live) == 8
    assert "already decided" in hems("step", live.path)[1]


def test_hems_step_without_a_bid_says_how_to_make_one(live, at):
    at("2024-06-11T08:20+02:00")
    code, _, err = hems("step", live.path)
    assert code == 1 and "`hems plan` makes one" in err
