"""Small tables with named columns, such as those of devices."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from hems_tasks.errors import HemsError
from hems_tasks.ingest.files import grid, limits, workbooks
from hems_tasks.ingest.files.formats import PARQUET, parquet_table
from hems_tasks.ingest.files.header import HEAD_ROWS, Column, Table, cut, listed
from hems_tasks.ingest.files.members import clean_id
from hems_tasks.ingest.files.numbers import is_blank, is_number, parse_column
from hems_tasks.ingest.files.settings import FileSource
from hems_tasks.ingest.files.text import decode, naming, read_bytes, refuse_markup_table, warn_of_guess
from hems_tasks.ingest.files.units import unit_in, unit_named
from hems_tasks.ingest.files.vocabulary import TOTAL_ROW, Words, squeeze
from hems_tasks.layout import Array

_SURELY_A_TOTAL = Words("(grand_|sub)?total[se]? totaal totaux summe gesamt(summe)? sum average")


def read_table(
    path: Path, expected: Sequence[str], text: Sequence[str], source: FileSource | None = None
) -> pd.DataFrame:
    """A table indexed by line number: `text` columns as strings ("" if blank), other expected ones as floats.

    Headers match `expected` whatever their case and spacing. Other columns keep their header and their text.
    """
    source, names = source or FileSource(path=path), {squeeze(name): name for name in (*expected, *text)}
    with naming(path):
        table = _without_remarks(_table(path, names, source), text)
        for header, value in source.where.items():
            cells = table.require(header).cells.to_pylist()
            table = table.rows(np.array([cell.casefold() == value.strip().casefold() for cell in cells], bool))
        columns = _named(table, names, source, text)
        numeric = {name: column for name, column in columns.items() if name in expected and name not in text}
        values = {
            name: _floats(table, name, column, numeric.values(), source)
            if name in numeric
            else pd.array([clean_id(cell) for cell in column.cells.to_pylist()], "str")
            for name, column in columns.items()
        }
    return pd.DataFrame(values, index=table.lines)


def _given_headers(source: FileSource) -> dict[str, list[str]]:
    return {name: [headers] if isinstance(headers, str) else headers for name, headers in source.columns.items()}


def _table(path: Path, names: dict[str, str], source: FileSource) -> Table:
    """The header is the row, on any sheet, that has most of the expected names."""
    data = read_bytes(path, limits.DOCUMENT_BYTES)
    if data.startswith(PARQUET):
        return parquet_table(data)
    known = {*names, *(squeeze(header) for headers in _given_headers(source).values() for header in headers)}
    if workbooks.is_workbook(data):
        grids = list(workbooks.sheets(data, source.sheet).values())
    else:
        content, guess = decode(data, source.encoding)
        refuse_markup_table(content)
        grids = [grid.unwrapped(grid.from_text(content, _separator(content, known)))]
        if guess:
            warn_of_guess(path, guess)
    rows = [(sheet, at, row) for sheet in grids for at, row in enumerate(sheet.head(HEAD_ROWS))]
    if not rows:
        raise HemsError(f"it is empty; it needs a header with {', '.join(names.values())}")
    sheet, at, _ = max(rows, key=lambda found: len(known.intersection(map(squeeze, found[2]))))
    head = sheet.head(at + 2)
    has_units = len(head) > at + 1 and _is_units_row(head[at], head[at + 1])
    return cut(sheet, at, at + 1 + has_units)


def _separator(content: str, known: set[str]) -> str | None:
    """The mark between the known names. The rows would mislead: `08:00-12:00; 22:00-06:00` is one cell."""
    lines = content.split("\n", HEAD_ROWS)[:HEAD_ROWS]
    count, mark = max(
        (len(known.intersection(map(squeeze, line.split(mark)))), mark) for line in lines for mark in grid.SEPARATORS
    )
    return mark if count > 1 else None


def _named(table: Table, names: dict[str, str], source: FileSource, text: Sequence[str]) -> dict[str, Column]:
    """The columns by name. Those of the `columns` setting take the place of any that have the name already."""
    chosen, used = {}, set()
    for name, headers in _given_headers(source).items():
        if name not in names.values():
            raise HemsError(f"`columns` names {name!r}, but the table has only {listed(list(names.values()))}")
        if len(headers) != 1 and (name not in text or not headers):
            raise HemsError(f"`columns` gives {len(headers)} headers for {name}; give one")
        parts = [table.require(header) for header in headers]
        chosen[name] = replace(parts[0], cells=pc.binary_join_element_wise(*(part.cells for part in parts), " "))
        used.update(parts)
    rest = [
        (names.get(squeeze(column.header), column.header), column) for column in table.columns if column not in used
    ]
    if twice := [name for name in names.values() if [header for header, _ in rest].count(name) > 1]:
        raise HemsError(f"it has the column {twice[0]} twice; delete one")
    return dict(rest) | chosen


def _is_units_row(headers: list[str], row: list[str]) -> bool:
    return all(
        is_blank(cell) or unit_named(cell) or cell[0] in "([" or squeeze(header).endswith(squeeze(cell))
        for header, cell in zip(headers, row, strict=True)
    ) and not any(map(is_number, row))


def _without_remarks(table: Table, text: Sequence[str]) -> Table:
    """Leaves out comment lines, repeated headers and a last row of totals."""
    rows = list(zip(*(column.cells.to_pylist() for column in table.columns), strict=True))
    headers = tuple(column.header for column in table.columns)
    keep = np.array([row != headers and not (row[0].startswith("#") and not any(row[1:])) for row in rows], bool)
    if len(rows) > 1 and _is_total(headers, rows[-1], set(map(squeeze, text))):
        keep[-1] = False
    return table.rows(keep)


def _is_total(headers: Sequence[str], row: Sequence[str], texts: set[str]) -> bool:
    """A car may be called Mini and a home Max, so such a word is not enough where the first column holds ids."""
    is_text = [squeeze(header) in texts for header in headers]
    names = [cell for cell, text in zip(row[1:], is_text[1:], strict=True) if text]
    if _SURELY_A_TOTAL.are(row[0]):
        return not all(row) or all(map(is_blank, names))
    return TOTAL_ROW.are(row[0]) and all(map(is_blank, names)) and (bool(names) or not is_text[0])


def _floats(table: Table, name: str, column: Column, numeric: Iterable[Column], source: FileSource) -> Array:
    numbers = parse_column(column.cells, (other.cells for other in numeric), table.separator, source.decimal)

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
    usual = _stated_unit(name, column, source)
    for suffix in pd.unique(numbers.suffixes):
        rows = numbers.suffixes == suffix
        if (factor := _factor(name, suffix or usual)) is None:
            raise refusal(int(rows.argmax()), f"is not in the unit of {name}; write the number alone")
        values[rows] = [float(f"{value * factor:.15g}") for value in values[rows]] if factor != 1 else values[rows]
    return values


def _stated_unit(name: str, column: Column, source: FileSource) -> str:
    """That of the `unit` setting, of a header that `columns` chose, or of the row below the header."""
    if isinstance(source.unit, dict) and name in source.unit:
        return source.unit[name]
    own, given = unit_in(name), unit_named(source.unit) if isinstance(source.unit, str) else None
    for unit in (given, unit_in(column.header) if name in source.columns else None):
        if unit and own and unit.quantity == own.quantity:
            return unit.name
    return column.extra if unit_named(column.extra) else ""


def _factor(name: str, suffix: str) -> float | None:
    """What turns a number in the unit typed beside it into the unit that ends the column's name."""
    typed, own = unit_named(suffix), unit_in(name)
    if suffix == "%" and own is None:
        return 0.01
    if typed and own and typed.quantity == own.quantity and typed.shift == own.shift and "_per_" not in name:
        return typed.scale / own.scale
    spelled = squeeze(suffix.replace("/", " per "))
    return 1 if suffix == "" or (spelled and (squeeze(name).endswith(spelled) or spelled in name.split("_"))) else None
