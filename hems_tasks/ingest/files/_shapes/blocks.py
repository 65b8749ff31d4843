"""Tables that stand below or beside each other in one text file or sheet."""

import re
from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hems_tasks.errors import HemsError
from hems_tasks.ingest.files import limits
from hems_tasks.ingest.files import vocabulary as words
from hems_tasks.ingest.files._advice import Remedy
from hems_tasks.ingest.files._shapes.undated import tables_dated_by_title, turned
from hems_tasks.ingest.files.grid import Grid, filled, mask
from hems_tasks.ingest.files.header import HEAD_ROWS, Column, NoTable, Table, dated_cells, find_table, with_whole_dates
from hems_tasks.ingest.files.numbers import is_number
from hems_tasks.ingest.files.reading import Job
from hems_tasks.ingest.files.stamps import counted_stamp, dated
from hems_tasks.ingest.files.time_columns import time_columns
from hems_tasks.ingest.files.units import Unit, unit_in
from hems_tasks.layout import Array

_MOST_TITLE_ROWS = 30


def asked_lines(job: Job) -> tuple[int, int]:
    """The first and last line of the `rows` setting."""
    first, _, last = (job.source.rows or "1-").partition("-")
    return int(first), int(last or 2**62)


def asked_tables(job: Job, load: Callable[[int, int], Grid]) -> list[Table]:
    """The tables within the `rows` setting; `load` gives the cells of some lines. Bare rows keep the header above."""
    first, last = asked_lines(job)
    cells = load(first, last)
    if job.source.rows and not len(cells.lines):
        raise NoTable(f"it has nothing on lines {job.source.rows}")
    tables = stacked(job, cells)
    if first > 1 and tables[0].lines[0] == cells.lines[0]:
        above = [table.rows(table.lines >= first) for table in stacked(job, load(1, last))]
        return [table for table in above if len(table.lines)] or tables
    return tables


def stacked(job: Job, cells: Grid) -> list[Table]:
    """The tables below each other. Those that go on with the same header and the same subject are one."""
    cells = with_whole_dates(turned(cells))
    tables = tables_dated_by_title(job, cells)
    starts = [] if tables else [0, *_later_starts(job, cells), len(cells.lines)]
    limits.check_count("tables", len(starts), limits.ARCHIVE_FILES)
    for start, stop in pairwise(starts):
        try:
            tables.append(find_table(cells.rows(start, stop), job.named("time")))
        except NoTable:
            if not tables:
                raise
            job.reading.warn(f"left out lines {cells.lines[start]}-{cells.lines[stop - 1]}, which have no dated rows")
    runs: list[list[Table]] = []
    for table in tables:
        if runs and _goes_on(job, runs[-1][0], table):
            runs[-1].append(table)
        else:
            runs.append([table])
    return [_concatenated(run) for run in runs]


def _later_starts(job: Job, cells: Grid) -> list[int]:
    """The rows at which the titles or the header of a further table begin."""
    head = cells.head(HEAD_ROWS)
    if not head:
        return []
    dates = dated_cells(head, job.named("time"))
    column = int(dates.sum(axis=0).argmax())
    numeric = [any(is_number(cell) for at, cell in enumerate(row[:50]) if at != column) for row in head]
    first = next((int(at) for at in np.flatnonzero(dates[:, column]) if all(numeric[at : at + 3])), len(cells.lines))
    rows = first + np.flatnonzero(~mask(pc.match_substring_regex(cells.columns[column][first:-1], r"(\d.*){4}")))
    for other in cells.columns[:50]:
        rows = rows[~mask(pc.match_substring_regex(other.take(rows), r"^[-+(]?\d[^\pL]*$"))]
    starts: set[int] = set()
    for at, *row in zip(rows, *(other.take(rows).to_pylist() for other in cells.columns[:50]), strict=True):
        if sum(map(bool, row)) < 2 or not any(map(_heads_times, row)):
            continue
        is_data = _are_readings(cells.rows(max(first, at - _MOST_TITLE_ROWS), at), column)
        start = at - int(is_data[::-1].argmax()) if is_data.any() else None
        # A header that merely comes again, as on each page of a print, starts nothing.
        if start and not (start == at and not starts and row == head[first - 1][:50]):
            starts.add(start)
    return sorted(starts)


