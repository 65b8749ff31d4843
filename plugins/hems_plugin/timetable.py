"""A schedule whose runs are labelled by the delivery day that they work on.

Airflow's CronPartitionTimetable gives a backfill's runs the wrong start time, so that backfilling the newest day
skips the next live one. It also takes days that are not yet due, and leaves out a bare last date.
"""

import datetime as dt
import secrets
from collections.abc import Iterable, Iterator
from typing import Any
from zoneinfo import ZoneInfo

import pendulum
from airflow.timetables.base import DagRunInfo, DataInterval, TimeRestriction, Timetable
from airflow.utils.types import DagRunType

from hems_plugin.backfill_id import BackfillId

_DAY = dt.timedelta(days=1)


class DeliveryDays(Timetable):
    """One run for each day, `days_ahead` days before it, at the earliest of some (local time, time zone) pairs."""

    partitioned = True
    run_ordering = ("run_after",)

    def __init__(self, times: Iterable[tuple[dt.time, str]], days_ahead: int) -> None:
        self._times = sorted(set(times))
        self._days_ahead = days_ahead
        self._backfill: tuple[dt.date, str] | None = None
        self.description = f"{self.summary}, on the day {'before' if days_ahead > 0 else 'after'} delivery"

    @property
    def summary(self) -> str:
        return ", ".join(f"{time:%H:%M} {zone}" for time, zone in self._times)

    def serialize(self) -> dict[str, Any]:
        return {"times": [[time.isoformat(), zone] for time, zone in self._times], "days_ahead": self._days_ahead}

    @classmethod
    def deserialize(cls, data: dict[str, Any]) -> "DeliveryDays":
        return cls([(dt.time.fromisoformat(time), zone) for time, zone in data["times"]], data["days_ahead"])

    def infer_manual_data_interval(self, *, run_after: pendulum.DateTime) -> DataInterval:
        return DataInterval.exact(run_after)

    def next_dagrun_info(self, **_: Any) -> DagRunInfo | None:
        raise NotImplementedError("delivery days are partitions, which only next_dagrun_info_v2 can express")

    def next_dagrun_info_v2(
        self, *, last_dagrun_info: DagRunInfo | None, restriction: TimeRestriction
    ) -> DagRunInfo | None:
        """After an outage only the newest day is run. The days in between are a backfill's work."""
        day = self._newest_due()
        if last_dagrun_info and last_dagrun_info.partition_key:
            day = max(day, dt.date.fromisoformat(last_dagrun_info.partition_key) + _DAY)
        return self._run(day)

    def iter_partition_dagrun_infos(self, *, earliest: dt.datetime, latest: dt.datetime) -> Iterator[DagRunInfo]:
        first, last = self._day_meant(earliest), min(self._day_meant(latest), self._newest_due())
        # Airflow asks this same instance for the ids of the backfill's runs next.
        self._backfill = first, secrets.token_hex(4)
        return (self._run(first + count * _DAY) for count in range((last - first).days + 1))

    def generate_run_id(
        self, *, run_type: DagRunType, run_after: pendulum.DateTime, data_interval: DataInterval | None, **extra: Any
    ) -> str:
        day = extra.get("partition_key")
        if run_type == DagRunType.BACKFILL_JOB and self._backfill:
            return str(BackfillId(dt.date.fromisoformat(str(day)), *self._backfill))
        return run_type.generate_run_id(suffix=f"{day or run_after.isoformat()}__{secrets.token_hex(4)}")

    def _run(self, day: dt.date) -> DagRunInfo:
        date = day - self._days_ahead * _DAY
        start = min(dt.datetime.combine(date, time, ZoneInfo(zone)).astimezone(dt.UTC) for time, zone in self._times)
        return DagRunInfo(
            run_after=pendulum.instance(start),
            data_interval=None,
            partition_date=pendulum.datetime(day.year, day.month, day.day),
            partition_key=day.isoformat(),
        )

    def _newest_due(self) -> dt.date:
        now = pendulum.now("UTC")
        day = now.date() + (self._days_ahead + 1) * _DAY
        while self._run(day).run_after > now:
            day -= _DAY
        return dt.date(day.year, day.month, day.day)

    def _day_meant(self, bound: dt.datetime) -> dt.date:
        """A bare date arrives as the start or the end of a UTC day. Any other time is read on the local clock."""
        utc = bound.astimezone(dt.UTC)
        meant = utc if f"{utc:%H:%M}" in ("00:00", "23:59") else bound.astimezone(ZoneInfo(self._times[0][1]))
        return dt.date(meant.year, meant.month, meant.day)
