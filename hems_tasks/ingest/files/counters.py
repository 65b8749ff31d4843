"""Running totals of energy: telling them from amounts per interval, and turning them into power."""

from dataclasses import dataclass

import numpy as np

from hems_tasks.ingest.files import vocabulary as words
from hems_tasks.ingest.files._advice import Refusal
from hems_tasks.ingest.files.reading import Job
from hems_tasks.layout import Array

_IMPLAUSIBLE_KW = 30
"""More than a home draws for long."""
_LEAP_KW = 100
_LEAP_RATIO = 50
_LONGEST_HOLE_S = 35 * 86_400


def find_counters(job: Job, names: list[str], columns: list[Array], member: Array, step_s: float) -> list[bool]:
    """Which of these columns of kWh, in order of member and time, are running totals."""
    if job.source.counter is not None:
        return [job.source.counter] * len(names)
    trends = [_Trend.of(values, member, step_s) for values in columns]
    clear = [trend.is_counter(words.COUNTER.within(name)) for name, trend in zip(names, trends, strict=True)]
    if any(clear):
        # A register that hardly moves, such as export in winter, is what the others are.
        return [sure or trend.huge or trend.climbs for sure, trend in zip(clear, trends, strict=True)]
    likely = [_keeps_rising(job, name, trend) for name, trend in zip(names, trends, strict=True)]
    return [any(likely) and trend.climbs for trend in trends]


@dataclass(frozen=True)
class _Trend:
    rises: int
    falls: int
    huge: bool
    """Too large for one interval's energy, and far larger than its own changes."""

    @classmethod
    def of(cls, values: Array, member: Array, step_s: float) -> "_Trend":
        known = np.isfinite(values)
        changes = np.diff(values[known])[np.diff(member[known]) == 0]
        rises = changes[changes > 0]
        least = max(_IMPLAUSIBLE_KW * max(step_s / 3600, 0.25), 10 * np.median(rises) if len(rises) else 0)
        huge = len(changes) > 0 and np.quantile(values[known], 0.9) > least
        return cls(len(rises), int((changes < 0).sum()), bool(huge))

    @property
    def climbs(self) -> bool:
        """Energy per interval falls about as often as it rises; a counter falls only when it is reset."""
        return self.falls <= self.rises / 6

    def is_counter(self, named: bool) -> bool:
        return (self.huge or named) and self.falls <= self.rises / 4 + (self.rises > 1)


def _keeps_rising(job: Job, name: str, trend: _Trend) -> bool:
    """For small values under a header that does not tell."""
    if not trend.climbs or trend.rises < 3:
        return False
    if trend.rises < 12:
        job.reading.doubt(f"{name!r} rises, but is taken as energy per interval", [{"counter": True}])
        return False
    if trend.falls > 1 + trend.rises / 48:
        cause = f"{name!r} could be energy per interval, or a running total that is often reset"
        raise Refusal(cause, [{"counter": True}, {"counter": False}])
    job.reading.doubt(f"{name!r} keeps rising, so is taken as a running total", [{"counter": False}])
    return True


def counter_power(job: Job, name: str, values: Array, member: Array, time_s: Array) -> Array:
    """Mean kW from each row's time to the next row's: NaN outside the counter's readings, infinite where unknown."""
    rows = np.flatnonzero(np.isfinite(values))
    sound = rows[~_glitches(values[rows], member[rows])]
    if len(sound) < len(rows):
        job.reading.warn(f"{name!r}: outliers left out of the counter's readings: {len(rows) - len(sound)}")
    power = np.full(len(values), np.nan)
    if len(sound) < 2:
        return power
    energy, span_s, same = np.diff(values[sound]), np.diff(time_s[sound]), np.diff(member[sound]) == 0
    resets = same & (energy < 0)
    if resets.any():
        first = np.datetime64(int(time_s[sound[1:]][resets][0]), "s")
        job.reading.warn(f"{name!r} is reset at {first}Z; intervals left as gaps for a reset: {resets.sum()}")
    jumps = leaps(energy, np.where(same, span_s, np.nan))
    # Jump after jump is no new meter but another unit, which the check of the values' size reports.
    jumps &= np.convolve(jumps, np.ones(31))[15:-15] < 15
    if jumps.any():
        first = np.datetime64(int(time_s[sound[1:]][jumps][0]), "s")
        job.reading.warn(
            f"{name!r} jumps at {first}Z, as when a meter is replaced; intervals left as gaps: {jumps.sum()}"
        )
    # Subtracting large totals leaves noise far below a meter's resolution.
    rate = np.where(same, np.round(energy, 9) * 3600 / np.where(same, span_s, 1), np.nan)
    rate[resets | jumps | (same & (span_s > _LONGEST_HOLE_S))] = np.inf
    power[sound[0] : sound[-1]] = np.repeat(rate, np.diff(sound))
    return power


def leaps(kwh: Array, span_s: Array) -> Array:
    """Which of a counter's rises are beyond a house connection, and far beyond its own usual."""
    rate = kwh * 3600 / np.maximum(span_s, 900)
    rising = rate[rate > 0]
    return rate > max(_LEAP_KW, _LEAP_RATIO * np.quantile(rising, 0.5, method="lower") if len(rising) else 0)


def _glitches(values: Array, member: Array) -> Array:
    """Zeros that a logger writes while the meter is silent, and lone readings out of line with both neighbours."""
    rows = np.arange(len(values))
    before = np.maximum.accumulate(np.where(values != 0, rows, 0))
    after = np.minimum.accumulate(np.where(values != 0, rows, len(rows) - 1)[::-1])[::-1]
    faulty = (
        (values == 0) & (values[before] > 0) & (values[after] >= values[before]) & (member[before] == member[after])
    )
    kept = rows[~faulty]
    left, middle, right = values[kept[:-2]], values[kept[1:-1]], values[kept[2:]]
    lone = (member[kept[:-2]] == member[kept[2:]]) & (right >= left) & ((middle < left) | (middle > right))
    faulty[kept[1:-1][lone]] = True
    return faulty
