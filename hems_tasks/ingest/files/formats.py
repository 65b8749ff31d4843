"""Telling a file's format by its content, and getting the tables out of it."""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from hems_tasks.errors import HemsError
from hems_tasks.ingest.files import archives, grid, limits, open_meteo, workbooks
from hems_tasks.ingest.files._advice import NoReadings
from hems_tasks.ingest.files._parts import Part, are_one_home, read_parts
from hems_tasks.ingest.files._shapes import blocks, json_series
from hems_tasks.ingest.files._shapes.green_button import green_button_quantities, is_green_button
from hems_tasks.ingest.files._shapes.metered import Quantity, metered_tables
from hems_tasks.ingest.files._shapes.mscons import is_edifact, mscons_quantities
from hems_tasks.ingest.files._shapes.xml_tree import parse_xml
from hems_tasks.ingest.files.header import Column, NoTable, Table, listed
from hems_tasks.ingest.files.members import Origin
from hems_tasks.ingest.files.numbers import decimal_mark, is_number
from hems_tasks.ingest.files.reading import Job
from hems_tasks.ingest.files.text import decode, naming, refuse_markup_table
from hems_tasks.ingest.files.understand import understand

PARQUET = b"PAR1"
_SEPARATOR_NAMES = {",": "commas", ";": "semicolons", "\t": "tabs"}


def tables(job: Job, data: bytes, origin: Origin, packed: bool = False) -> Iterator[pd.DataFrame]:
    """The file's readings in the layout."""
    yield _file(data, packed, job, origin)


def _file(data: bytes, packed: bool, job: Job, origin: Origin) -> pd.DataFrame:
    if workbooks.is_workbook(data):
        return _workbook(job, data, origin)
    if archives.is_zip(data) or archives.is_gzip(data):
        if packed:
            raise HemsError("it is an archive within an archive; unpack the outer one")
        return _unpacked(job, data, origin)
    if data.startswith(PARQUET):
        job.reading.note("parquet")
        return understand(job, _asked_rows(job, parquet_table(data)), origin)
    if data.startswith(b"%PDF"):
        raise NoReadings("it is a PDF; download the readings as CSV or Excel")
    return _text(job, data, origin)


def _asked_rows(job: Job, table: Table) -> Table:
    first, last = blocks.asked_lines(job)
    return table.rows((table.lines >= first) & (table.lines <= last)) if job.source.rows else table


def _unpacked(job: Job, data: bytes, origin: Origin) -> pd.DataFrame:
    if archives.is_gzip(data):
        return _file(archives.gunzip(data), True, job, Origin(origin.path.with_suffix(""), origin.folder))
    asked = job.source.member or []
    files = archives.unzip(data, [asked] if isinstance(asked, str) else asked)
    # Choosing members must not change which home they belong to.
    everything = archives.unzip(data) if asked else files
    several_folders = len({PurePath(name).parent for name, _ in everything}) > 1
    one_home = job.kind == "meters" and are_one_home([name for name, _ in everything])

    def read(name: str, content: bytes, job: Job, _: Origin) -> pd.DataFrame:
        folder = origin.folder or (PurePath(name).parent.name if several_folders else None)
        return _file(content, True, job, Origin(origin.path if one_home else PurePath(name), folder))

    if len(files) == 1:
        with naming(files[0][0]):
            return read(*files[0], job, origin)
    parts = [Part(name, partial(read, name, content), {"member": name}, len(content)) for name, content in files]
    return read_parts(job, parts, origin, successive=True)


