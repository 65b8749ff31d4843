"""Wide tables made long, and the rows that are not readings taken out."""

import re
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hems_tasks.errors import HemsError
from hems_tasks.ingest.files import vocabulary as words
from hems_tasks.ingest.files._advice import NoReadings
from hems_tasks.ingest.files.grid import distinct, filled, mask
from hems_tasks.ingest.files.header import Column, Table, listed
from hems_tasks.ingest.files.numbers import is_number
from hems_tasks.ingest.files.reading import Job
from hems_tasks.ingest.files.time_columns import TimeColumns
from hems_tasks.ingest.files.units import unit_in
from hems_tasks.layout import Array

SLOT = re.compile(
    r"(\d\d?[:h]\d\d(?::\d\d)?(?: ?[-\u2013] ?\d\d?[:h]\d\d(?::\d\d)?)?|\d\d? ?- ?\d\d?)[ab*]?", re.IGNORECASE
)
NUMBERED_SLOT = re.compile(r"(?:h|he|hour|hora|ora|uur|stunde|q|p)? ?(\d{1,3})", re.IGNORECASE)
SLOTS_A_DAY = 20
_DEVICE_AND_UNIT = re.compile(r"(.+?)[ _(\[]+(k?wh?)[)\]]?", re.IGNORECASE)
_MEMBER = re.compile(
    r"(?<![^\W_])((?:home|house|household|meter|site|device|woning|haus)[ _-]?\d+"
    r"|[a-z]{1,12}[_-]?\d{2,}[a-z\d]*|\d{4,}[a-z\d]*)(?![^\W_])",
    re.IGNORECASE,
)


def lengthen_days(job: Job, table: Table) -> Table:
    """A row per day with a column per time of day becomes a row per reading."""
    for pattern, header in ((SLOT, "clock time"), (NUMBERED_SLOT, "period")):
        slots = {column: found[1] for column in table.columns if (found := pattern.fullmatch(column.header))}
        if len(slots) >= SLOTS_A_DAY and not any(re.search(r"[1-9]\d?:\d\d", c) for c in _others(table, slots)):
            job.reading.note("each row is a day, with a column for each time of day")
            return _melted(table, header, list(slots.values()), {"value": list(slots)})
    return table


def _others(table: Table, slots: dict[Column, str]) -> list[str]:
    return [cell for column in table.columns if column not in slots for cell in column.sample()]


def lengthen_members(job: Job, table: Table, times: TimeColumns) -> Table:
    """A column per home or device becomes a row per reading."""
    member = job.layout.member
    starred = [name for name in job.layout.values if job.named(name) == ["*"]]
    if not member or table.find(member) or (job.source.columns.keys() - {"time", "end"} and not starred):
        return table
    numeric = [c for c in table.columns if c not in times.used and all(map(is_number, c.sample(5)[:1]))]
    if starred:
        names = [column.header for column in numeric]
        job.reading.note(f"each column is one {member}: {listed(names)}")
        return _melted(table, member, names, {"*": numeric})
    named = [(column, *found) for column in numeric if (found := _member_and_rest(job, column))]
    names = list(dict.fromkeys(name for _, name, _ in named))
    if (
        len(names) < (1 if job.submeters else 2)
        or len(named) < len([column for column in numeric if column.sample(5)]) - 1
    ):
        return table
    blank = Column("", pa.repeat("", len(table.lines)))
    cells = {(name, rest): column for column, name, rest in named}
    if len(cells) < len(named):
        return table
    rests = dict.fromkeys(rest for _, _, rest in named)
    if job.submeters and len(rests) > 1:
        raise HemsError(f"its columns mix {listed(list(rests))}; give them one unit, or a file for each unit")
    job.reading.note(f"the headers name each {member}: {listed(names)}")
    values = {rest: [cells.get((name, rest), blank) for name in names] for rest in rests}
    return _melted(table, member, names, values, list(cells.values()))


