"""The rows of one source as plain arrays, and their parquet form. Times are milliseconds since 1970, UTC."""

import hashlib
import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from hems_tasks.errors import HemsError
from hems_tasks.layout import Array, Layout

MINUTE_MS = 60_000
UNDATED = np.iinfo(np.int64).min
"""The issue time of a row that has none: NaT as an integer, and earlier than any cut."""
_TIMESTAMP = pa.timestamp("ms", "UTC")


@dataclass(frozen=True)
class Rows:
    """A row is identified by its lane, time and length. A lane is a home, a device, or one issue of a forecast."""

    labels: Array
    """Each lane's name or issue time, sorted."""
    lane: Array
    time: Array
    length: Array
    revision: Array
    values: Mapping[str, Array]
    """Only the columns in use; NaN where a row does not give one."""

    def __len__(self) -> int:
        return len(self.time)

    @property
    def nbytes(self) -> int:
        return 64 * len(self.labels) + 8 * len(self) * (3 + len(self.values))

    def take(self, index: Array | slice) -> "Rows":
        values = {name: column[index] for name, column in self.values.items()}
        return Rows(self.labels, self.lane[index], self.time[index], self.length[index], self.revision[index], values)

    def compact(self) -> "Rows":
        """Without the labels that no row uses."""
        used = np.bincount(self.lane, minlength=len(self.labels)) > 0
        return replace(self, labels=self.labels[used], lane=(np.cumsum(used, dtype=np.int32) - 1)[self.lane])

    def column(self, name: str) -> Array:
        return self.values[name] if name in self.values else np.full(len(self), np.nan)

    def stamped(self, revision: int) -> "Rows":
        return replace(self, revision=np.full(len(self), revision, np.int32))

    def position(self, origin: int) -> Array:
        """Lane and time as one sortable number. 36 bits hold two years, and a partition is a month at most."""
        return (self.lane.astype(np.int64) << 36) + (self.time - origin)

    def order(self) -> Array:
        """The stable order by lane, time and length."""
        position = self.position(self.time.min())
        if (self.length == self.length[0]).all():
            return np.argsort(position, kind="stable")
        return np.lexsort((self.length, position))

    def ends_of_keys(self) -> Array:
        """Of sorted rows, which are the last with their lane, time and length."""
        last = np.ones(len(self), bool)
        last[:-1] = (np.diff(self.time) != 0) | (np.diff(self.lane) != 0) | (np.diff(self.length) != 0)
        return last

    def as_of(self, revision: int) -> "Rows":
        """Of a stored partition, the rows in force at that revision."""
        rows = self if self.revision.max(initial=0) <= revision else self.take(self.revision <= revision)
        last = rows.ends_of_keys()
        return rows if last.all() else rows.take(last)

    def digest(self) -> str:
        """A hash of what sorted rows say, whichever ingests brought them."""
        rows = self.compact()
        columns = {name: column for name, column in sorted(self.values.items()) if not np.isnan(column).all()}
        digest = hashlib.sha256(json.dumps([rows.labels.tolist(), list(columns)]).encode())
        for array in (rows.lane, self.time, self.length):
            digest.update(np.ascontiguousarray(array).data)
        for column in columns.values():
            digest.update(np.where(np.isnan(column), np.inf, column + 0.0).data)  # NaN and zero have several forms
        return digest.hexdigest()


def period_unit(layout: Layout) -> Literal["D", "M"]:
    """Sources with a row per home or device are partitioned by UTC day, the others by month."""
    return "D" if layout.member else "M"


def periods(time: Array, layout: Layout) -> Array:
    return time.astype("datetime64[ms]").astype(f"datetime64[{period_unit(layout)}]")


def concat(parts: Sequence[Rows]) -> Rows:
    if len(parts) == 1:
        return parts[0]
    labels = parts[0].labels
    if all(np.array_equal(part.labels, labels) for part in parts[1:]):
        lanes = [part.lane for part in parts]
    else:
        codes, labels = pd.factorize(np.concatenate([part.labels for part in parts]), sort=True)
        maps = np.split(codes.astype(np.int32), np.cumsum([len(part.labels) for part in parts]))
        lanes = [new[part.lane] for new, part in zip(maps, parts, strict=False)]
    names = dict.fromkeys(name for part in parts for name in part.values)
    return Rows(
        labels,
        np.concatenate(lanes),
        np.concatenate([part.time for part in parts]),
        np.concatenate([part.length for part in parts]),
        np.concatenate([part.revision for part in parts]),
        {name: np.concatenate([part.column(name) for part in parts]) for name in names},
    )


