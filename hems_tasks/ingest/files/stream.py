"""Plain-layout files of any length and row order, in bounded memory.

A first pass over members and times finds each reading's length and any repeats; a second hands out the rows.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from hems_tasks.errors import HemsError
from hems_tasks.ingest.files.reading import Reading
from hems_tasks.ingest.files.steps import Spacing, pack
from hems_tasks.layout import Array, Layout

Batches = Callable[[Sequence[str]], Iterator[pa.RecordBatch]]
_KEYS_AT_ONCE = 64_000_000


class _Keys:
    """Numbers the members in order of appearance, the same way in every pass."""

    def __init__(self, member: str | None) -> None:
        self.member = member
        self.names = pd.Index([], dtype="str")

    def codes(self, batch: pa.RecordBatch) -> Array:
        if self.member is None:
            return np.zeros(len(batch), np.int32)
        column = pc.dictionary_encode(batch[self.member])
        if column.null_count:
            raise HemsError(f"a row has no {self.member}")
        names = pd.Index(column.dictionary.cast(pa.string()).to_pandas(), dtype="str")
        codes = self.names.get_indexer(names)
        if (codes < 0).any():
            self.names = self.names.append(names[codes < 0].unique())
            codes = self.names.get_indexer(names)
        return codes.astype(np.int32)[column.indices.to_numpy()]


def _nanoseconds(column: pa.Array) -> Array:
    if column.null_count:
        raise HemsError("a row has no time")
    return column.cast(pa.timestamp("ns", "UTC")).cast(pa.int64()).to_numpy()


def _survey(batches: Batches, keys: _Keys, rows: int) -> Spacing:
    passes = max(1, -(-rows // _KEYS_AT_ONCE))
    parts = []
    for share in range(passes):
        packed, filled = np.empty(rows, np.int64), 0  # only the pages that are written take memory
        for batch in batches(["time", keys.member] if keys.member else ["time"]):
            codes = keys.codes(batch)
            found = pack(codes, _nanoseconds(batch["time"]) // 10**9)
            found = found[codes % passes == share] if passes > 1 else found
            packed[filled : filled + len(found)] = found
            filled += len(found)
        packed[:filled].sort()
        parts.append(Spacing.of(packed[:filled]))
    return Spacing.joined(parts)


def stream(layout: Layout, batches: Batches, columns: Sequence[str], rows: int, lone_minutes: int) -> Reading:
    """Reads batches that have the layout's names and zoned times. `rows` is at least their total length."""
    member = layout.member or ("issued_at" if "issued_at" in columns else None)
    keys = _Keys(member)
    spacing = _survey(batches, keys, rows)
    members = pd.CategoricalDtype(keys.names)
    reading = Reading(notes=["plain layout"])

    def chunks() -> Iterator[pd.DataFrame]:
        held = []
        for batch in batches(columns):
            codes, times = keys.codes(batch), _nanoseconds(batch["time"])
            packed = pack(codes, times // 10**9)
            table = {
                "time": pd.DatetimeIndex(times, dtype="datetime64[ns, UTC]"),
                "minutes": np.maximum(1, (spacing.lengths_s(packed, lone_minutes * 60) + 30) // 60),
            }
            if layout.member:
                table[layout.member] = pd.Categorical.from_codes(codes, dtype=members, validate=False)
            elif member:
                table[member] = pd.DatetimeIndex(_nanoseconds(batch[member]), dtype="datetime64[ns, UTC]")
            for name in (name for name in layout.values if name in columns):
                table[name] = batch[name].cast(pa.float64()).to_numpy(zero_copy_only=False)
            chunk = pd.DataFrame(table)
            if len(spacing.repeated_keys):
                repeated = np.isin(packed, spacing.repeated_keys)
                held.append(chunk[repeated])
                chunk = chunk[~repeated].reset_index(drop=True)
            if len(chunk):
                yield chunk
        if held:
            twice = pd.concat(held)
            once = twice.drop_duplicates(["time", member] if member else "time", keep="last", ignore_index=True)
            reading.duplicates = len(twice) - len(once)
            yield once

    reading.chunks = chunks()
    return reading
