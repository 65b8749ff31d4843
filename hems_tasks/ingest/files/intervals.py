"""Series brought together on their intervals, as mean power or price."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hems_tasks.ingest.files._checks.flows import Flow
from hems_tasks.ingest.files._checks.mixtures import judge_conflicts, refuse_second_counter
from hems_tasks.ingest.files._checks.registers import choose
from hems_tasks.ingest.files._checks.rounding import resolution
from hems_tasks.ingest.files._checks.shares import without_copied_production, without_shares
from hems_tasks.ingest.files._checks.usage import Pairing, pair_with_counters, without_opening_zeros
from hems_tasks.ingest.files._roles import with_lone_flow_named
from hems_tasks.ingest.files.counters import counter_power, find_counters
from hems_tasks.ingest.files.header import Table
from hems_tasks.ingest.files.reading import Job
from hems_tasks.ingest.files.stamps import DAY_S
from hems_tasks.ingest.files.steps import Spacing, pack
from hems_tasks.ingest.files.timing import Timing, stamp_edge
from hems_tasks.ingest.files.values import Series
from hems_tasks.layout import Array


@dataclass(frozen=True)
class _Slots:
    """The distinct stamps of each group (a member, or a weather issue), in order."""

    of_row: Array
    """Each row's slot; -1 for a row without a time."""
    first_row: Array
    group: Array
    time_s: Array


def intervals(
    job: Job, table: Table, found: list[Series], timing: Timing, group: Array
) -> tuple[pd.DataFrame, dict[str, str]]:
    """`row` (in the table), `start_s`, `length_s` and a column for each role; and what each was read from.

    A role that is read from counters also has `ROLE from` and `ROLE to`, their total at each interval's two ends.
    """
    slots = _slots(timing, group)
    known = [series for series in found if series.channel.role]
    flows = [_on_slots(job, table, series, slots) for series in known]
    unknown = [_on_slots(job, table, series, slots) for series in found if not series.channel.role]
    job.reading.duplicates += sum(_repeats(s.rows, slots) for s in {s.channel.register: s for s in known}.values())
    forward_s = _lengths_s(job, slots.group, slots.time_s)
    step_s = float(np.median(forward_s))
    pairing = _paired(job, flows, unknown, timing, slots, forward_s)
    counters = _counters(job, pairing, slots, step_s)
    for series in known:
        if any(flow.channel is series.channel for flow in counters):
            refuse_second_counter(job, table, series, group, timing.utc_s)
    timing = replace(timing, edge=pairing.edge or timing.edge)
    start_s, length_s = _spans(job, timing, slots, forward_s, bool(counters), any(f.channel.plain for f in flows))
    # Intervals run from one reading of a counter to the next, so an amount that ends at its stamp is the next row's.
    moves = bool(counters) and timing.length_s is None and (job.source.label or pairing.edge) == "end"
    moves |= bool(counters) and timing.length_s is not None and job.source.label != "start"

    def as_rate(flow: Flow) -> Flow:
        per_hour = 3600 / np.maximum(length_s, 1)
        if flow in counters:
            power = counter_power(job, flow.name, flow.values, slots.group, start_s)
            return replace(flow, values=power, step=flow.step * per_hour, readings_kwh=flow.values)
        values = np.r_[flow.values[1:], np.nan] if moves else flow.values
        if flow.per_interval:
            return replace(flow, values=values * 3600 / np.maximum(length_s, 1), step=flow.step * per_hour)
        return replace(flow, values=values)

    hour = timing.wall_s[slots.first_row] % DAY_S / 3600
    unknown = [as_rate(flow) for flow in unknown]
    flows = without_shares(job, table, [as_rate(flow) for flow in pairing.flows], unknown)
    flows = with_lone_flow_named(job, table, without_copied_production(job, flows), hour, step_s)
    frame = pd.DataFrame({"row": slots.first_row, "start_s": start_s, "length_s": length_s.astype(np.int64)})
    said = {}
    for role, choice in choose(job, table, flows, unknown, step_s).items():
        frame[role] = np.where(choice.incomplete(slots.group), np.nan, choice.total())
        said[role] = " + ".join(map(str, choice.flows))
        if all(flow.readings_kwh is not None for flow in choice.flows):
            read_kwh = np.array([flow.readings_kwh for flow in choice.flows])
            read_kwh[:, np.isnan(read_kwh).any(axis=0)] = np.nan
            frame[f"{role} from"] = choice.total(list(read_kwh))
            frame[f"{role} to"] = frame[f"{role} from"].shift(-1)
    return frame[frame["length_s"] > 0], said