def _are_readings(cells: Grid, column: int) -> Array:
    """Rows with a date in that column, or with numbers below one. `From; 2024-01-13` is a title."""
    has_date = dated(pa.array(map(counted_stamp, cells.columns[column].to_pylist()), pa.string()))
    readings = []
    for is_dated, row in zip(has_date, cells.head(len(cells.lines)), strict=True):
        has_number = any(is_number(cell) for at, cell in enumerate(row[:50]) if at != column)
        labelled = any(_heads_times(cell) or words.END.within(cell) for cell in row[:column])
        readings.append((is_dated and (has_number or not labelled)) or (has_number and not row[column]))
    return np.array(readings, bool)


def _heads_times(cell: str) -> bool:
    return any(kind.within(cell) for kind in (words.TIME, words.START, words.HOUR, words.DATE_PARTS[1]))


def _goes_on(job: Job, table: Table, later: Table) -> bool:
    if [column.header for column in table.columns] != [column.header for column in later.columns]:
        return False
    units = [[unit_in(column.extra) for column in own.columns] for own in (table, later)]
    if any(units[1]) and units[0] != units[1]:
        return False
    return not later.titles or _subject(job, table) == _subject(job, later)


def _subject(job: Job, table: Table) -> set[Unit | str | None]:
    """What the titles say of whose readings follow, of what, and in which unit."""
    cells = [cell for row in table.titles for cell in row if cell and not re.fullmatch(r"[\d\W]{6,}", cell)]
    kinds = (words.HOME, words.METER, words.DEVICE)
    ids = [text for name, text in table.titled().items() if any(kind.are(name) for kind in kinds)]
    return {*ids, *map(unit_in, cells), *(words.role(job.kind, cell)[1] for cell in cells)} - {None}


def _concatenated(run: list[Table]) -> Table:
    if len(run) == 1:
        return run[0]
    columns = [
        replace(column, cells=pa.concat_arrays([table.columns[at].cells for table in run]))
        for at, column in enumerate(run[0].columns)
    ]
    return replace(run[0], columns=columns, lines=np.concatenate([table.lines for table in run]))


def side_by_side(job: Job, table: Table) -> list[tuple[Table, Remedy]]:
    """The tables that share these rows, each with times of its own, and the settings that read each alone."""
    if len(table.columns) < 4:
        return [(table, {})]
    head = table.rows(np.arange(min(HEAD_ROWS, len(table.lines))))
    is_dated = [bool(cells := c.sample(8)) and _is_dated(c, cells) for c in head.columns]
    is_value = [not timed and any(map(is_number, c.sample(8))) for c, timed in zip(head.columns, is_dated, strict=True)]
    starts = [is_dated.index(True)] if any(is_dated) else []
    for at in (at for at, timed in enumerate(is_dated) if timed):
        between_values = any(is_value[starts[-1] : at]) and any(is_value[at:])
        if between_values and _has_own_times(table.columns[starts[-1] : at], table.columns[at:]):
            starts.append(at)
    if len(starts) < 2:
        return [(table, {})]
    found = []
    for start, stop in pairwise([0, *starts[1:], len(table.columns)]):
        own = replace(table, columns=table.columns[start:stop])
        own = own.rows(np.any([filled(column.cells) for column in own.columns], axis=0))
        found.append((own, _by_times(job, own)))
    return found


def _is_dated(column: Column, sample: list[str]) -> bool:
    counted = words.TIME.within(column.header) and not unit_in(column.header)
    return dated(pa.array([counted_stamp(cell) if counted else cell for cell in sample])).mean() > 0.5


def _has_own_times(left: list[Column], right: list[Column]) -> bool:
    """Rather than the end of the same intervals, the time of a peak, or the date of a change."""
    if left[0].cells.equals(right[0].cells) or words.END.within(right[0].header):
        return False
    if {words.squeeze(column.header) for column in left} & {words.squeeze(column.header) for column in right[:3]}:
        return True
    short, long = sorted((left, right), key=lambda columns: filled(columns[0].cells).sum())
    rows = int(filled(short[0].cells).sum())
    ends_early = not any(filled(column.cells[rows + 1 :]).any() for column in short[:2])
    return ends_early and rows + 1 < filled(long[0].cells).sum()


def _by_times(job: Job, table: Table) -> Remedy:
    try:
        times = time_columns(job, table)
    except HemsError:
        return {}
    stamps = {"time": times.main, "end": times.end if times.end and times.end.columns != times.main.columns else None}
    return {"columns": {name: [f"#{c.position}" for c in own.columns] for name, own in stamps.items() if own}}