def _workbook(job: Job, data: bytes, origin: Origin) -> pd.DataFrame:
    found, refusal = {}, NoTable("the workbook has no visible sheet")
    for name, sheet in reversed(workbooks.sheets(data, job.source.sheet).items()):
        try:
            with naming(f"sheet {name!r}"):
                found[name] = blocks.asked_tables(job, partial(_lines_of_sheet, sheet))
        except NoTable as error:
            refusal = error
    sizes = {name: sum(len(table.lines) for table in found[name]) for name in reversed(found)}
    # A cover sheet has a date or two as well.
    names = [name for name, size in sizes.items() if size > 3] or list(sizes)
    if not names:
        raise refusal
    job.reading.note(f"a workbook, read from {listed(names)}")
    parts = [Part(f"sheet {name!r}", partial(_stacked, found[name]), {"sheet": name}, sizes[name]) for name in names]
    return read_parts(job, parts, origin)


def _lines_of_sheet(sheet: grid.Grid, first: int, last: int) -> grid.Grid:
    start, stop = np.searchsorted(sheet.lines, [first, last + 1])
    return sheet.rows(start, stop)


def _lines_of_text(text: str, first: int, last: int) -> grid.Grid:
    if first > 1 or last <= text.count("\n"):
        lines = text.split("\n")
        text = "\n" * min(first - 1, len(lines)) + "\n".join(lines[first - 1 : last])
    return grid.unwrapped(grid.from_text(text))


def _stacked(found: list[Table], job: Job, origin: Origin) -> pd.DataFrame:
    job = _with_decimal_mark(job, found) if len(found) > 1 else job
    spans = [f"{table.lines[0]}-{table.lines[-1]}" for table in found]
    parts = [
        Part(f"lines {span}", partial(_side_by_side, table), {"rows": span}, len(table.lines))
        for span, table in zip(spans, found, strict=True)
    ]
    return read_parts(job, parts, origin)


def _with_decimal_mark(job: Job, found: list[Table]) -> Job:
    """A few totals such as 11,567 do not show their decimal mark, but the other tables in the same text do."""
    if job.source.decimal or not found[0].separator:
        return job
    cells = [cell for table in found[:20] for column in table.columns[:50] for cell in column.sample()]
    mark = decimal_mark([pa.array(filter(is_number, cells), pa.string())])
    return replace(job, source=job.source.model_copy(update={"decimal": mark}))


def _side_by_side(table: Table, job: Job, origin: Origin) -> pd.DataFrame:
    found = blocks.side_by_side(job, table)
    job = _with_decimal_mark(job, [table]) if len(found) > 1 else job
    parts = [
        Part(f"the table from column {own.columns[0].position}", partial(_table, own, None), remedy, len(own.lines))
        for own, remedy in found
    ]
    return read_parts(job, parts, origin)


def _table(table: Table, counter: bool | None, job: Job, origin: Origin) -> pd.DataFrame:
    """`counter` is what the format says of that setting."""
    if counter is not None and job.source.counter is None:
        job = replace(job, source=job.source.model_copy(update={"counter": counter}))
    return understand(job, table, origin)


def _text(job: Job, data: bytes, origin: Origin) -> pd.DataFrame:
    text, guess = decode(data, job.source.encoding)
    if is_edifact(text):
        return _metered(job, "an EDIFACT message", partial(mscons_quantities, job, text), origin)
    if guess:
        job.reading.warn(f"it is not UTF-8 and was read as {guess}, so accented letters may be wrong")
    refuse_markup_table(text)
    if re.match(r"\s*<[?!\w]", text):
        return _xml(job, data, origin)
    if found_json := re.match(r"((?:\s*(?://|#).*\n){0,20})\s*(\{|\[\s*[{\[\]])", text):
        return _json(job, json_series.load(text[found_json.end(1) :]), origin)
    found = blocks.asked_tables(job, partial(_lines_of_text, text))
    if separator := found[0].separator:
        job.reading.note(f"text with {_SEPARATOR_NAMES.get(separator, separator)} between cells")
    if found[0].titles:
        job.reading.note(f"title rows above the header: {len(found[0].titles)}")
    if "utc_offset_seconds" in found[0].titled():
        return _weather(job, _as_reply(found[0]))
    return _stacked(found, job, origin)


