"""A counter beside its own usage: the two count once, and together tell which end of its interval a stamp marks."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np

from hems_tasks.ingest.files import vocabulary as words
from hems_tasks.ingest.files._checks.flows import Flow
from hems_tasks.ingest.files.header import listed
from hems_tasks.ingest.files.reading import Job
from hems_tasks.layout import Array

_AGREEING_SHARE = 0.9
_LEAST_RISES = 3
_SURELY_A_COUNTER_KWH = 100


@dataclass
class Pairing:
    flows: list[Flow]
    """Those that remain."""
    amounts: set[Flow] = field(default_factory=set)
    """Those of them that are shown to be energy per interval."""
    edge: str | None = None


def pair_with_counters(job: Job, flows: list[Flow], unknown: list[Flow], adjacent: Array) -> Pairing:
    """Leaves out the counters whose rises are given beside them. `adjacent` marks slots one step from the next."""
    energy = [flow for flow in flows if flow.per_interval]
    if job.kind == "weather" or not energy or len(energy) + len(unknown) < 2:
        return Pairing(flows)
    rising = [flow for flow in (*energy, *unknown) if _rises(flow.values, adjacent)]
    gone: set[Flow] = set()
    roles: dict[Flow, str] = {}
    edges = set()
    for counters, usage in _candidates(rising, energy):
        if gone.issuperset(counters) or not gone.isdisjoint(usage) or not set(counters).isdisjoint([*usage, *roles]):
            continue
        if not (fitting := _fitting_edges(counters, usage, adjacent)):
            continue
        # A sum that starts anew each day is worked out from the usage, and not read off at the stamp.
        restarts = (np.diff(counters[0].values)[adjacent[:-1]] < 0).any() and np.nanmax(
            counters[0].values
        ) < _SURELY_A_COUNTER_KWH
        edges |= fitting if len(fitting) == 1 and not restarts else set()
        named = counters[0].role
        if named and (job.source.counter or _coverage(usage) < _coverage(counters) - (~adjacent).sum()):
            counters, usage = usage, counters
        else:
            roles |= {flow: named if named.endswith("_kw") else flow.role for flow in usage}
        gone.update(counters)
        names = [listed([flow.name for flow in group]) for group in (counters, usage)]
        job.reading.note(f"left out {names[0]}, whose numbers give the same energy as {names[1]}")
    kept = {flow: flow.in_role(roles[flow]) if flow in roles else flow for flow in flows if flow not in gone}
    amounts = {kept[flow] for flow in roles if flow in kept}
    return Pairing(list(kept.values()), amounts, edges.pop() if len(edges) == 1 else None)


def without_opening_zeros(pairing: Pairing, is_first: Array) -> Pairing:
    """Beside a counter's first reading there is no usage yet, which exports write as 0."""
    opening = is_first & ~np.any([np.nan_to_num(flow.values) for flow in pairing.amounts], axis=0)
    new = {flow: replace(flow, values=np.where(opening, np.nan, flow.values)) for flow in pairing.amounts}
    return Pairing([new.get(flow, flow) for flow in pairing.flows], set(new.values()), pairing.edge)


def _rises(values: Array, adjacent: Array) -> bool:
    changes = np.diff(values)[adjacent[:-1]]
    return bool((changes < 0).sum() <= (changes > 0).sum() / 4)


def _coverage(flows: list[Flow]) -> int:
    return int(np.any([np.isfinite(flow.values) for flow in flows], axis=0).sum())


def _candidates(rising: list[Flow], energy: list[Flow]) -> Iterator[tuple[list[Flow], list[Flow]]]:
    """One counter with one column of usage; then with tariffs added up on either hand."""
    for side in dict.fromkeys(flow.side for flow in energy):
        own = [flow for flow in energy if flow.side == side]
        for counters in ([flow for flow in rising if flow.side == side], [flow for flow in rising if not flow.role]):
            amounts = [flow for flow in own if flow not in rising or not np.nanmax(flow.values, initial=0)]
            counters = [flow for flow in counters if flow not in amounts]
            singles = [[flow] for flow in counters]
            yield from product(singles, [[flow] for flow in own])
            if counters and amounts and len(counters) + len(amounts) > 2:
                yield from product([counters, *singles], [amounts, *([flow] for flow in amounts)])


def _fitting_edges(counters: list[Flow], usage: list[Flow], adjacent: Array) -> set[str]:
    """`start` if each row's usage is the counter's rise to the next row; `end` if it is that from the row before."""
    total = np.sum([flow.values for flow in counters], axis=0)
    amounts = np.array([flow.values for flow in usage])
    used = np.where(np.isnan(amounts).all(axis=0), np.nan, np.nansum(amounts, axis=0))
    evident = all(words.COUNTER.within(flow.name) for flow in counters) or (total > _SURELY_A_COUNTER_KWH).any()
    # A column of unknown meaning may be in another unit.
    for factor in (1,) if counters[0].role else (1, 1000, 0.001):
        rises = np.where(adjacent[:-1], np.diff(total) * factor, np.nan)
        if (rises > 0).sum() < _LEAST_RISES and not (evident and counters[0].role):
            continue
        slack = sum(flow.step for flow in counters) * factor + sum(flow.step for flow in usage) / 2
        drifts = {edge: _drift(rises, part, float(slack)) for edge, part in (("start", used[:-1]), ("end", used[1:]))}
        if (least := min(drifts.values())) < np.inf:
            return {
                edge
                for edge, drift in drifts.items()
                if drift <= (1.001 * slack if least <= slack else 2 * least) + 1e-9
            }
    return set()


def _drift(rises: Array, used: Array, slack: float) -> float:
    """How far the summed usage strays from the counter; infinite if it is not that counter's usage."""
    both = np.isfinite(rises) & np.isfinite(used) & (rises >= 0)
    errors, used = (rises - used)[both], used[both]
    close = np.abs(errors) <= 1.01 * slack + 0.005 * np.abs(used)
    if not len(close) or close.mean() < _AGREEING_SHARE:
        return np.inf
    # A counter in whole kWh is close to any small usage, but only its own keeps up with it.
    if abs(errors[close].sum()) > min(2 * slack, 0.25 * used.sum()) + 0.03 * used[close].sum() + 1e-9:
        return np.inf
    return float(np.ptp(np.r_[0, np.cumsum(errors[close])]))