def _paired(
    job: Job, flows: list[Flow], unknown: list[Flow], timing: Timing, slots: _Slots, forward_s: Array
) -> Pairing:
    same = np.diff(slots.group) == 0
    pairing = pair_with_counters(job, flows, unknown, np.r_[same & (np.diff(slots.time_s) == forward_s[:-1]), False])
    if pairing.edge is None or not pairing.amounts or timing.length_s is not None:
        return replace(pairing, edge=None)
    is_first = np.r_[True, ~same]
    # A row that is labelled by its day or its start may carry the counter as it stood at the end.
    opens_empty = not np.nan_to_num([flow.values[is_first] for flow in pairing.amounts]).any()
    if timing.edge not in (None, pairing.edge) and not (opens_empty and np.median(forward_s) > DAY_S / 2):
        return replace(pairing, edge=None)
    shown = f"by the counter beside the usage, stamps mark the {pairing.edge} of each interval"
    if job.source.label not in (None, pairing.edge):
        job.reading.warn(f"{shown}, but `label` says otherwise")
        return pairing
    job.reading.note(shown)
    return without_opening_zeros(pairing, is_first) if pairing.edge == "end" else pairing


def _counters(job: Job, pairing: Pairing, slots: _Slots, step_s: float) -> set[Flow]:
    energy = [flow for flow in pairing.flows if flow.per_interval and flow not in pairing.amounts]
    if job.kind == "weather" and not job.source.counter:  # a morning's radiation keeps rising too
        return set()
    verdicts = find_counters(job, [flow.name for flow in energy], [flow.values for flow in energy], slots.group, step_s)
    return {flow for flow, is_counter in zip(energy, verdicts, strict=True) if is_counter}


def _spans(
    job: Job, timing: Timing, slots: _Slots, forward_s: Array, counters: bool, plain: bool
) -> tuple[Array, Array]:
    """Each slot's start and length."""
    if counters:
        return _between_readings(job, timing, slots, forward_s)
    if timing.length_s is not None:
        return slots.time_s, timing.length_s[slots.first_row]
    if stamp_edge(job, timing, plain) == "end":
        length_s = _lengths_s(job, slots.group, -slots.time_s)
        return slots.time_s - length_s, length_s
    return slots.time_s, forward_s


def _slots(timing: Timing, group: Array) -> _Slots:
    rows = np.flatnonzero(np.isfinite(timing.utc_s))
    time_s = timing.utc_s[rows].astype(np.int64)
    if (time_s % 60).any():
        gaps = np.diff(np.unique(pack(group[rows], time_s)))
        if not len(gaps) or np.median(gaps) >= 270:  # a logger's delay of some seconds, not a step of its own
            time_s = (time_s + 30) // 60 * 60
    _, first, inverse = np.unique(pack(group[rows], time_s), return_index=True, return_inverse=True)
    of_row = np.full(len(group), -1)
    of_row[rows] = inverse
    return _Slots(of_row, rows[first], group[rows[first]], time_s[first])


def _repeats(rows: Array, slots: _Slots) -> int:
    at = slots.of_row[rows]
    return int((at >= 0).sum() - np.count_nonzero(np.bincount(at[at >= 0])))


def _on_slots(job: Job, table: Table, series: Series, slots: _Slots) -> Flow:
    """The series' value in each slot. Of rows that share one, the last counts."""
    given = np.isfinite(series.values) & (slots.of_row[series.rows] >= 0)
    rows, values = series.rows[given], series.values[given]
    winner = np.full(len(slots.group), -1)
    np.maximum.at(winner, slots.of_row[rows], np.arange(len(rows)))
    column = np.r_[values, np.nan][winner]
    overruled = values != column[slots.of_row[rows]]
    if overruled.any() and series.channel.role:
        judge_conflicts(job, table, series, rows, rows[winner[slots.of_row[rows]]], overruled)
    unit = series.channel.unit
    is_amount = series.is_energy or (not series.channel.role and not (unit and unit.quantity == "power"))
    return Flow(series.channel, column, resolution(values), is_amount)


def _lengths_s(job: Job, group: Array, time_s: Array) -> Array:
    keys = pack(group, time_s)
    spacing = Spacing.of(np.sort(keys))
    if not spacing.seconds.any():
        job.reading.note(f"a lone reading is taken to last {job.step_minutes} minutes unless its end is given")
    return spacing.lengths_s(keys, job.step_minutes * 60)


def _between_readings(job: Job, timing: Timing, slots: _Slots, usual_s: Array) -> tuple[Array, Array]:
    """A counter is read at an instant, and tells the energy until it is next read."""
    time_s = slots.time_s
    if timing.length_s is not None and job.source.label != "start":
        job.reading.doubt("counters are taken to be read at each interval's end", [{"label": "start"}])
        time_s = time_s + timing.length_s[slots.first_row].astype(np.int64)
    length_s = np.r_[np.diff(time_s) * (np.diff(slots.group) == 0), 0]
    job.reading.counter_minutes = max(1, round(np.median(usual_s) / 60))
    if holes := (length_s >= 2 * usual_s).sum():
        job.reading.note(f"holes between counter readings, over which the energy is spread evenly: {holes}")
    return time_s, length_s