def _member_and_rest(job: Job, column: Column) -> tuple[str, str] | None:
    if job.submeters and (found := _DEVICE_AND_UNIT.fullmatch(column.header)) and found[1].lower() != "power":
        return found[1], f"{'energy' if found[2][-1] in 'hH' else 'power'} ({found[2].lower()})"
    for text in (column.header, column.described):
        found = _MEMBER.search(text)
        if found and not words.role(job.kind, re.sub(r"\d", " ", found[1]))[0] and not unit_in(found[1]):
            rest = f"{text[: found.start()]} {text[found.end() :]}".strip(" _-:.")
            return found[1], rest or column.extra or "value"
    return None


def _melted(
    table: Table, header: str, labels: list[str], values: dict[str, list[Column]], gone: list[Column] | None = None
) -> Table:
    rows, width = len(table.lines), len(labels)
    melted = set(gone or (column for columns in values.values() for column in columns))
    kept = replace(table, columns=[column for column in table.columns if column not in melted])
    long = kept.rows(np.repeat(np.arange(rows), width))
    by_row = np.arange(rows * width).reshape(width, rows).T.ravel()
    added = [Column(header, pa.array(labels).take(np.tile(np.arange(width), rows)))]
    added += [Column(name, pa.concat_arrays([c.cells for c in group]).take(by_row)) for name, group in values.items()]
    return replace(long, columns=long.columns + added)


def wanted_rows(job: Job, table: Table, times: TimeColumns) -> Array:
    """Leaves out totals, footers, repeated headers, second auctions and what `where` excludes."""
    stamps = times.main.columns[-1]
    keep = mask(pc.match_substring_regex(stamps.cells, r"\d")) & mask(pc.not_equal(stamps.cells, stamps.header))
    keep &= ~mask(pc.match_substring_regex(stamps.cells, r"^(#|//|\pL{4,}[\pL ]*:)"))
    if len(times.main.columns) > 1:  # a row of totals may sum the hours' numbers too
        codes, texts = distinct(times.main.columns[0].cells)
        keep &= ~np.array([words.TOTAL_ROW.are(text) for text in texts.to_pylist()])[codes]
    last = len(keep) - 1 - int(keep[::-1].argmax())
    others = np.flatnonzero(~keep)
    digits = np.zeros(len(others), bool)
    total = np.zeros(len(others), bool)
    for column in table.columns if len(others) else ():
        codes, texts = distinct(column.cells.take(others))
        digits |= np.array([is_number(text) and text != column.header for text in texts.to_pylist()])[codes]
        total |= np.array([words.TOTAL_ROW.within(text) and text != column.header for text in texts.to_pylist()])[codes]
    # Amid the readings, a row with numbers and no time is a fault that reading its stamp will report.
    keep[others[digits & ~total & (others < last)]] = True
    if not keep.all():
        skipped = table.lines[~keep]
        say = job.reading.warn if (digits & ~total & (others > last)).any() else job.reading.note
        say(f"left out {len(np.unique(skipped))} lines without a time, the first being line {skipped[0]}")
    for header, value in job.source.where.items():
        keep &= _equal(table.require(header), value, keep)
    for column in table.columns:
        if job.kind == "day_ahead_prices" and words.SEQUENCE.are(column.header):
            later = keep & mask(pc.match_substring_regex(column.cells, r"[2-9]")) & (not job.source.where)
            keep &= ~later
            if later.any():
                job.reading.note("left out the rows of other auctions than the coupled one (sequence 1)")
    if not keep.any():
        raise NoReadings("it has no rows to read")
    return keep


def _equal(column: Column, value: str, among: Array) -> Array:
    codes, texts = distinct(column.cells)
    same = np.array([text.casefold() == value.strip().casefold() for text in texts.to_pylist()])[codes]
    if not same.any():
        found = pc.unique(column.cells.filter(among & filled(column.cells))).to_pylist()
        raise NoReadings(f"no row has {value!r} under {column.header!r}, only {listed(found)}")
    return same
