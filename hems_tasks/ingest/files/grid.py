"""Delimited text as a grid of cells, before anything is known about what they mean."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hems_tasks.errors import HemsError
from hems_tasks.ingest.files import limits
from hems_tasks.layout import Array

SEPARATORS = "\t;,|"
_SAMPLE_LINES = 200


@dataclass(frozen=True)
class Grid:
    """Trimmed text cells, "" where blank. Blank rows are left out."""

    columns: list[pa.Array]
    lines: Array
    """Each row's line in the file."""
    separator: str | None = None
    """None for a workbook or other typed source, whose numbers have a decimal point."""

    def head(self, count: int) -> list[list[str]]:
        return [list(row) for row in zip(*(column[:count].to_pylist() for column in self.columns), strict=True)]

    def rows(self, start: int, stop: int) -> "Grid":
        """The rows from one position up to another."""
        return Grid([column[start:stop] for column in self.columns], self.lines[start:stop], self.separator)


def mask(condition: pa.Array) -> Array:
    return condition.to_numpy(zero_copy_only=False)


def filled(cells: pa.Array) -> Array:
    return mask(pc.not_equal(cells, ""))


def distinct(cells: pa.Array) -> tuple[Array, pa.Array]:
    """Each cell's place among the distinct cells, and those. Slow work is done on them alone."""
    encoded = pc.dictionary_encode(cells)
    return encoded.indices.to_numpy(), encoded.dictionary


def from_text(text: str, separator: str | None = None) -> Grid:
    if declared := re.match(r'\s*"?sep=(.)"?[ \t;,]*(?=\n)', text, re.IGNORECASE):
        text = "\n" * declared[0].count("\n") + text[declared.end() :]
    separator = declared[1] if declared else separator or _separator(text)
    limits.check_count("cells", text.count(separator) + text.count("\n"), limits.CELLS)
    if '"' not in text:
        rows = pc.split_pattern(pc.split_pattern(pa.array([text]), "\n").flatten(), separator)
        return _grid(rows, np.arange(1, len(rows) + 1), separator)
    lines: list[int] = []
    rows = _listed(_records(text, separator, lines))
    return _grid(rows, np.array(lines), separator)


def from_rows(rows: Iterable[list[str]]) -> Grid:
    listed = _listed(iter(rows))
    return _grid(listed, np.arange(1, len(listed) + 1), None)


def unwrapped(grid: Grid) -> Grid:
    """A spreadsheet that opens a CSV with the wrong separator puts each whole line into one cell."""
    used = [column for column in grid.columns if filled(column).any()]
    if len(used) != 1 or not any(mark in used[0][-1].as_py() for mark in SEPARATORS):
        return grid
    inner = from_text("\n".join(cell.replace("\n", " ") for cell in used[0].to_pylist()))
    return Grid(inner.columns, grid.lines[inner.lines - 1], inner.separator)


def _separator(text: str) -> str:
    """The mark that splits most lines alike. A comma is also a decimal mark, so tabs and semicolons come first."""
    lines = [line for line in text[:1_000_000].split("\n", _SAMPLE_LINES)[:_SAMPLE_LINES] if line.strip()]
    bare = [re.sub(r'"[^"]*"', "q", line).rstrip(" ") for line in lines]
    alike = {
        mark: max(Counter(line.count(mark) for line in bare if mark in line).values(), default=0) for mark in SEPARATORS
    }
    best = max(alike.values())
    if alike["|"] == best > alike[","] and best > max(alike["\t"], alike[";"]):
        return "|"
    return next((mark for mark in SEPARATORS if alike[mark] > 0.6 * best), ",")


def _records(text: str, separator: str, lines: list[int]) -> Iterator[list[str]]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=separator != " ")
    line = 1
    try:
        for record in reader:
            if reader.line_num > line and any(_holds_rows(cell, separator) for cell in record):
                raise csv.Error
            lines.append(line)
            line = reader.line_num + 1
            yield record
    except csv.Error:
        raise HemsError(f'line {line} opens a quote (") that is not closed') from None


def _holds_rows(cell: str, separator: str) -> bool:
    """Whether a quoted cell has swallowed the lines after it, rather than being a remark of several lines."""
    return re.search(rf"\n.*{re.escape(separator)}\s?-?\d", cell[:10_000]) is not None


def _listed(rows: Iterator[list[str]]) -> pa.Array:
    """Python's strings are large, so they go to Arrow a block at a time."""
    kind = pa.list_(pa.string())
    blocks = [pa.array([], kind)]
    while block := list(itertools.islice(rows, 20_000)):
        blocks.append(pa.array(block, kind))
    return pa.concat_arrays(blocks)


def _grid(rows: pa.Array, lines: Array, separator: str | None) -> Grid:
    cells = pc.utf8_trim_whitespace(rows.flatten())
    if pc.any(pc.starts_with(cells, '="')).as_py():  # how exports stop a spreadsheet from rounding an id
        cells = pc.replace_substring_regex(cells, '^="(.*)"$', r"\1")
    offsets = rows.offsets.to_numpy()
    before = np.r_[np.int32(0), np.cumsum(filled(cells), dtype=np.int32)][offsets]
    kept = np.flatnonzero(np.diff(before))
    starts, widths = offsets[kept], np.diff(offsets)[kept]
    width = int(widths.max(initial=0))
    limits.check_count("columns", width, limits.COLUMNS)
    limits.check_count("cells", width * len(kept), limits.CELLS)
    cells = pa.concat_arrays([cells, pa.array([""])])
    columns = [cells.take(np.where(at < widths, starts + at, len(cells) - 1)) for at in range(width)]
    return Grid(columns, lines[kept], separator)
