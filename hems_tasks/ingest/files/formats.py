"""Telling a file's format by its content, and getting the tables out of it."""

import re
from collections.abc import Iterator
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from hems_tasks.errors import HemsError
from hems_tasks.ingest.files import archives, grid, limits, open_meteo, workbooks
from hems_tasks.ingest.files.header import Column, NoTable, Table, find_table, listed
from hems_tasks.ingest.files.members import Origin
from hems_tasks.ingest.files.reading import Job, setting
from hems_tasks.ingest.files.text import decode, naming, refuse_markup_table
from hems_tasks.ingest.files.understand import understand

PARQUET = b"PAR1"
_SEPARATOR_NAMES = {",": "commas", ";": "semicolons", "\t": "tabs"}


def tables(job: Job, data: bytes, origin: Origin, packed: bool = False) -> Iterator[pd.DataFrame]:
    """The file's readings in the layout: one table, or one for each file of an archive."""
    if workbooks.is_workbook(data):
        yield _workbook(job, data, origin)
    elif archives.is_zip(data) or archives.is_gzip(data):
        if packed:
            raise HemsError("it is an archive within an archive; unpack the outer one")
        yield from _unpacked(job, data, origin)
    elif data.startswith(PARQUET):
        job.reading.note("parquet")
        yield understand(job, parquet_table(data), origin)
    elif data.startswith(b"%PDF"):
        raise HemsError("it is a PDF; download the readings as CSV or Excel")
    else:
        yield _text(job, data, origin)


def _unpacked(job: Job, data: bytes, origin: Origin) -> Iterator[pd.DataFrame]:
    if archives.is_gzip(data):
        yield from tables(job, archives.gunzip(data), Origin(origin.path.with_suffix(""), origin.folder), packed=True)
        return
    files = archives.unzip(data)
    several_folders = len({PurePath(name).parent for name, _ in files}) > 1
    for name, content in files:
        folder = origin.folder or (PurePath(name).parent.name if several_folders else None)
        with naming(name):
            yield from tables(job, content, Origin(PurePath(name), folder), packed=True)


def _workbook(job: Job, data: bytes, origin: Origin) -> pd.DataFrame:
    found, refusal = {}, NoTable("the workbook has no visible sheet")
    for name, sheet in reversed(workbooks.sheets(data, job.source.sheet).items()):
        try:
            with naming(f"sheet {name!r}"):
                table = find_table(sheet, job.named("time"))
        except NoTable as error:
            refusal = error
        else:
            found[name] = table
    # A cover sheet has a date or two as well.
    names = [name for name in reversed(found) if len(found[name].lines) > 3] or list(reversed(found))
    if not names:
        raise refusal
    job.reading.note(f"a workbook, read from {listed(names)}")
    if len(names) == 1:
        return understand(job, found[names[0]], origin)
    fix = setting("sheet", names[0])
    try:
        parts = [understand(job, found[name], origin) for name in names]
    except HemsError as error:
        raise HemsError(
            f"of its sheets {listed(names)}, one cannot be read: {error}. To read only one, {fix}"
        ) from None
    joined = pd.concat(parts, ignore_index=True)
    keys = [name for name in joined if name not in (*job.layout.values, "minutes")]
    if joined.groupby(keys, dropna=False).nunique().gt(1).any(axis=None):
        raise HemsError(f"its sheets {listed(names)} give different values for the same times; {fix}")
    return joined.groupby(keys, dropna=False, as_index=False).last()


def _text(job: Job, data: bytes, origin: Origin) -> pd.DataFrame:
    text, guess = decode(data, job.source.encoding, setting("encoding", "cp1251"))
    if guess:
        job.reading.warn(f"it is not UTF-8 and was read as {guess}; if that is wrong, {setting('encoding', 'cp1250')}")
    refuse_markup_table(text)
    if re.match(r"\s*<[?!\w]", text):
        from hems_tasks.ingest.files.entsoe import parse_entsoe

        return parse_entsoe(job.kind, data, job.reading.note)
    if re.match(r"\s*(\{|\[\s*[{\[\]])", text):
        reply = open_meteo.load_json(data)
        return _weather(job, reply) if open_meteo.is_open_meteo(reply) else understand(job, _records(reply), origin)
    cells = grid.unwrapped(grid.from_text(text))
    table = find_table(cells, job.named("time"))
    job.reading.note(f"text with {_SEPARATOR_NAMES.get(cells.separator or '', cells.separator)} between cells")
    if table.titles:
        job.reading.note(f"title rows above the header: {len(table.titles)}")
    if "utc_offset_seconds" in table.titled():
        return _weather(job, _as_reply(table))
    return understand(job, table, origin)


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


def _records(document: Any) -> Table:
    """JSON that is a list of flat objects, or has one such list at its top."""
    lists = [document] if isinstance(document, list) else [v for v in document.values() if isinstance(v, list) and v]
    if len(lists) != 1 or not lists[0] or not all(isinstance(record, dict) for record in lists[0]):
        raise HemsError("its JSON is neither an Open-Meteo reply nor a list of readings")
    names = list(dict.fromkeys(name for record in lists[0] for name in record))
    limits.check_count("cells", len(names) * len(lists[0]), limits.CELLS)
    columns = [Column(name, pa.array([workbooks.cell_text(row.get(name)) for row in lists[0]])) for name in names]
    return Table(columns, np.arange(1, len(lists[0]) + 1))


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
        columns = [Column(name, _as_text(cells)) for name, cells in flat]
    except (pa.ArrowException, OSError) as error:
        raise HemsError(f"it is damaged parquet, or cut short ({error})") from None
    return Table(columns, np.arange(1, len(typed) + 1))


def _as_text(cells: pa.ChunkedArray) -> pa.Array:
    return pc.utf8_trim_whitespace(cells.cast(pa.string()).fill_null("")).combine_chunks()
