"""One revision of the inputs, read in blocks of a day or a month and cached."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from hems_tasks.errors import HemsError
from hems_tasks.layout import LAYOUTS, Array
from hems_tasks.store.input_blocks import Block, lay_out
from hems_tasks.store.input_head import Folders, Head
from hems_tasks.store.input_rows import Rows, concat, periods, read_members, read_parquet

_CACHE_BYTES = 256 * 2**20
_Cached = TypeVar("_Cached", Block, Rows)


class _Cache:
    """What was used last. Keys name file contents, so an ingest never makes an entry wrong."""

    def __init__(self) -> None:
        self._entries: OrderedDict[Hashable, Any] = OrderedDict()
        self._bytes = 0
        self._lock = threading.RLock()

    def get(self, key: Hashable, make: Callable[[], _Cached]) -> _Cached:
        with self._lock:
            if key not in self._entries:
                self._entries[key] = make()
                self._bytes += self._entries[key].nbytes
            self._entries.move_to_end(key)
            while self._bytes > _CACHE_BYTES and len(self._entries) > 1:
                self._bytes -= self._entries.popitem(last=False)[1].nbytes
            return self._entries[key]


_CACHE = _Cache()


@dataclass(frozen=True)
class Grid:
    """Regular steps, in milliseconds."""

    start: int
    step: int
    count: int

    @classmethod
    def of(cls, times: pd.DatetimeIndex) -> "Grid":
        stamps = (times if times.unit == "ns" else times.as_unit("ns")).asi8 // 10**6
        if len(stamps) == 0:
            return cls(0, 1, 0)
        if len(stamps) == 1 and times.freq is not None:
            return cls(int(stamps[0]), times.freq.nanos // 10**6, 1)
        gaps = np.diff(stamps)
        if len(gaps) == 0 or gaps[0] <= 0 or (gaps != gaps[0]).any():
            raise ValueError("times must be regular steps, as clock.steps makes them")
        return cls(int(stamps[0]), int(gaps[0]), len(stamps))

    def ended_by(self, time: int) -> "Grid":
        return Grid(self.start, self.step, min(max((time - self.start) // self.step, 0), self.count))


@dataclass(frozen=True)
class Snapshot:
    """One revision of the inputs, before any cut."""

    folders: Folders
    head: Head
    revision: int
    timezone: str
    on_damage: Callable[[str], None] | None = None

    @cached_property
    def spans(self) -> dict[str, tuple[list[str], Array]]:
        """For each source, the periods that exist at this revision, and the start and end of their rows."""
        found = {}
        for source, entries in self.head.sources.items():
            names = sorted(period for period, entry in entries.items() if entry.created <= self.revision)
            if names and source in LAYOUTS:
                found[source] = names, np.array([(entries[name].start_ms, entries[name].end_ms) for name in names]).T
        return found

    def rows(self, source: str, period: str) -> Rows:
        return read_parquet(self.folders.data(source, period), LAYOUTS[source]).as_of(self.revision)

    def cached_rows(self, source: str, grid: Grid) -> list[Rows]:
        """Of each partition that the grid touches. For small sources."""
        found = []
        for name in self._touching(source, grid) if source in self.spans else ():
            with self._unless_damaged():
                found.append(_CACHE.get(("rows", self._key(source, name)), partial(self.rows, source, name)))
        return found

    def content(self, source: str, period: str) -> str:
        entry = self.head.sources[source][period]
        return entry.content if entry.changed <= self.revision else self.rows(source, period).digest()

    def blocks(self, source: str, grid: Grid) -> Iterator[tuple[Block, slice, slice]]:
        """Each block that the grid touches, with the steps that they share: as the block and the grid count them."""
        if source not in self.spans or not grid.count:
            return
        first, last = periods(np.array([grid.start, grid.start + (grid.count - 1) * grid.step]), LAYOUTS[source])
        borders = np.arange(first, last + 2).astype("datetime64[ms]").view(np.int64)
        edges = (-((grid.start - borders) // grid.step)).tolist()
        for low, high in pairwise(edges):
            own = Grid(grid.start + low * grid.step, grid.step, high - low)
            if touching := self._touching(source, own):
                begin, end = max(low, 0), min(high, grid.count)
                with self._unless_damaged():
                    yield self._block(source, touching, own), slice(begin - low, end - low), slice(begin, end)

    def members(self, source: str, grid: Grid) -> tuple[str, ...]:
        """Everyone who may have a reading in those steps."""
        found: set[str] = set()
        for block, _, _ in self.blocks(source, grid):
            found.update(block.labels)
            if len(found) * grid.count > _CACHE_BYTES // 64:  # the blocks would be evicted before they are used
                for period in self._touching(source, grid):
                    with self._unless_damaged():
                        found.update(read_members(self.folders.data(source, period), LAYOUTS[source]))
                break
        return tuple(sorted(found))

    @contextmanager
    def _unless_damaged(self) -> Iterator[None]:
        try:
            yield
        except HemsError as error:
            if self.on_damage is None:
                raise
            self.on_damage(str(error))

    def _touching(self, source: str, grid: Grid) -> list[str]:
        key = source, grid.start, grid.start + grid.count * grid.step
        if key not in self._touched:
            names, (starts, ends) = self.spans[source]
            self._touched[key] = [names[i] for i in np.flatnonzero((starts < key[2]) & (ends > key[1]))]
        return self._touched[key]

    @cached_property
    def _touched(self) -> dict[tuple[str, int, int], list[str]]:
        return {}

    def _block(self, source: str, names: list[str], grid: Grid) -> Block:
        def make() -> Block:
            rows = concat([self._rows_from(source, name, grid.start) for name in names])
            return lay_out(rows, LAYOUTS[source], grid.start, grid.step, grid.count)

        return _CACHE.get((tuple(self._key(source, name) for name in names), grid), make)

    def _rows_from(self, source: str, period: str, start: int) -> Rows:
        """A few rows that outlast their partition by weeks must not have it read again for each of those days."""
        end = int((np.datetime64(period) + 1).astype("datetime64[ms]").astype(np.int64))
        if start < end:
            return self.rows(source, period)

        def overhang() -> Rows:
            rows = self.rows(source, period)
            return rows.take(rows.time + rows.length > end).compact()

        return _CACHE.get(self._key(source, period), overhang)

    def _key(self, source: str, period: str) -> Hashable:
        entry = self.head.sources[source][period]
        return self.folders, source, entry.sha256, min(entry.changed, self.revision)
