"""Series brought together on their intervals, as mean power or price."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hems_tasks.errors import HemsError
from hems_tasks.ingest.files import vocabulary as words
from hems_tasks.ingest.files.counters import counter_power, find_counters
from hems_tasks.ingest.files.grid import distinct
from hems_tasks.ingest.files.header import Table
from hems_tasks.ingest.files.reading import Job, setting
from hems_tasks.ingest.files.steps import Spacing, pack
from hems_tasks.ingest.files.timing import Timing, stamp_edge
from hems_tasks.ingest.files.values import Series, rivalry
from hems_tasks.layout import Array

_CONFLICT_SHARE = 0.25
"""Fewer repeats than this are corrections. More are series that the reading has not told apart."""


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
    columns = [_on_slots(job, table, series, slots) for series in found]
    job.reading.duplicates += sum(_repeats(s.rows, slots) for s in {s.channel.register: s for s in found}.values())
    forward_s = _lengths_s(job, slots.group, slots.time_s)
    energy = [at for at, series in enumerate(found) if series.is_energy]
    names = [found[at].channel.name for at in energy]
    verdicts = find_counters(job, names, [columns[at] for at in energy], slots.group, float(np.median(forward_s)))
    counters = {at for at, is_counter in zip(energy, verdicts, strict=True) if is_counter}
    if counters:
        start_s, length_s = _between_readings(job, timing, slots, forward_s)
    elif timing.length_s is not None:
        start_s, length_s = slots.time_s, timing.length_s[slots.first_row]
    elif stamp_edge(job, timing, plain=any(series.channel.plain for series in found)) == "end":
        length_s = _lengths_s(job, slots.group, -slots.time_s)
        start_s = slots.time_s - length_s
    else:
        start_s, length_s = slots.time_s, forward_s
    totals_kwh = {at: columns[at] for at in counters}
    for at, series in enumerate(found):
        if at in counters:
            columns[at] = counter_power(job, series.channel.name, columns[at], slots.group, start_s)
        elif series.is_energy:
            columns[at] = columns[at] * 3600 / np.maximum(length_s, 1)
    frame = pd.DataFrame({"row": slots.first_row, "start_s": start_s, "length_s": length_s.astype(np.int64)})
    said = {}
    for role in dict.fromkeys(series.channel.role for series in found):
        parts = [at for at, series in enumerate(found) if series.channel.role == role]
        frame[role] = _total(job, [found[at] for at in parts], np.array([columns[at] for at in parts]))
        said[role] = " + ".join(_described(found[at], at in counters) for at in parts)
        if counters.issuperset(parts):
            read_kwh = np.array([totals_kwh[at] for at in parts])
            read_kwh[:, np.isnan(read_kwh).any(axis=0)] = np.nan
            frame[f"{role} from"] = _total(job, [found[at] for at in parts], read_kwh)
            frame[f"{role} to"] = frame[f"{role} from"].shift(-1)
    return frame[frame["length_s"] > 0], said


def _described(series: Series, counter: bool) -> str:
    unit = series.channel.unit.name if series.channel.unit else ""
    return (
        f"{series.channel.name!r} ({'a counter in ' * counter}{unit}{' per interval' * (series.is_energy > counter)})"
    )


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


def _on_slots(job: Job, table: Table, series: Series, slots: _Slots) -> Array:
    """The series' value in each slot. Of rows that share one, the last counts."""
    given = np.isfinite(series.values) & (slots.of_row[series.rows] >= 0)
    rows, values = series.rows[given], series.values[given]
    winner = np.full(len(slots.group), -1)
    np.maximum.at(winner, slots.of_row[rows], np.arange(len(rows)))
    column = np.r_[values, np.nan][winner]
    overruled = values != column[slots.of_row[rows]]
    if overruled.any():
        first = int(overruled.argmax())
        pair = rows[[first, winner[slots.of_row[rows[first]]]]]
        conflict = f"lines {table.lines[pair[0]]} and {table.lines[pair[1]]} give different values for the same time"
        if overruled.mean() > _CONFLICT_SHARE and overruled.sum() > 1:
            _refuse_mixture(job, table, pair, conflict, series)
        job.reading.warn(f"{conflict}; the later row counts")
    return column


def _refuse_mixture(job: Job, table: Table, pair: Array, conflict: str, series: Series) -> None:
    member = job.layout.member
    for column in table.columns:
        one, other = column.cells.take(pair).to_pylist()
        few = len(distinct(column.cells)[1]) <= len(table.lines) / 2
        if one != other and few and not one.lstrip("-")[:1].isdigit() and not words.STATUS.within(column.header):
            fix = setting("where", f"{{{column.header}: {one}}}")
            raise HemsError(
                f"{conflict}, and differ in {column.header!r}; {fix}"
                + f", or name it as {member} in `columns`" * bool(member)
            )
    if not series.channel.plain or (member and not table.find(member)):
        fix = setting("columns", f"{{{member or 'time'}: HEADER}}")
        raise HemsError(f"{conflict}, as do many more; if a column tells them apart, {fix}")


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
        job.reading.warn(f"counters are taken to be read at each interval's end; if not, {setting('label', 'start')}")
        time_s = time_s + timing.length_s[slots.first_row].astype(np.int64)
    length_s = np.r_[np.diff(time_s) * (np.diff(slots.group) == 0), 0]
    job.reading.counter_minutes = max(1, round(np.median(usual_s) / 60))
    if holes := (length_s >= 2 * usual_s).sum():
        job.reading.note(f"holes between counter readings, over which the energy is spread evenly: {holes}")
    return time_s, length_s


def _total(job: Job, parts: list[Series], columns: Array) -> Array:
    given = ~np.isnan(columns)
    if len(parts) > 1 and not (job.kind == "meters" and parts[0].channel.chosen):
        split = [job.kind == "meters" and _is_part(series) for series in parts]
        whole = given[np.logical_not(split)].sum(axis=0)
        if (whole > 1).any():
            raise rivalry([series for series, is_part in zip(parts, split, strict=True) if not is_part])
        given[split] &= whole == 0
    total = np.where(given, columns, 0).sum(axis=0)
    return np.where(given.any(axis=0) & np.isfinite(total), total, np.nan)


def _is_part(series: Series) -> bool:
    return words.TARIFF.within(series.channel.name) or words.PHASE.within(series.channel.name)
