"""Which columns say when a reading was taken."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hems_tasks.ingest.files import vocabulary as words
from hems_tasks.ingest.files._advice import NoReadings
from hems_tasks.ingest.files.grid import distinct
from hems_tasks.ingest.files.header import Column, Table
from hems_tasks.ingest.files.reading import Job
from hems_tasks.ingest.files.stamps import counted_stamp, day_number, is_date, spell_out, split_range
from hems_tasks.ingest.files.units import unit_in
from hems_tasks.ingest.files.zones import stated_zone


@dataclass(frozen=True)
class Stamps:
    """One or two columns that together give a time."""

    columns: tuple[Column, ...]
    cells: pa.Array
    form: str
    """stamp, date, clock or ordinal."""
    edge: str | None
    """start or end, where the file says which."""
    ordinals: pa.Array | None = None
    """The number of the hour or period within the day, if `cells` are only dates."""

    @property
    def header(self) -> str:
        return " + ".join(column.header for column in self.columns)


@dataclass(frozen=True)
class TimeColumns:
    main: Stamps
    end: Stamps | None
    issued: Stamps | None
    used: frozenset[Column]
    """Every column that holds times, whether it is needed or not."""


def time_columns(job: Job, table: Table) -> TimeColumns:
    given = {role: [table.require(name) for name in job.named(role)] for role in ("time", "end", "issued_at")}
    forced = {column for columns in given.values() for column in columns}
    found = [stamps for column in table.columns for stamps in _stamps(job, column, column in forced)]
    used = frozenset(stamps.columns[0] for stamps in found)

    def among(columns: list[Column]) -> list[Stamps]:
        return _joined([stamps for stamps in found if stamps.columns[0] in columns])

    issue_columns = given["issued_at"] or [
        c for c in table.columns if words.ISSUED.within(c.header) and c not in forced
    ]
    rest = given["time"] or [column for column in table.columns if column not in (*issue_columns, *given["end"])]
    options = among(rest)
    if not options:
        counted = [c for c in table.columns if (cells := c.sample()) and all(counted_stamp(x) != x for x in cells)]
        raise NoReadings("no column holds dates", [{"columns": {"time": table.reference(c)}} for c in counted])
    if not given["time"] and (plain := [s for s in options if words.squeeze(s.header) == "time" and s.edge is None]):
        options = plain
    # A column that repeats the export's date or period on every row is not the readings' time.
    variety = [len(pc.unique(stamps.cells)) * (99 if stamps.ordinals is not None else 1) for stamps in options]
    options = [stamps for stamps, count in zip(options, variety, strict=True) if count > max(variety) / 2]
    options.sort(key=lambda s: (s.edge == "end", s.form == "date", not _is_zoned(s), s.edge is None))
    ends = [replace(s, edge="end") for s in among(given["end"])] or [s for s in options[1:] if s.edge == "end"]
    issued = among(issue_columns) if job.layout.issued else []
    end = ends[0] if ends and options[0].edge != "end" else None
    return TimeColumns(options[0], end, issued[0] if issued else None, used)


def _is_zoned(stamps: Stamps) -> bool:
    return bool(np.isfinite(spell_out(stamps.cells[:5]).offset_s).any() or stated_zone(stamps.header))


def _stamps(job: Job, column: Column, forced: bool) -> list[Stamps]:
    """What a column tells about time: nothing, one thing, or the start and end of a range."""
    if unit_in(column.header) and not forced:
        return []
    cells, sample = column.cells, column.sample()
    timely = (
        forced or words.TIME.within(column.header) or words.HOUR.are(column.header) or words.PERIOD.are(column.header)
    )
    if not sample or (not timely and re.fullmatch(r"[-+]?[\d.,]*", sample[0]) and not is_date(sample[0])):
        return []
    if all(re.fullmatch(r"\d{1,3}(\.0)?", cell) for cell in sample):
        counts = forced or words.HOUR.within(column.header) or words.PERIOD.within(column.header)
        return [Stamps((column,), cells, "ordinal", None)] if counts and len(set(sample)) > 1 else []
    if timely and counted_stamp(sample[0]) != sample[0]:
        job.reading.note(f"{column.header!r} counts time as a spreadsheet or Unix does")
        codes, texts = distinct(cells)
        cells = pa.array([counted_stamp(text) for text in texts.to_pylist()]).take(codes)
    if _are_dotted_times(sample):
        cells = pc.replace_substring(cells, ".", ":")
    edge = _edge(column.header) or _edge(column.extra)
    halves = split_range(cells)
    parts = [(cells, edge)] if halves is None else zip(halves, ("start", "end"), strict=True)
    if timely:
        parts = [(_with_colon(part), edge) for part, edge in parts]
    return [Stamps((column,), part, form, edge) for part, edge in parts if (form := _form(Column("", part).sample()))]


def _are_dotted_times(sample: list[str]) -> bool:
    """13.15.00 is a time of day and 03.02.25 a date, which only the column as a whole can show."""
    dotted = [cell for cell in sample if re.fullmatch(r"\d\d?\.\d\d\.\d\dZ?", cell)]
    times = sum(cell.endswith("Z") or np.isnan(day_number(cell, "dmy")) for cell in dotted)
    return len(dotted) > len(sample) / 2 and times > len(dotted) / 2


def _with_colon(cells: pa.Array) -> pa.Array:
    """13 and 13.15 are times of day under a header that speaks of time."""
    cells = pc.replace_substring_regex(cells, r"^(\d\d?)h?$", r"\1:00")
    return pc.replace_substring_regex(cells, r"^(\d\d?)\.(\d\d)$", r"\1:\2")


def _edge(header: str) -> str | None:
    start, end = words.START.within(header), words.END.within(header)
    return None if start == end else "start" if start else "end"


def _form(sample: list[str]) -> str | None:
    spelled = spell_out(pa.array(sample, pa.string()))
    dates = np.array([is_date(date) for date in spelled.dates], bool)[spelled.date_codes]
    bare = np.array([not date for date in spelled.dates], bool)[spelled.date_codes]
    if dates.sum() >= max(1, len(sample) / 2):
        return "stamp" if spelled.clock_s[dates].any() else "date"
    return "clock" if (bare & np.isfinite(spelled.clock_s)).sum() >= max(1, len(sample) / 2) else None


def _carried_down(dates: pa.Array) -> pa.Array:
    """A date that is written once for all of its day's rows, as in merged cells."""
    return pc.fill_null_forward(pc.if_else(pc.equal(dates, ""), None, dates)).fill_null("")


def _joined(found: list[Stamps]) -> list[Stamps]:
    """Whole stamps, with each time of day joined to its date."""
    whole = [stamps for stamps in found if stamps.form == "stamp"]
    dates = [stamps for stamps in found if stamps.form == "date"]
    clocks = [stamps for stamps in found if stamps.form == "clock"]
    for clock in clocks:
        date = next((date for date in dates if date.edge == clock.edge), dates[0] if dates else None)
        if date:
            day = pc.replace_substring_regex(_carried_down(date.cells), r"[T ]+0?0:00.*", "")
            cells = pc.utf8_trim_whitespace(pc.binary_join_element_wise(day, clock.cells, " "))
            whole.append(Stamps(date.columns + clock.columns, cells, "stamp", clock.edge or date.edge))
        elif whole and clock.edge == "end":
            whole.append(clock)
    ordinal = next((stamps for stamps in found if stamps.form == "ordinal"), None)
    if not whole and dates and ordinal:
        return [Stamps(dates[0].columns + ordinal.columns, _carried_down(dates[0].cells), "stamp", None, ordinal.cells)]
    return whole if clocks and whole else whole + dates