def _xml(job: Job, data: bytes, origin: Origin) -> pd.DataFrame:
    from hems_tasks.ingest.files.entsoe import parse_entsoe

    if job.kind.endswith("prices") and b"IntervalReading" not in data:
        return parse_entsoe(job.kind, data, job.reading.note)
    root = parse_xml(data)
    if is_green_button(root):
        return _metered(job, "a Green Button file", partial(green_button_quantities, job, root), origin)
    raise NoReadings(f"it is XML of <{root.tag[:80]}>; of XML, hems reads Green Button meters and ENTSO-E prices")


def _metered(job: Job, what: str, quantities: Callable[[], list[Quantity]], origin: Origin) -> pd.DataFrame:
    if job.kind != "meters":
        raise NoReadings(f"it is {what}, which hems reads only as meters")
    found = metered_tables(quantities())
    parts = [
        Part(name, partial(_table, table, counter), {}, len(table.lines)) for name, (table, counter) in found.items()
    ]
    return read_parts(job, parts, origin)


def _json(job: Job, document: Any, origin: Origin) -> pd.DataFrame:
    first = document[0] if isinstance(document, list) and document else document
    if open_meteo.is_open_meteo(document) and not job.source.json_path:
        hours = first.get("hourly", first.get("minutely_15"))
        if "utc_offset_seconds" in first or first.get("error") or (job.kind == "weather" and isinstance(hours, dict)):
            return _weather(job, document)
    found = json_series.series_tables(document, job.source.json_path)
    job.reading.note(f"JSON, with series at {listed(list(found))}")
    longest = max(len(table.lines) for table in found.values())
    parts = []
    for path, table in found.items():
        size = len(table.lines)
        read = partial(_table, _asked_rows(job, table), None)
        parts.append(Part(f"the series at {path}", read, {"json_path": path}, size, optional=4 * size <= longest))
    return read_parts(job, parts, origin)


def _weather(job: Job, reply: Any) -> pd.DataFrame:
    if job.kind != "weather":
        raise HemsError(f"it is weather from Open-Meteo, not {job.kind}")
    return open_meteo.weather_table(reply, job.reading.note)


def _as_reply(table: Table) -> dict[str, Any]:
    """Open-Meteo's CSV holds what its JSON does, with each unit in brackets. Daily values may follow the hours."""
    times = table.columns[0].cells.to_pylist()
    count = times.index("time") if "time" in times else len(times)
    series, units = {}, {}
    for column in table.columns:
        name, _, unit = column.header.removesuffix(")").partition(" (")
        series[name], units[name] = [cell or None for cell in column.cells[:count].to_pylist()], unit or "undefined"
    return {"utc_offset_seconds": table.titled()["utc_offset_seconds"], "hourly": series, "hourly_units": units}


def parquet_table(data: bytes) -> Table:
    """Rows are numbered from 1."""
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(pa.BufferReader(data))
        about = file.metadata
        limits.check_count("cells outside the plain layout", about.num_rows * about.num_columns, limits.CELLS)
        unpacked = sum(about.row_group(at).total_byte_size for at in range(about.num_row_groups))
        limits.check_bytes("its unpacked size", unpacked, limits.FILE_BYTES)
        typed = file.read()
        flat = [(f.name, cells) for f, cells in zip(typed.schema, typed.columns, strict=True) if not f.type.num_fields]
        columns = [Column(name, _as_text(cells), "", at) for at, (name, cells) in enumerate(flat, 1)]
    except (pa.ArrowException, OSError) as error:
        raise HemsError(f"it is damaged parquet, or cut short ({error})") from None
    return Table(columns, np.arange(1, len(typed) + 1))


def _as_text(cells: pa.ChunkedArray) -> pa.Array:
    return pc.utf8_trim_whitespace(cells.cast(pa.string()).fill_null("")).combine_chunks()
