import datetime as dt

import pendulum
import pytest
from airflow.timetables.base import TimeRestriction
from airflow.utils.types import DagRunType

from hems_plugin.backfill_id import BackfillId
from hems_plugin.timetable import DeliveryDays

AMSTERDAM = (dt.time(10), "Europe/Amsterdam")


@pytest.fixture
def at(monkeypatch):
    return lambda time: monkeypatch.setattr(pendulum, "now", lambda zone: pendulum.parse(time))


def after(timetable, last):
    return timetable.next_dagrun_info_v2(last_dagrun_info=last, restriction=TimeRestriction(None, None, False))


def label(run):
    return run.partition_key, f"{run.run_after:%m-%d %H:%M}"


def backfill(timetable, first, last):
    return list(timetable.iter_partition_dagrun_infos(earliest=pendulum.parse(first), latest=pendulum.parse(last)))


def test_runs_stay_at_ten_local_across_a_clock_change(at):
    timetable = DeliveryDays([AMSTERDAM], 1)
    at("2024-03-30T09:00:01Z")
    first = after(timetable, None)
    assert label(first) == ("2024-03-31", "03-30 09:00")
    assert label(after(timetable, first)) == ("2024-04-01", "03-31 08:00")


def test_settlement_runs_on_the_morning_after(at):
    at("2024-06-10T05:00Z")
    assert label(after(DeliveryDays([(dt.time(6), "Europe/Amsterdam")], -1), None)) == ("2024-06-09", "06-10 04:00")


def test_the_earliest_community_starts_the_run(at):
    at("2024-06-10T07:30Z")
    timetable = DeliveryDays.deserialize(DeliveryDays([AMSTERDAM, (dt.time(10), "Europe/Helsinki")], 1).serialize())
    assert label(after(timetable, None)) == ("2024-06-11", "06-10 07:00")


def test_after_an_outage_only_the_newest_day_runs(at):
    timetable = DeliveryDays([AMSTERDAM], 1)
    at("2024-06-01T08:30Z")
    last = after(timetable, None)
    at("2024-06-10T08:30Z")
    assert after(timetable, last).partition_key == "2024-06-11"


@pytest.mark.parametrize(
    ("now", "newest", "next_live"),
    [
        ("2024-06-10T07:00Z", "2024-06-10", ("2024-06-11", "06-10 08:00")),
        ("2024-06-10T09:00Z", "2024-06-11", ("2024-06-12", "06-11 08:00")),
    ],
)
def test_a_backfill_stops_at_the_newest_due_day_and_leaves_the_next_live_run(at, now, newest, next_live):
    timetable = DeliveryDays([AMSTERDAM], 1)
    at(now)
    last = backfill(timetable, "2024-06-08", "2024-06-30")[-1]
    assert last.partition_key == newest
    assert label(after(timetable, last)) == next_live


@pytest.mark.parametrize(
    ("first", "last"),
    [
        ("2024-06-01", "2024-06-03"),
        ("2024-06-01T00:00Z", "2024-06-03T23:59:59Z"),
        ("2024-05-31T22:00Z", "2024-06-02T22:00Z"),
        ("2024-06-01T14:00+02:00", "2024-06-03T08:00+02:00"),
    ],
)
def test_a_backfill_includes_both_days_however_they_are_typed(first, last):
    days = [run.partition_key for run in backfill(DeliveryDays([AMSTERDAM], 1), first, last)]
    assert days == ["2024-06-01", "2024-06-02", "2024-06-03"]


def test_a_backfill_run_can_name_the_runs_before_it():
    timetable = DeliveryDays([AMSTERDAM], 1)
    ids = [
        timetable.generate_run_id(
            run_type=DagRunType.BACKFILL_JOB,
            run_after=run.run_after,
            data_interval=None,
            partition_key=run.partition_key,
        )
        for run in backfill(timetable, "2024-06-01", "2024-06-03")
    ]
    assert [str(run) for run in BackfillId.parse(ids[2]).earlier()] == [ids[1], ids[0]]
