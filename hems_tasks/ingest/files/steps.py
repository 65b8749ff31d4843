"""How long each reading lasts, told from the spacing of the stamps.

A reading's member and time are packed into one integer key, so that a whole fleet is handled by one sort.
"""

from dataclasses import dataclass

import numpy as np

from hems_tasks.layout import Array

_TIME_BITS = 36
_HOUR_S = 3600
_STEADY_GAPS = 4
"""This many equal gaps in a row are a step; fewer are readings gone missing."""
_BLOCK_ROWS = 2_000_000


def pack(member: Array, seconds: Array) -> Array:
    """Keys that sort by member, then by time. Negative seconds are allowed."""
    return (member.astype(np.int64) << _TIME_BITS) + (seconds + (1 << (_TIME_BITS - 1)))


@dataclass(frozen=True)
class Spacing:
    """Stretches of readings of equal length."""

    first_keys: Array
    seconds: Array
    """The length in each stretch; 0 for a member with a single reading."""
    repeated_keys: Array

    @classmethod
    def of(cls, sorted_keys: Array) -> "Spacing":
        # Blocks end where a member does, and keep the working arrays small.
        cuts = np.searchsorted(sorted_keys, sorted_keys[_BLOCK_ROWS::_BLOCK_ROWS] >> _TIME_BITS << _TIME_BITS)
        return cls.joined([_spacing(block) for block in np.split(sorted_keys, cuts) if len(block)])

    @classmethod
    def joined(cls, parts: "list[Spacing]") -> "Spacing":
        """One spacing from those of different members."""
        none = np.empty(0, np.int64)
        first_keys = np.concatenate([none, *(part.first_keys for part in parts)])
        seconds = np.concatenate([none, *(part.seconds for part in parts)])
        order = np.argsort(first_keys)
        return cls(
            first_keys[order], seconds[order], np.sort(np.concatenate([none, *(p.repeated_keys for p in parts)]))
        )

    def lengths_s(self, keys: Array, lone_s: int) -> Array:
        """Each reading's length. A member's only reading lasts as long as is usual, or `lone_s` if nothing is."""
        known = self.seconds[self.seconds > 0]
        usual = int(np.sort(known)[(len(known) - 1) // 2]) if len(known) else lone_s
        if (known == usual).all():
            return np.full(len(keys), usual)
        return np.where(self.seconds > 0, self.seconds, usual)[np.searchsorted(self.first_keys, keys, "right") - 1]


def _spacing(keys: Array) -> Spacing:
    repeats = keys[1:] == keys[:-1]
    repeated = np.unique(keys[1:][repeats])
    if len(repeated):
        keys = keys[np.r_[True, ~repeats]]
    gaps = np.r_[np.diff(keys), 0]
    gaps[gaps >= 1 << (_TIME_BITS - 1)] = 0  # a member's last reading
    starts = np.flatnonzero(np.r_[True, (gaps[1:] != gaps[:-1]) | (gaps[1:] == 0)])
    member = np.cumsum(np.r_[False, gaps[starts][:-1] == 0])
    seconds = _run_lengths(member, gaps[starts], np.diff(np.r_[starts, len(keys)]))
    new = np.r_[True, (seconds[1:] != seconds[:-1]) | (member[1:] != member[:-1])]
    return Spacing(keys[starts][new], seconds[new], repeated)


def _run_lengths(member: Array, gap: Array, count: Array) -> Array:
    """The length of the readings in each run of equal gaps. Each member's last run is its last reading, with gap 0."""
    typical = _typical_gap(member, gap, count)[member]
    steady = (count >= _STEADY_GAPS) & (gap <= np.maximum(typical, _HOUR_S))
    steady |= (count >= 2 * _STEADY_GAPS) & (gap <= 6 * _HOUR_S)  # forecasts thin out to 3 or 6 hours
    at_edge = np.r_[True, gap[:-1] == 0] | np.r_[gap[1:] == 0, False]
    steady |= at_edge & (count >= 2) & (gap <= _HOUR_S)  # the file's edge cuts the run short
    runs = np.arange(len(gap))
    before = np.maximum.accumulate(np.where(steady, runs, 0))
    after = np.minimum.accumulate(np.where(steady, runs, runs[-1])[::-1])[::-1]
    step = np.where(steady[after] & (member[after] == member), gap[after], typical)
    step = np.where(steady[before] & (member[before] == member), gap[before], step)
    # Loggers' stamps wobble, and days and months differ in length: only half a step more is a hole.
    seconds = np.where(2 * gap < 3 * step, gap, step)
    last = np.flatnonzero((gap == 0) & (typical > 0))
    seconds[last] = seconds[last - 1]
    return seconds


def _typical_gap(member: Array, gap: Array, count: Array) -> Array:
    """Each member's lower-quartile gap, which holes do not move; 0 if it has one reading."""
    order = np.lexsort((gap, member))
    weight = np.where(gap > 0, count, 0)
    total = np.bincount(member, weight).astype(np.int64)
    rank = np.cumsum(total) - total + (total + 3) // 4
    found = np.minimum(np.searchsorted(np.cumsum(weight[order]), rank), len(gap) - 1)
    typical = np.where(total > 0, gap[order][found], 0)
    # Nobody meters every five hours or ten days: such readings are all that is left of a finer series.
    hours = np.rint(typical / _HOUR_S)
    calendar = np.isin(hours, (2, 3, 4, 6, 12, 23, 24, 25)) | ((hours >= 28 * 24 - 1) & (hours <= 31 * 24 + 1))
    return np.where((hours <= 1) | calendar, typical, np.gcd((typical + 150) // 300 * 300, _HOUR_S))
