"""Tables whose rows have no date: the times run across, or the day is given once in the title."""

import re
from dataclasses import replace

import numpy as np
import pyarrow as pa

from hems_tasks.errors import HemsError
from hems_tasks.ingest.files import vocabulary as words
from hems_tasks.ingest.files.grid import Grid, from_rows
from hems_tasks.ingest.files.header import HEAD_ROWS, Column, Table, cut, dated_cells, listed
from hems_tasks.ingest.files.numbers import is_number
from hems_tasks.ingest.files.reading import Job
from hems_tasks.ingest.files.reshape import NUMBERED_SLOT, SLOT, SLOTS_A_DAY
from hems_tasks.ingest.files.stamps import dated, is_date

_LEAST_STAMPS_ACROSS = 12
_MOST_ROWS = 20_000
_QUARTER = re.compile(r"h(\d\d?)q([1-4])", re.IGNORECASE)
_DATE_WITHIN = re.compile(r"\d{1,4}[-./]\d\d?[-./]\d{2,4}|\d\d?\.? (?:de )?[^\W\d]+\.? (?:de )?\d{4}")


def turned(cells: Grid) -> Grid:
    """A table with a row of stamps above a row for each series, turned to run downwards. Others stay as they are."""
    if not 1 < len(cells.lines) <= HEAD_ROWS or len(cells.columns) < _LEAST_STAMPS_ACROSS:
        return cells
    rows = cells.head(HEAD_ROWS)
    counts = dated(pa.array([cell for row in rows for cell in row[:40]])).reshape(len(rows), -1).sum(axis=1)
    at = int(counts.argmax())
    if counts[at] < _LEAST_STAMPS_ACROSS or (counts > 1).sum() > 3:
        return cells
    rows[at][0] = rows[at][0] or "time"
    if any(map(SLOT.fullmatch, (row[0] for row in rows[at + 1 :]))):  # a column for each day
        days = [[day, *values] for day, *values in zip(*rows[at:], strict=True)]
        return replace(from_rows([*rows[:at], ["date", *days[0][1:]], *days[1:]]), separator=cells.separator)
    return replace(from_rows([*rows[:at], *map(list, zip(*rows[at:], strict=True))]), separator=cells.separator)


def tables_dated_by_title(job: Job, cells: Grid) -> list[Table]:
    """One table for each day whose date stands above its hours; none if the rows have dates of their own."""
    head = cells.head(HEAD_ROWS)
    if not head or len(cells.lines) > _MOST_ROWS:
        return []
    if len(cells.columns) >= SLOTS_A_DAY:
        return _hours_across(job, cells)
    for at, row in enumerate(head[:SLOTS_A_DAY]):
        for column in (column for column, cell in enumerate(row) if words.HOUR.within(cell) or words.TIME.within(cell)):
            below = [row[column] for row in head[at + 1 : at + 1 + SLOTS_A_DAY]]
            if len(_slots(below)[1]) == SLOTS_A_DAY and not dated_cells(head, job.named("time"))[at + 1 : at + 4].any():
                table = cut(cells, at, at + 1, remarks=True)
                date = _date(head[: at + 1])
                return [replace(table, columns=[_days(date, len(table.lines)), *table.columns])] if date else []
    return []


def _hours_across(job: Job, cells: Grid) -> list[Table]:
    if not any(len(_slots(row)[1]) >= SLOTS_A_DAY for row in cells.head(SLOTS_A_DAY)):
        return []
    rows = cells.head(_MOST_ROWS)
    tables = []
    start = at = 0
    while at < len(rows):
        header, slots = _slots(rows[at])
        at += 1
        if len(slots) < SLOTS_A_DAY:
            continue
        stop = at
        while stop < len(rows) and _has_values(rows[stop], slots):
            stop += 1
        labels = [row[: min(slots)] for row in rows[at:stop]]
        date = _date(rows[start:at])
        if not date or not labels or (min(slots) and dated_cells([rows[at - 1][: min(slots)], *labels], [])[1:].any()):
            return []
        columns = [_days(date, len(slots)), Column(header, pa.array(slots.values()))]
        for position, (label, row) in enumerate(zip(labels, rows[at:stop], strict=True), 1):
            name = " ".join(label).strip() or "value"
            columns.append(Column(name, pa.array([row[slot] for slot in slots]), "", position))
        tables.append(Table(columns, np.full(len(slots), cells.lines[at]), rows[start : at - 1], cells.separator))
        start = at = stop
    job.reading.note("the title gives the day, and its hours run across")
    return tables


def _has_values(row: list[str], slots: dict[int, str]) -> bool:
    return sum(is_number(row[slot]) for slot in slots) > len(slots) / 2 and len(_slots(row)[1]) < SLOTS_A_DAY


def _slots(cells: list[str]) -> tuple[str, dict[int, str]]:
    """A header for the times of day among the cells, and those by their place."""
    spaced = [" ".join(cell.split()) for cell in cells]
    clocks = {at: found[1] for at, cell in enumerate(spaced) if (found := SLOT.fullmatch(cell))}
    numbers = {at: int(found[1]) for at, cell in enumerate(spaced) if (found := NUMBERED_SLOT.fullmatch(cell))}
    for at, cell in enumerate(spaced):
        if found := _QUARTER.fullmatch(cell):
            numbers[at] = 4 * int(found[1]) - 4 + int(found[2])
    if clocks or len(numbers) < 2 or min(numbers.values()) > 1 or (np.diff(list(numbers.values())) == 1).mean() < 0.9:
        return "clock time", clocks
    return "hour" if len(numbers) <= 25 else "period", {at: str(number) for at, number in numbers.items()}


def _date(titles: list[list[str]]) -> str | None:
    """A date in a cell of its own is the day's; one within a sentence may be when the file was made."""
    cells = [cell for row in titles for cell in row if cell and not words.ISSUED.within(cell)]
    dates = [cell for cell in cells if cell[0].isdigit() and is_date(cell)]
    dates = dates or [found[0] for cell in cells for found in _DATE_WITHIN.finditer(cell) if is_date(found[0])]
    if len(set(dates)) > 1:
        raise HemsError(f"its rows have no date, and its title has several: {listed(dates)}; delete the others")
    return dates[0] if dates else None


def _days(date: str, count: int) -> Column:
    return Column("date", pa.repeat(date, count))