def from_table(table: pd.DataFrame, layout: Layout) -> Rows:
    """The rows of a table in the plain layout that give at least one value."""
    for name in filter(None, ("time", "minutes", layout.member)):
        if name not in table or table[name].isna().any():
            raise HemsError(f"a row has no {name}")
    length = np.rint(table["minutes"].to_numpy(float) * MINUTE_MS).astype(np.int64)
    if (length <= 0).any():
        raise HemsError("a row's interval has no length")
    values = {
        name: table[name].to_numpy(float, na_value=np.nan) for name in (*layout.values, *layout.marks) if name in table
    }
    given = np.zeros(len(table), bool)
    for name, column in values.items():
        if np.isinf(column).any():
            raise HemsError(f"{name} is infinite at {table['time'].iloc[np.isinf(column).argmax()]}")
        given |= ~np.isnan(column)
    lane, labels = _lanes(table, layout)
    rows = Rows(labels, lane, _milliseconds(table["time"]), length, np.zeros(len(table), np.int32), values)
    return rows if given.all() else rows.take(given)


def _lanes(table: pd.DataFrame, layout: Layout) -> tuple[Array, Array]:
    if layout.member:
        codes, names = pd.factorize(table[layout.member])
        return _sorted_lanes(codes, names.astype(str).to_numpy(object))
    if layout.issued and "issued_at" in table:
        return _sorted_lanes(*pd.factorize(_milliseconds(table["issued_at"])))
    return np.zeros(len(table), np.int32), np.array([UNDATED])


def _sorted_lanes(codes: Array, labels: Array) -> tuple[Array, Array]:
    ranks, ordered = pd.factorize(labels, sort=True)
    return ranks.astype(np.int32)[codes], ordered


def _milliseconds(times: pd.Series) -> Array:
    return times.to_numpy("datetime64[ms]").view(np.int64)


def write_parquet(rows: Rows, layout: Layout, path: Path) -> None:
    columns = {"time": pa.array(rows.time, _TIMESTAMP), "minutes": pa.array(rows.length / MINUTE_MS)}
    if layout.member:
        columns[layout.member] = pa.DictionaryArray.from_arrays(rows.lane, pa.array(rows.labels, pa.string()))
    elif layout.issued:
        issued = rows.labels[rows.lane]
        columns["issued_at"] = pa.array(issued, _TIMESTAMP, mask=issued == UNDATED)
    for name in (*layout.values, *layout.marks):
        given = name in rows.values
        columns[name] = pa.array(rows.values[name], from_pandas=True) if given else pa.nulls(len(rows), pa.float64())
    columns["revision"] = pa.array(rows.revision, pa.int32())
    pq.write_table(pa.table(columns), path, compression="zstd", store_schema=False, write_page_checksum=True)


def read_parquet(path: Path, layout: Layout) -> Rows:
    with _opened(path, layout) as file:
        return _from_arrow(file.read(use_threads=False), layout)


def read_members(path: Path, layout: Layout) -> list[str]:
    with _opened(path, layout) as file:
        members = file.read([layout.member], use_threads=False)[0]
        return [name for chunk in members.chunks for name in chunk.dictionary.to_pylist()]


@contextmanager
def _opened(path: Path, layout: Layout) -> Iterator[pq.ParquetFile]:
    try:
        names = [layout.member] if layout.member else None
        with pq.ParquetFile(path, read_dictionary=names, page_checksum_verification=True) as file:
            yield file
    except (OSError, KeyError, ValueError, pa.ArrowException) as error:
        raise HemsError(f"{path} is damaged or missing ({error}); restore it from a backup") from error


def _from_arrow(table: pa.Table, layout: Layout) -> Rows:
    if layout.member:
        members = table[layout.member].unify_dictionaries().combine_chunks()
        lane, labels = _sorted_lanes(members.indices.to_numpy(), members.dictionary.to_numpy(zero_copy_only=False))
    elif layout.issued:
        lane, labels = _sorted_lanes(*pd.factorize(table["issued_at"].to_numpy().view(np.int64)))
    else:
        lane, labels = np.zeros(len(table), np.int32), np.array([UNDATED])
    stored = [name for name in (*layout.values, *layout.marks) if name in table.column_names]
    return Rows(
        labels,
        lane,
        table["time"].to_numpy().view(np.int64),
        np.rint(table["minutes"].to_numpy() * MINUTE_MS).astype(np.int64),
        table["revision"].to_numpy(),
        {name: table[name].to_numpy() for name in stored if table[name].null_count < len(table)},
    )
