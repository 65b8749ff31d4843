"""Small tables with named columns, such as those of devices."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from hems_tasks.errors import HemsError
from hems_tasks.ingest.files import grid, limits, workbooks
from hems_tasks.ingest.files.formats import PARQUET, parquet_table
from hems_tasks.ingest.files.header import HEAD_ROWS, Column, Table, cut
from hems_tasks.ingest.files.members import clean_id
from hems_tasks.ingest.files.numbers import is_blank, is_number, parse_column
from hems_tasks.ingest.files.text import decode, naming, read_bytes, warn_of_guess
from hems_tasks.ingest.files.units import unit_in, unit_named
from hems_tasks.ingest.files.vocabulary import TOTAL_ROW, squeeze
from hems_tasks.layout import Array


def read_table(path: Path, expected: Sequence[str], text: Sequence[str]) -> pd.DataFrame:
    """A table indexed by line number: `text` columns as strings ("" if blank), other expected ones as floats.

    Headers match `expected` whatever their case and spacing. Other columns keep their header and their text.
    """
    names = {squeeze(name): name for name in (*expected, *text)}
    with naming(path):
        table = _without_remarks(_table(path, names))
        headers = [names.get(squeeze(column.header), column.header) for column in table.columns]
        if twice := [name for name in names.values() if headers.count(name) > 1]:
            raise HemsError(f"it has the column {twice[0]} twice; delete one")
        columns = dict(zip(headers, table.columns, strict=True))
        numeric = {name: column for name, column in columns.items() if name in expected and name not in text}
        cells = {
            name: _floats(table, name, column, numeric.values())
            if name in numeric
            else pd.array([clean_id(cell) for cell in column.cells.to_pylist()], "str")
            for name, column in columns.items()
        }
    return pd.DataFrame(cells, index=table.lines)


def _table(path: Path, names: dict[str, str]) -> Table:
    """The header is the row, on any sheet, that has most of the expected names."""
    data = read_bytes(path, limits.DOCUMENT_BYTES)
    if data.startswith(PARQUET):
        return parquet_table(data)
    if workbooks.is_workbook(data):
        grids = list(workbooks.sheets(data).values())
    else:
        content, guess = decode(data)
        grids = [grid.unwrapped(grid.from_text(content))]
        if guess:
            warn_of_guess(path, guess)
    rows = [(sheet, at, row) for sheet in grids for at, row in enumerate(sheet.head(HEAD_ROWS))]
    if not rows:
        raise HemsError(f"it is empty; it needs a header with {', '.join(names.values())}")
    sheet, at, _ = max(rows, key=lambda found: len(names.keys() & map(squeeze, found[2])))
    head = sheet.head(at + 2)
    has_units = len(head) > at + 1 and _is_units_row(head[at], head[at + 1])
    return cut(sheet, at, at + 1 + has_units)


def _is_units_row(headers: list[str], row: list[str]) -> bool:
    return all(
        is_blank(cell) or unit_named(cell) or cell[0] in "([" or squeeze(header).endswith(squeeze(cell))
        for header, cell in zip(headers, row, strict=True)
    ) and not any(map(is_number, row))


def _without_remarks(table: Table) -> Table:
    """Leaves out comment lines, repeated headers and a last row of totals."""
    rows = list(zip(*(column.cells.to_pylist() for column in table.columns), strict=True))
    headers = tuple(column.header for column in table.columns)
    keep = np.array([row != headers and not (row[0].startswith("#") and not any(row[1:])) for row in rows], bool)
    if len(rows) > 1 and TOTAL_ROW.are(rows[-1][0]) and not all(rows[-1]):
        keep[-1] = False
    return table.rows(keep)


def _floats(table: Table, name: str, column: Column, numeric: Iterable[Column]) -> Array:
    numbers = parse_column(column.cells, (other.cells for other in numeric), table.separator, None)

    def refusal(row: int | np.integer, problem: str) -> HemsError:
        return HemsError(f"line {table.lines[row]}, {name}: {column.cells[int(row)].as_py()[:60]!r} {problem}")

    # A spreadsheet's error is a fault to mend, where a blank would quietly take the default.
    for row in np.flatnonzero(numbers.unreadable | grid.mask(pc.starts_with(column.cells, "#"))):
        raise refusal(row, "is not a number; write one such as 13.5")
    for row in np.flatnonzero(numbers.ambiguous):
        raise refusal(
            row, "may have a decimal or a thousands mark; write it without thousands, or with a fourth decimal"
        )
    values = numbers.values.copy()
    below = column.extra if unit_named(column.extra) else ""
    for suffix in pd.unique(numbers.suffixes):
        rows = numbers.suffixes == suffix
        if (factor := _factor(name, suffix or below)) is None:
            raise refusal(int(rows.argmax()), f"is not in the unit of {name}; write the number alone")
        values[rows] = [float(f"{value * factor:.15g}") for value in values[rows]] if factor != 1 else values[rows]
    return values


def _factor(name: str, suffix: str) -> float | None:
    """What turns a number in the unit typed beside it into the unit that ends the column's name."""
    typed, own = unit_named(suffix), unit_in(name)
    if suffix == "%" and own is None:
        return 0.01
    if typed and own and typed.quantity == own.quantity and typed.shift == own.shift and "_per_" not in name:
        return typed.scale / own.scale
    spelled = squeeze(suffix.replace("/", " per "))
    return 1 if suffix == "" or (spelled and (squeeze(name).endswith(spelled) or spelled in name.split("_"))) else None
