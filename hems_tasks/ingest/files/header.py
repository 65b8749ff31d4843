"""Finding the table in a grid: its header among the titles above it, and its rows."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hems_tasks.errors import HemsError
from hems_tasks.ingest.files._advice import NoReadings
from hems_tasks.ingest.files.grid import Grid, filled
from hems_tasks.ingest.files.numbers import is_blank, is_number
from hems_tasks.ingest.files.stamps import counted_stamp, dated
from hems_tasks.ingest.files.units import unit_in
from hems_tasks.ingest.files.vocabulary import DATE_PARTS, HOUR, MINUTE, TIME, Words, squeeze
from hems_tasks.layout import Array

HEAD_ROWS = 120
_HEADER_ROWS = 4


class NoTable(NoReadings):
    """There are no dated rows, as on a workbook's sheet of notes."""


@dataclass(frozen=True, eq=False)
class Column:
    header: str
    cells: pa.Array
    extra: str = ""
    """The group name above the header and the unit below it."""
    position: int = 0
    """Counted from 1 in the file; 0 for a column that reshaping made."""

    @property
    def described(self) -> str:
        return f"{self.extra} {self.header}".strip()

    def sample(self, count: int = 60) -> list[str]:
        """Cells that are not blank, from all along the column."""
        rows = np.flatnonzero(filled(self.cells))
        cells = self.cells.take(rows[:: len(rows) // count + 1]).to_pylist()
        return [cell for cell in cells if not is_blank(cell)]


@dataclass(frozen=True)
class Table:
    columns: list[Column]
    lines: Array
    titles: list[list[str]] = field(default_factory=list)
    """The rows above the header."""
    separator: str | None = None

    def rows(self, which: Array) -> "Table":
        """The rows of a mask, or at some positions."""
        at = np.flatnonzero(which) if which.dtype == bool else which
        columns = [replace(column, cells=column.cells.take(at)) for column in self.columns]
        return replace(self, columns=columns, lines=self.lines[at])

    def find(self, header: str) -> Column | None:
        """The column with that header, whatever its case and spacing; or at that position, such as `#3`."""
        exact = (column for column in self.columns if header in (column.header, column.described))
        alike = (column for column in self.columns if squeeze(column.header) == squeeze(header))
        return next(exact, None) or self.at(header) or next(alike, None)

    def at(self, position: str) -> Column | None:
        """The column at `#3`, or at `3` unless that is a header."""
        found = re.fullmatch(r"#?([1-9][0-9]{0,5})", position)
        if not found or any(column.header == position for column in self.columns):
            return None
        return next((column for column in self.columns if column.position == int(found[1])), None)

    def reference(self, column: Column) -> str:
        """What a setting calls the column: its header, or its position where the header would not do."""
        unique = sum(column.header in (other.header, other.described) for other in self.columns) == 1
        return column.header if (unique and "=" not in column.header) or not column.position else f"#{column.position}"

    def require(self, header: str) -> Column:
        if column := self.find(header):
            return column
        raise NoReadings(f"it has no column {header!r}, only {listed([column.header for column in self.columns])}")

    def titled(self) -> dict[str, str]:
        """What the titles state, as `name; value` rows, `name: value` cells, or a row of names above one of values."""
        facts: dict[str, str] = {}
        for row, below in zip(self.titles, [*self.titles[1:], []], strict=False):
            cells = [cell for cell in row if cell]
            cells = cells[0].split(":", 1) if len(cells) == 1 else cells
            facts |= {cells[0].strip(): cells[1].strip()} if len(cells) == 2 else dict(zip(row, below, strict=False))
        return facts


def listed(names: list[str], most: int = 12) -> str:
    return ", ".join(repr(name[:80]) for name in names[:most]) + (", ..." if len(names) > most else "")


def find_table(grid: Grid, time_headers: list[str]) -> Table:
    """The table of readings: the header is the fullest row just above dated rows with numbers in them."""
    grid = with_whole_dates(grid)
    head = grid.head(HEAD_ROWS)
    if not head:
        raise NoTable("it is empty")
    dates = dated_cells(head, time_headers)
    if not dates.any():
        raise NoTable(
            f"it has no rows with a date such as 2024-06-01 13:00; it starts with {listed([c for c in head[0] if c])}"
        )
    column = int(dates.sum(axis=0).argmax())
    best: tuple[tuple[int, ...], int, int] | None = None
    for start, stop in np.flatnonzero(np.diff(np.r_[False, dates[:, column], False])).reshape(-1, 2):
        numeric = any(is_number(cell) for row in head[start:stop] for cell in row[:50] if cell != row[column])
        used = [any(cells) for cells in zip(*head[start:stop], strict=True)]
        for at in range(start - 1, max(start - 1 - _HEADER_ROWS, -1), -1):
            if dates[at].any():
                break
            cells = [cell for cell, is_used in zip(head[at], used, strict=True) if cell and is_used]
            names = sum(not is_number(cell) and not is_blank(cell) for cell in cells)
            score = (numeric, TIME.within(head[at][column]) + len(cells), names)
            if best is None or score > best[0]:
                best = score, at, start
    if best is None or (dates[0, column] and not best[0][0]):
        columns = [Column(f"column {at}", cells, "", at) for at, cells in enumerate(grid.columns, 1)]
        return Table(columns, grid.lines)
    _, at, start = best
    below = next((row for row in range(at + 1, start) if any(map(is_number, head[row]))), start)
    return cut(grid, at, below, remarks=True)


def with_whole_dates(grid: Grid) -> Grid:
    """Columns of year, month and day become one of dates, and then those of hour and minute one of times."""
    for row in zip(*(cells[:HEAD_ROWS].to_pylist() for cells in grid.columns[:12]), strict=True):
        if DATE_PARTS[0].within(" ".join(row)) and (places := _places(row, DATE_PARTS)):
            columns = list(grid.columns)
            blank = pa.repeat("", len(grid.lines))
            for parts, mark in ((places, "-"), (_places(row, (HOUR, MINUTE)), ":")):
                padded = [pc.replace_substring_regex(grid.columns[at], r"^(\d)$", r"0\1") for at in parts]
                for at in parts:
                    columns[at] = pc.binary_join_element_wise(*padded, mark) if at == parts[0] else blank
            return replace(grid, columns=columns)
    return grid


def _places(row: Sequence[str], names: Sequence[Words]) -> list[int]:
    """Where the row has each of the names; nothing unless it has all."""
    places = [next((at for at, cell in enumerate(row) if words.are(cell)), -1) for words in names]
    return [] if -1 in places else places


def dated_cells(head: list[list[str]], time_headers: list[str]) -> Array:
    """[row, column]. A bare number counts as a date only below a header that speaks of time."""
    cells = [row[:50] for row in head]
    asked = {squeeze(name) for name in time_headers}
    for column in range(len(cells[0])):
        below_time = f"#{column + 1}" in time_headers
        for row in cells:
            cell = row[column]
            row[column] = counted_stamp(cell) if below_time else "" if cell.isdigit() else cell
            below_time = below_time or squeeze(cell) in asked or (TIME.within(cell) and not unit_in(cell))
    return dated(pa.array([cell for row in cells for cell in row])).reshape(len(cells), -1)


def cut(grid: Grid, header_row: int, first_row: int, remarks: bool = False) -> Table:
    """The table with that header. Rows between it and the first row hold units, or more of the header.

    With `remarks`, cells beyond the header's last name are a column of their own, unless a comma has split a number.
    """
    head = grid.head(first_row)
    headers = head[header_row]
    width = max(at for at, header in enumerate(headers) if header) + 1
    adjacent = header_row > 0 and grid.lines[header_row - 1] + 1 == grid.lines[header_row]
    groups = _groups(head[header_row - 1], width) if adjacent else [""] * len(headers)
    columns = []
    for at, (header, cells) in enumerate(zip(headers, grid.columns, strict=True)):
        extra = " ".join(
            cell for cell in [groups[at], *(row[at] for row in head[header_row + 1 :])] if not is_blank(cell)
        )
        body = cells[first_row:]
        if not header and not filled(body).any():
            continue
        if at >= width and not extra and (not remarks or _spills(grid, at, first_row)):
            line = grid.lines[first_row + filled(body).argmax()]
            cause = "; a number with a decimal comma needs quotes, or semicolons between cells" * (
                grid.separator == ","
            )
            raise HemsError(f"line {line} has more cells than the header has names{cause}")
        columns.append(Column(" ".join(header.split()) or extra or f"column {at + 1}", body, extra, at + 1))
    return Table(columns, grid.lines[first_row:], head[:header_row], grid.separator)


def _spills(grid: Grid, column: int, first_row: int) -> bool:
    """Whether the column's cells may have been pushed there by a comma within an earlier cell."""
    if grid.separator != ",":
        return False
    rows = first_row + np.flatnonzero(filled(grid.columns[column][first_row:]))[:HEAD_ROWS]
    for cells in zip(*(cells.take(rows).to_pylist() for cells in grid.columns[: column + 1]), strict=True):
        if is_number(cells[-1]) or any(
            left.lstrip("-").isdigit() and right.isdigit() for left, right in pairwise(cells)
        ):
            return True
    return False


def _groups(row: list[str], width: int) -> list[str]:
    """The group name over each column, if the row above the header holds such names. Merged cells are blank."""
    name_and_value = row[0] and not any(row[2:])
    if any(row[width:]) or name_and_value or any(cell[:1].isdigit() for cell in row):
        return [""] * len(row)
    groups = [row[0]]
    for cell in row[1:]:
        groups.append(cell or groups[-1])
    return groups[:width] + [""] * (len(row) - width)
