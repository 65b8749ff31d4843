"""Plain-layout files of any length and row order, in bounded memory.

A first pass over members and times finds each reading's length and any repeats; a second hands out the rows.
"""

import codecs
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from hems_tasks.errors import HemsError
from hems_tasks.ingest.files import limits
from hems_tasks.ingest.files._checks.physical import Places, physical, without_marks
from hems_tasks.ingest.files.header import listed
from hems_tasks.ingest.files.members import clean_id
from hems_tasks.ingest.files.reading import Job
from hems_tasks.ingest.files.steps import Spacing, pack
from hems_tasks.ingest.files.vocabulary import END, squeeze
from hems_tasks.layout import Array

_BATCH_ROWS = 1_000_000
_KEYS_AT_ONCE = 64_000_000
_LARGE_CSV_BYTES = 32 * limits.MB
"""Smaller files take the slower way, which forgives more."""
_SETTINGS_THAT_APPLY = ("columns", "where", "unit", "counter", "label", "home_id", "rows")


class Irregular(HemsError):
    """The file has the plain layout's header, but cells that only the slower way can read or explain."""


@dataclass(frozen=True)
class PlainFile:
    headers: dict[str, str]
    """The file's spelling of each of the layout's columns that it has."""
    rows: int
    """At least as many as there are."""
    read: Callable[[list[str]], Iterator[pa.RecordBatch]]
    others: tuple[str, ...] = ()
    """Its other headers."""

    def batches(self, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        headers = [self.headers[name] for name in columns]
        try:
            yield from (batch.select(headers).rename_columns(columns) for batch in self.read(headers))
        except pa.ArrowException as error:
            raise Irregular(f"a file this large must be exactly in the plain layout: {error}") from None


def plain_file(job: Job, path: Path) -> PlainFile | None:
    """The file, if it can be streamed."""
    if job.layout.issued or not path.is_file() or any(getattr(job.source, key) for key in _SETTINGS_THAT_APPLY):
        return None
    size = path.stat().st_size
    limits.check_bytes("its size", size, limits.STREAMED_BYTES)
    with path.open("rb") as file:
        first_line = file.readline(4096)
    if first_line.startswith(b"PAR1"):
        return _parquet(job, path)
    return _csv(job, path, first_line) if size > _LARGE_CSV_BYTES else None


def _headers(job: Job, names: list[str]) -> dict[str, str] | None:
    keys = ["time", *filter(None, [job.layout.member])]
    spelled = {squeeze(name): name for name in names}
    headers = {name: spelled[squeeze(name)] for name in (*keys, *job.layout.values) if squeeze(name) in spelled}
    complete = headers.keys() > set(keys) and len(spelled) == len(names)
    return headers if complete else None


def _parquet(job: Job, path: Path) -> PlainFile | None:
    import pyarrow.parquet as pq

    try:
        schema, rows = pq.read_schema(path), pq.read_metadata(path).num_rows
    except (pa.ArrowException, OSError) as error:
        raise HemsError(f"it is damaged parquet, or cut short ({error})") from None
    headers = _headers(job, schema.names)
    if not headers or not rows or not getattr(schema.field(headers["time"]).type, "tz", None):
        return None
    kinds = [schema.field(headers[name]).type for name in job.layout.values if name in headers]
    if not all(pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_null(kind) for kind in kinds):
        return None
    coded = [headers[job.layout.member]] if job.layout.member else None

    def read(columns: list[str]) -> Iterator[pa.RecordBatch]:
        with pq.ParquetFile(path, read_dictionary=coded, pre_buffer=False, buffer_size=limits.MB) as file:
            yield from file.iter_batches(_BATCH_ROWS, columns=columns)

    return PlainFile(headers, rows, read, tuple(name for name in schema.names if name not in headers.values()))


def _csv(job: Job, path: Path, first_line: bytes) -> PlainFile | None:
    from pyarrow import csv

    names = [name.strip('"') for name in first_line.removeprefix(codecs.BOM_UTF8).decode("latin-1").strip().split(",")]
    if not (headers := _headers(job, names)):
        return None
    kinds = {"time": pa.timestamp("ns", "UTC"), job.layout.member: pa.string()}
    types = {header: kinds.get(name, pa.float64()) for name, header in headers.items()}
    with path.open("rb") as file:
        rows = sum(block.count(b"\n") for block in iter(lambda: file.read(limits.MB), b""))

    def read(columns: list[str]) -> Iterator[pa.RecordBatch]:
        # Every column in both passes, so that a bad cell shows while the slower way is still open.
        convert = csv.ConvertOptions(column_types=types, include_columns=list(types))
        with csv.open_csv(path, csv.ReadOptions(block_size=8 * limits.MB), convert_options=convert) as reader:
            yield from reader

    return PlainFile(headers, rows, read, tuple(name for name in names if name not in headers.values()))


class _Members:
    """Numbers the members in order of appearance, the same way in every pass."""

    def __init__(self, column: str | None) -> None:
        self.column = column
        self.numbers: dict[str, int] = {}
        self._spellings = pd.Index([], dtype="str")
        self._codes = np.empty(0, np.int32)

    def codes(self, batch: pa.RecordBatch) -> Array:
        if self.column is None:
            return np.zeros(len(batch), np.int32)
        cells = pc.dictionary_encode(batch[self.column])
        spellings = pd.Index(cells.dictionary.cast(pa.string()).to_pandas(), dtype="str")
        if len(new := spellings.difference(self._spellings, sort=False)):
            codes = [self.numbers.setdefault(clean_id(name), len(self.numbers)) for name in new]
            self._spellings, self._codes = self._spellings.append(new), np.r_[self._codes, codes].astype(np.int32)
        if cells.null_count or "" in self.numbers:
            raise Irregular(f"a row has no {self.column}")
        return self._codes[self._spellings.get_indexer(spellings)][cells.indices.to_numpy()]


def _seconds(batch: pa.RecordBatch) -> Array:
    if batch["time"].null_count:
        raise Irregular("a row has no time")
    per_second = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}[batch["time"].type.unit]
    return batch["time"].cast(pa.int64()).to_numpy() // per_second


