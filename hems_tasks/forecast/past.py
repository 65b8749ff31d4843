"""History laid out as whole days, one above the other, which is how every forecaster reads it."""

import datetime as dt
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from hems_tasks.clock import Day
from hems_tasks.forecast.values import History
from hems_tasks.layout import Array

_LONGEST_WEATHER_GAP = pd.Timedelta(hours=6)


class TooLittleHistory(Exception):
    """A forecaster cannot be fitted on what there is, and the naive one takes over."""


@dataclass(frozen=True)
class Past:
    """Arrays are [day, step]: a row for each day up to the delivery day, which is last, and a column for each of
    that day's steps. So a forecaster never meets a clock change, nor data that is coarser than its step."""

    series: str
    history: History
    day: Day
    """The delivery day, at the step that the data really has."""
    times: pd.DatetimeIndex
    """The start of every cell, row after row."""
    values: Array
    """NaN where unknown, as in the whole last row."""
    weather: Mapping[str, Array]
    """Without gaps. Holds only what is forecast for the delivery day and was seen before it."""

    @cached_property
    def dates(self) -> list[dt.date]:
        return [self.day.date - dt.timedelta(days=back) for back in range(len(self.values) - 1, -1, -1)]

    @cached_property
    def ordinals(self) -> Array:
        return np.array([date.toordinal() for date in self.dates])

    @cached_property
    def weekdays(self) -> Array:
        return (self.ordinals - 1) % 7

    @cached_property
    def hours(self) -> Array:
        """[step]: the local time of day."""
        local = self.day.times.tz_convert(self.day.timezone)
        return np.asarray(local.hour + local.minute / 60)

    @cached_property
    def complete(self) -> Array:
        """[day]: whether every step is known."""
        return np.isfinite(self.values.sum(axis=1))

    def hourly(self) -> "Past":
        """The same, as means over hours."""
        held = 60 // self.day.step_minutes
        if held == 1 or len(self.day) % held:
            return self

        def mean(cells: Array) -> Array:
            return cells.reshape(len(cells), -1, held).mean(axis=2)

        weather = {name: mean(cells) for name, cells in self.weather.items()}
        day = replace(self.day, step_minutes=60)
        return replace(self, day=day, times=self.times[::held], values=mean(self.values), weather=weather)

    def require(self, days: int) -> None:
        if self.complete.sum() < days:
            raise TooLittleHistory


def lay_out(series: str, history: History) -> Past:
    """Load and prices follow the wall clock through a clock change. PV follows the sun, so it stays on UTC."""
    values = history.values.astype(float).replace([np.inf, -np.inf], np.nan)
    values = values[values.index < history.day.start]
    day = Day(history.day.date, history.day.timezone, _own_step_minutes(values, history.day))
    first = values.first_valid_index().tz_convert(day.timezone).date()
    times = _cell_times(day, (day.date - first).days, wall_clock=series != "pv")
    cells = _bridge(_sample(values, times, day, history.day))
    cells[-1] = np.nan
    weather = {}
    for name, column in history.weather.items():
        bridged = column.astype(float).interpolate(limit=_LONGEST_WEATHER_GAP // history.day.step, limit_area="inside")
        seen = _sample(bridged, times, day, history.day)
        if np.isfinite(seen[-1]).mean() >= 0.5 and np.isfinite(seen + cells).sum() >= np.isfinite(cells).sum() / 4:
            weather[str(name)] = fill(seen)
    return Past(series, history, day, times, cells, weather)


def shift(cells: Array, days: int) -> Array:
    """Each row holds what was there that many days before."""
    shifted = np.full(cells.shape, np.nan)
    shifted[days:] = cells[: max(len(cells) - days, 0)]
    return shifted


def recent_mean(cells: Array, half_life_days: float) -> Array:
    """Each row's exponentially weighted mean of itself and earlier rows, passing over gaps."""
    return pd.DataFrame(cells).ewm(halflife=half_life_days).mean().to_numpy()


def fill(cells: Array) -> Array:
    """Gaps take the recent mean of their step; failing that a later day's value, or a neighbouring step's."""
    filled = pd.DataFrame(np.where(np.isnan(cells), recent_mean(cells, 4), cells)).bfill()
    if filled.isna().any(axis=None):
        filled = filled.interpolate(axis=1, limit_direction="both")
    return filled.to_numpy()


def held_steps(rows: Array, step_minutes: int) -> int:
    """For how many steps at a time the values of [row, step] stay the same, as coarser data does when it is held."""
    for minutes in (60, 30, 15):
        held = minutes // step_minutes
        if held > 1 and rows.shape[1] % held == 0:
            ranges = np.ptp(rows.reshape(-1, held), axis=1)
            ranges = ranges[np.isfinite(ranges)]
            # A few blocks may vary, where a gap in held data was estimated step by step.
            if len(ranges) and (ranges > 1e-6).mean() <= 0.05:
                return held
    return 1


def _own_step_minutes(values: pd.Series, day: Day) -> int:
    last = Day.containing(values.last_valid_index(), day.timezone, day.step_minutes)
    start = last.shifted(-6).start
    recent = values.reindex(pd.date_range(start, last.end, freq=day.step, inclusive="left")).to_numpy()
    held = held_steps(recent[None], day.step_minutes)
    return day.step_minutes * (held if len(day) % held == 0 else 1)


def _cell_times(day: Day, days: int, wall_clock: bool) -> pd.DatetimeIndex:
    today = day.times.tz_convert(day.timezone if wall_clock else "UTC").tz_localize(None).to_numpy()
    naive = pd.DatetimeIndex((today - np.arange(days, 0, -1)[:, None] * np.timedelta64(1, "D")).ravel())
    zone = day.timezone if wall_clock else "UTC"
    earlier = naive.tz_localize(zone, ambiguous=np.ones(len(naive), bool), nonexistent="shift_forward")
    return earlier.tz_convert("UTC").as_unit("ns").append(day.times)


def _sample(values: pd.Series, times: pd.DatetimeIndex, day: Day, given: Day) -> Array:
    """The mean over each cell, from values on the given day's step."""
    parts = [values.reindex(times + part * given.step) for part in range(day.step_minutes // given.step_minutes)]
    return np.mean([part.to_numpy() for part in parts], axis=0).reshape(-1, len(day))


def _bridge(cells: Array) -> Array:
    """A day that lacks a few steps is interpolated, so that it still counts as a whole day."""
    missing = np.isnan(cells)
    steps = np.arange(cells.shape[1])
    # The newest day is cut short by the decision time, which is no gap.
    for row in np.flatnonzero(missing.any(axis=1) & (missing.mean(axis=1) <= 0.1)):
        if row < len(cells) - 2 or not missing[row, -1]:
            cells[row] = np.interp(steps, steps[~missing[row]], cells[row, ~missing[row]])
    return cells
