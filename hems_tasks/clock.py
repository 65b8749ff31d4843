"""Delivery days and their steps. All times are UTC, and an interval is labelled by its start."""

import datetime as dt
import hashlib
import os
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hems_tasks.errors import HemsError


def now() -> pd.Timestamp:
    """The wall clock, or the time in HEMS_NOW for rehearsing live operation.

    `HEMS_NOW=@FILE` reads the time from that file, so that it can move while a service runs.
    """
    simulated = os.environ.get("HEMS_NOW")
    if simulated and simulated.startswith("@"):
        try:
            simulated = Path(simulated[1:]).read_text("utf-8-sig").strip() or simulated
        except OSError as error:
            raise HemsError(f"HEMS_NOW names {simulated[1:]}, which cannot be read: {error.strerror}") from None
    if not simulated:
        return pd.Timestamp.now("UTC").as_unit("ns")
    try:
        return pd.Timestamp(simulated).tz_convert("UTC").as_unit("ns")
    except (TypeError, ValueError):
        raise HemsError(f"HEMS_NOW={simulated!r} is not a time with an offset, such as 2024-06-01T10:00Z") from None


@lru_cache(maxsize=4096)
def local_time(date: dt.date, time: dt.time, timezone: str) -> pd.Timestamp:
    """A wall-clock time as UTC: the first of a repeated time, the end of a skipped one."""
    naive = pd.Timestamp(dt.datetime.combine(date, time))
    return naive.tz_localize(timezone, ambiguous=True, nonexistent="shift_forward").tz_convert("UTC").as_unit("ns")


def steps(start: pd.Timestamp, end: pd.Timestamp, step_minutes: int) -> pd.DatetimeIndex:
    """The steps from start up to, not including, end."""
    step = pd.Timedelta(minutes=step_minutes)
    return pd.date_range(start, periods=max(0, -((start - end) // step)), freq=step, unit="ns", name="time")


def seed(*parts: object) -> int:
    """A seed that depends only on its parts, such as community, day and purpose."""
    return int.from_bytes(hashlib.sha256("\x1f".join(map(str, parts)).encode()).digest()[:4], "big")


@dataclass(frozen=True)
class Day:
    """One local day of 23, 24 or 25 hours."""

    date: dt.date
    timezone: str
    step_minutes: int

    @classmethod
    def containing(cls, time: pd.Timestamp, timezone: str, step_minutes: int) -> "Day":
        return cls(time.tz_convert(timezone).date(), timezone, step_minutes)

    def shifted(self, days: int) -> "Day":
        return _day(self.date + dt.timedelta(days=days), self.timezone, self.step_minutes)

    def at(self, time: dt.time) -> pd.Timestamp:
        return local_time(self.date, time, self.timezone)

    @cached_property
    def start(self) -> pd.Timestamp:
        return self.at(dt.time())

    @cached_property
    def end(self) -> pd.Timestamp:
        return self.shifted(1).start

    @cached_property
    def times(self) -> pd.DatetimeIndex:
        return steps(self.start, self.end, self.step_minutes)

    @property
    def step(self) -> pd.Timedelta:
        return pd.Timedelta(minutes=self.step_minutes)

    @property
    def step_hours(self) -> float:
        return self.step_minutes / 60

    def ended_steps(self, time: pd.Timestamp) -> int:
        """How many of the day's steps are over at that time; also the index of the step then running."""
        return int(min(max((time - self.start) // self.step, 0), len(self.times)))

    def same_times_in(self, times: pd.DatetimeIndex, days: int) -> NDArray[np.intp]:
        """[days back, step]: where in `times` the same local time of day falls on each of the days before."""
        local = self.times.tz_convert(self.timezone).tz_localize(None).to_numpy()
        earlier = pd.DatetimeIndex((local - np.arange(1, days + 1)[:, None] * np.timedelta64(1, "D")).ravel())
        zoned = earlier.tz_localize(self.timezone, ambiguous=np.ones(len(earlier), bool), nonexistent="shift_forward")
        return np.minimum(times.searchsorted(zoned), len(times) - 1).reshape(days, -1)

    def __len__(self) -> int:
        return len(self.times)

    def __str__(self) -> str:
        return self.date.isoformat()


_day = lru_cache(maxsize=64)(Day)
"""Every re-solve asks for the same few days, which keep their steps once those are worked out."""