def _survey(file: PlainFile, members: _Members) -> Spacing:
    passes = -(-file.rows // _KEYS_AT_ONCE)
    parts = []
    for share in range(passes):
        keys, count = np.empty(file.rows, np.int64), 0  # only the pages that are written take memory
        for batch in file.batches(["time", members.column] if members.column else ["time"]):
            codes, seconds = members.codes(batch), _seconds(batch)
            if (seconds // 60 * 60 != seconds).any() or seconds.min(initial=0) < 0 or seconds.max(initial=0) > 7e9:
                raise Irregular("a file this large must have its times on whole minutes, from 1970 on")
            found = pack(codes, seconds)
            found = found[codes % passes == share] if passes > 1 else found
            keys[count : count + len(found)] = found
            count += len(found)
        keys[:count].sort()
        parts.append(Spacing.of(keys[:count]))
    return Spacing.joined(parts)


def stream(job: Job, file: PlainFile) -> Iterator[pd.DataFrame]:
    """Surveys the file at once, and reads its rows as they are asked for."""
    limits.check_count("rows", file.rows, limits.STREAMED_ROWS)
    members = _Members(job.layout.member)
    spacing = _survey(file, members)
    repeats = len(spacing.repeated_keys)
    if repeats and file.others:
        cause = f"{repeats:,} of its intervals come more than once, and {listed(list(file.others))} may tell them apart"
        mixed = repeats > file.rows / 8 or any(map(END.within, file.others))
        if mixed or file.rows <= _BATCH_ROWS:
            raise Irregular(f"{cause}; a file this large must hold one series for each {members.column or 'time'}")
        job.reading.warn(f"{cause}; the later row counts")
    job.reading.note(f"the plain layout, with {', '.join(file.headers)}")
    return _chunks(job, file, members, spacing)


def _chunks(job: Job, file: PlainFile, members: _Members, spacing: Spacing) -> Iterator[pd.DataFrame]:
    names = pd.CategoricalDtype(pd.Index(list(members.numbers), dtype="str"))
    columns = [name for name in job.layout.values if name in file.headers]
    held = []
    first_row = 1
    for batch in file.batches(list(file.headers)):
        codes, seconds = members.codes(batch), _seconds(batch)
        keys = pack(codes, seconds)
        table = {
            "time": pd.DatetimeIndex(seconds * 10**9, dtype="datetime64[ns, UTC]"),
            "minutes": spacing.lengths_s(keys, job.step_minutes * 60) // 60,
        }
        if members.column:
            table[members.column] = pd.Categorical.from_codes(codes, dtype=names, validate=False)
        places = Places("row", np.arange(first_row, first_row + len(batch)), codes, list(members.numbers) or [""])
        table |= {name: _floats(job, batch, name, places, min(file.rows, _BATCH_ROWS)) for name in columns}
        first_row += len(batch)
        chunk = pd.DataFrame(table, copy=False)
        keep = ~np.logical_and.reduce([np.isnan(table[name]) for name in columns])
        if len(repeats := spacing.repeated_keys):
            repeated = repeats[np.searchsorted(repeats, keys) % len(repeats)] == keys
            held.append(chunk[repeated & keep])
            keep &= ~repeated
        if keep.any():
            yield chunk if keep.all() else chunk[keep].reset_index(drop=True)
    if held and len(twice := pd.concat(held)):
        once = twice.groupby([*filter(None, [members.column]), "time"], as_index=False).last()[twice.columns]
        job.reading.duplicates += len(twice) - len(once)
        yield once


def _floats(job: Job, batch: pa.RecordBatch, name: str, places: Places, among: int) -> Array:
    values = batch[name].cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False, writable=True)
    if (infinite := np.isinf(values)).any():
        job.reading.warn(f"{name} has infinite values, which are read as gaps")
        values[infinite] = np.nan
    values = without_marks(job, values, lambda at: f"row {places.numbers[at]}, {name}", name == "import_kw")
    if factor := job.source.scale_of(name):
        values = values * factor
    return physical(job, name, values, places, among)
