"""How the numbers of one flow relate to those of others, allowing for rounding."""

import numpy as np

from hems_tasks.ingest.files._checks.flows import Flow
from hems_tasks.layout import Array

AGREEING_SHARE = 0.95
_SWITCHING_SHARE = 0.25
"""Of the intervals, those in which one tariff may give way to another."""


def take_turns(one: Flow, other: Flow) -> bool:
    """Whether the two seldom run at once."""
    least = min(running([one]).sum(), running([other]).sum())
    return (running([one, other]) > 1).sum() <= _SWITCHING_SHARE * least


def running(flows: list[Flow]) -> Array:
    """How many of the flows are other than zero in each interval."""
    return np.sum([np.isfinite(flow.values) & (flow.values != 0) for flow in flows], axis=0)


def excess_over(parts: list[Flow], whole: Flow) -> tuple[Array, Array]:
    """By how much the parts exceed the whole wherever all are given, and how much of that rounding explains."""
    given = np.isfinite([flow.values for flow in (whole, *parts)]).all(axis=0)
    excess = sum(np.abs(flow.values[given]) for flow in parts) - np.abs(whole.values[given])
    steps = sum(flow.step * (0.51 if flow.readings_kwh is None else 1.01) for flow in (whole, *parts))
    return excess, np.broadcast_to(steps, given.shape)[given] + 1e-9


def is_within(part: Flow, whole: Flow) -> bool:
    """Whether the part is no larger than the whole, nearly throughout."""
    excess, slack = excess_over([part], whole)
    return not len(excess) or (excess <= slack).mean() >= AGREEING_SHARE


def are_same(one: Flow, other: Flow) -> bool:
    return np.allclose(one.values, other.values, 1e-9, 1e-9, equal_nan=True)


def sums_up(total: Flow, part: Flow) -> bool:
    """Whether one column gives the other's sum for each day or month, on one of its rows or on all."""
    sums = total.values[np.isfinite(total.values)]
    sums = sums[np.diff(sums, prepend=np.nan) != 0]
    if not 0 < 3 * len(sums) <= running([part]).sum() or take_turns(total, part):
        return False
    return bool(np.isclose(sums.sum(), np.nansum(part.values), rtol=0.01))


def is_sum(whole: Flow, parts: list[Flow]) -> bool:
    """Whether the parts add up to the whole, which must vary for that to show anything."""
    excess, slack = excess_over(parts, whole)
    size = np.abs(whole.values[np.isfinite(whole.values)])
    if len(np.unique(size)) < 4 or len(excess) < 4 or (np.abs(excess) <= slack).mean() < AGREEING_SHARE:
        return False
    # Coarse rounding excuses much in one interval, but not in the long run.
    return abs(excess.mean()) <= 0.05 * size.mean()
