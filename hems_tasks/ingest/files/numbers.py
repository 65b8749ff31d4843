"""Numbers as people and spreadsheets write them."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hems_tasks.ingest.files.grid import distinct, mask
from hems_tasks.layout import Array

_PLAIN = r"^[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?$"
_EITHER = r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}"
"""1,234 is a little over one in some countries and over a thousand in others."""
_BLANK = re.compile(r"|[-\u2013\u2014?.]+|n[/.]?[ade]\.?|nan|null|none|unknown|unavailable|missing|#.*", re.IGNORECASE)
_WRITTEN = re.compile(r"(\(|[+-]?) ?([€$£]?) ?([+-]?)([0-9.,][0-9.,' ]*(?:[eE][+-]?[0-9]+)?)(-|\)?) ?([^0-9].*)?")
_SIGNS = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2019": "'"})


@dataclass(frozen=True)
class Numbers:
    """A column's values, NaN where blank or not understood."""

    values: Array
    unreadable: Array
    ambiguous: Array
    """Cells such as 1,234, where the decimal mark is not known."""
    suffixes: Array
    """What follows each number, such as a unit."""


def _parts(cell: str) -> tuple[str, str, str] | None:
    """Sign, digits and suffix."""
    found = _WRITTEN.fullmatch(unicodedata.normalize("NFKC", cell[:100]).translate(_SIGNS).removeprefix("'"))
    if not found or len(cell) > 100 or not re.search("[0-9]", found[4]):
        return None
    suffix = found[6] or ""
    if (found[1] == "(") != (found[5] == ")"):
        return None
    negative = found[1] in ("(", "-") or "-" in (found[3], found[5])
    return "-" if negative else "", found[4].strip(), suffix or found[2]


def is_number(cell: str) -> bool:
    parts = _parts(cell)
    if parts is None or re.search(r"(?<!m)\d", parts[2]):  # a date or a time, rather than a unit
        return False
    return any(_value(parts[1], mark) is not None for mark in ".,")


def is_blank(cell: str) -> bool:
    return _BLANK.fullmatch(cell) is not None


def _value(digits: str, decimal: str) -> float | None:
    group = "," if decimal == "." else "."
    grouped = rf"[1-9][0-9]{{0,2}}(?:[{group}' ][0-9]{{3}})+"
    if not re.fullmatch(rf"(?:{grouped}|[0-9]*)(?:[{decimal}][0-9]*)?(?:[eE][+-]?[0-9]+)?", digits):
        return None
    try:
        return float(re.sub(f"[{group}' ]", "", digits).replace(decimal, "."))
    except ValueError:
        return None


def decimal_mark(columns: Iterable[pa.Array]) -> str | None:
    """The mark that the cells show to be decimal, as 0,5 or 1.234,5 do and 1,234 does not. None for neither or both."""
    shown = set()
    for column in columns:
        cells = pc.unique(column)
        for mark in ".,":
            has_it = pc.match_substring_regex(cells, rf"^[^0-9]*[0-9.,' \pZ]*[{mark}][0-9]+([eE][+-]?[0-9]+)?[^0-9]*$")
            grouping = pc.match_substring_regex(cells, rf"^[^0-9.,]*[1-9][0-9]{{0,2}}([{mark}][0-9]{{3}})+[^0-9]*$")
            if pc.any(pc.and_not(has_it, grouping)).as_py():
                shown.add(mark)
    return shown.pop() if len(shown) == 1 else None


def parse_column(cells: pa.Array, others: Iterable[pa.Array], separator: str | None, given: str | None) -> Numbers:
    """The decimal mark is the one given, else the one that the column shows, else the one that its neighbours show."""
    own = decimal_mark([cells])
    if separator is None:
        # A workbook's numbers arrive with a point whatever its language, which says nothing about those typed as text.
        return parse_numbers(cells, given or ("," if own == "," else None), lone_point=own != ",")
    mark = given or own or decimal_mark(others)
    return parse_numbers(cells, mark, lone_point=mark is None and separator == ",")


def parse_numbers(cells: pa.Array, decimal: str | None, lone_point: bool = False) -> Numbers:
    """Reads each cell in the one way that it can be read.

    `decimal` settles those with two readings, except that with `lone_point` 1.234 is always a little over one.
    """
    codes, texts = distinct(cells)
    values = np.full(len(texts), np.nan)
    unreadable, ambiguous = np.zeros(len(texts), bool), np.zeros(len(texts), bool)
    suffixes = np.full(len(texts), "", object)
    pointed = pc.replace_substring(texts, ",", ".")
    either = mask(pc.match_substring_regex(texts, f"^{_EITHER}$"))
    settled = mask(pc.match_substring(texts, decimal)) if decimal else np.zeros(len(texts), bool)
    settled = settled | (lone_point & mask(pc.match_substring(texts, ".")))
    simple = mask(pc.match_substring_regex(pointed, _PLAIN)) & (~either | settled)
    values[simple] = pointed.filter(simple).cast(pa.float64()).to_numpy()
    for at, cell in zip(np.flatnonzero(~simple), texts.filter(~simple).to_pylist(), strict=True):
        parts = _parts(cell)
        if parts is None:
            unreadable[at] = not is_blank(cell)
            continue
        sign, digits, suffixes[at] = parts
        readings = {mark: value for mark in ".," if (value := _value(digits, mark)) is not None}
        mark = "." if lone_point and "." in digits else decimal or ""
        if len(set(readings.values())) == 1 or mark in readings:
            value = readings.get(mark, next(iter(readings.values())))
            values[at] = -value if sign else value
        else:
            ambiguous[at], unreadable[at] = bool(readings), not readings
    unreadable |= np.isinf(values)
    values[unreadable] = np.nan
    return Numbers(values[codes], unreadable[codes], ambiguous[codes], suffixes[codes])
