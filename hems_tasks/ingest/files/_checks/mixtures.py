"""Rows of several series that were taken for one, told apart from corrections."""

import re

import numpy as np
import pyarrow.compute as pc

from hems_tasks.ingest.files import vocabulary as words
from hems_tasks.ingest.files._advice import Refusal, Remedy
from hems_tasks.ingest.files.counters import leaps
from hems_tasks.ingest.files.header import Column, Table
from hems_tasks.ingest.files.reading import Job
from hems_tasks.ingest.files.stamps import is_date
from hems_tasks.ingest.files.values import Series
from hems_tasks.layout import Array

_CONFLICT_SHARE = 0.25
"""Fewer repeats than this are corrections, unless a column names them otherwise."""
_MOST_CODES = 10
_MOST_CORRECTED_KWH = 30


def judge_conflicts(job: Job, table: Table, series: Series, rows: Array, winners: Array, overruled: Array) -> None:
    """Warns of corrections, and refuses a mixture. `winners` has the later row that takes the place of each row."""
    first = int(overruled.argmax())
    pair = np.array([rows[first], winners[first]])
    conflict = f"lines {table.lines[pair[0]]} and {table.lines[pair[1]]} give different values for the same time"
    many = overruled.mean() > _CONFLICT_SHARE and overruled.sum() > 1
    plain = series.channel.plain and "_" in series.channel.column.header
    label = telling_column(table, pair, series.channel.column)
    if label and (many or (not plain and _names_series(label, pair))):
        raise Refusal(f"{conflict}, and differ in {label.header!r}", by_label(job, table, label, pair))
    member = job.layout.member
    if many and (not plain or (member and not table.find(member))):
        raise Refusal(f"{conflict}, as do many more", _by_block(table, int(winners[overruled].min())))
    job.reading.warn(f"{conflict}; the later row counts")


def refuse_second_counter(job: Job, table: Table, series: Series, group: Array, utc_s: Array) -> None:
    """A counter that jumps as a label changes, or has two readings far apart at one time, is two counters."""
    given = np.isfinite(series.values) & np.isfinite(utc_s[series.rows]) & (series.values != 0)
    rows, values = series.rows[given], series.values[given]
    order = np.lexsort((utc_s[rows], group[rows]))
    rows, change = rows[order], np.diff(values[order])
    span_s = np.where(np.diff(group[rows]) == 0, np.diff(utc_s[rows]), np.nan)
    at_once = (span_s == 0) & (np.abs(change) > _MOST_CORRECTED_KWH)
    breaks = np.flatnonzero(at_once | ((span_s > 0) & ((change < 0) | leaps(change, span_s))))
    if not len(breaks):
        return
    pairs = [rows[[at, at + 1]] for at in breaks[:5]]
    labels = [telling_column(table, pair, series.channel.column) for pair in pairs]
    cause = f"{series.channel.name!r} jumps between lines {table.lines[pairs[0][0]]} and {table.lines[pairs[0][1]]}"
    label = labels[0]
    if label and len(set(labels)) == 1 and _names_series(label, pairs[0]) and not words.METER.within(label.header):
        raise Refusal(f"{cause}, which differ in {label.header!r}", by_label(job, table, label, pairs[0]))
    if at_once.sum() > 1:
        raise Refusal(
            f"{cause}, so the column seems to mix two counters", _by_block(table, int(rows[1:][at_once].min()))
        )


def telling_column(table: Table, pair: Array, values: Column | None = None) -> Column | None:
    """A column of labels in which the two rows differ."""
    for column in table.columns:
        cells = column.cells.take(pair).to_pylist()
        if column is values or cells[0] == cells[1] or words.STATUS.within(column.header):
            continue
        kinds = len(pc.unique(column.cells))
        if any(cell.lstrip("-")[:1].isdigit() for cell in cells):
            is_code = all(re.fullmatch(r"\d+|\d[\d:-]*(\.\d+){2}.*", cell) and not is_date(cell) for cell in cells)
            if not is_code or kinds > _MOST_CODES or words.TIME.within(column.header):
                continue
        if kinds <= len(table.lines) / 2:
            return column
    return None


def _names_series(label: Column, pair: Array) -> bool:
    """Not a remark on one of the rows, nor a word for which of two versions it is."""
    cells = label.cells.take(pair).to_pylist()
    measures = cells[0].isdigit() and (words.VALUE.within(label.header) or words.role("meters", label.header)[0])
    return all(cells) and not measures and not any(map(words.REVISED.within, [label.header, *cells]))


def by_label(job: Job, table: Table, label: Column, pair: Array) -> list[Remedy]:
    """Reading only one of the two rows' labels, the commoner first; or each label as a home or device."""
    cells = label.cells.take(pair).to_pylist()
    cells.sort(key=lambda cell: -pc.sum(pc.equal(label.cells, cell)).as_py())
    electric = [cell for cell in cells if job.kind != "meters" or not words.OTHER_UTILITY.are(cell)]
    if len(electric) == 1:
        return [{"where": {table.reference(label): electric[0]}}]
    name = table.reference(label)
    remedies: list[Remedy] = [{"where": {name: cell}} for cell in cells]
    member = job.layout.member
    return [*remedies, {"columns": {member: name}}] if member and not table.find(member) else remedies


def _by_block(table: Table, restart: int) -> list[Remedy]:
    """The rows before the one at which the times start again, or the rest; unless the series alternate."""
    line = int(table.lines[restart])
    if restart < max(3, len(table.lines) / 10) or table.lines[restart - 1] == line:
        return []
    return [{"rows": f"1-{table.lines[restart - 1]}"}, {"rows": f"{line}-{table.lines[-1]}"}]
