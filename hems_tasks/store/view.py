"""The inputs as they were known at one moment. Stages read through a view, so none can look ahead."""

import datetime as dt
import hashlib
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
import pandas as pd

from hems_tasks.clock import local_time
from hems_tasks.layout import LAYOUTS, Array, Panel
from hems_tasks.store.input_blocks import Block, lay_out
from hems_tasks.store.input_head import Folders, Head
from hems_tasks.store.input_rows import UNDATED, Rows, concat, periods, read_members, read_parquet

_PRICES_OUT = dt.time(13)
_CACHE_BYTES = 256 * 2**20
_LARGEST_FLOAT64_PANEL = 8_000_000
"""Cells per column. A day of 25,000 homes at 5 minutes stays below it, so money is never counted in float32."""


def prices_known_until(time: pd.Timestamp, timezone: str) -> pd.Timestamp:
    """The end of the last day whose day-ahead prices are out: tomorrow from 13:00, until then today."""
    today = time.tz_convert(timezone).date()
    days = 2 if time >= local_time(today, _PRICES_OUT, timezone) else 1
    return local_time(today + dt.timedelta(days=days), dt.time(), timezone)


class _Cache:
    """The blocks used last. Keys name file contents, so an ingest never makes an entry wrong."""

    def __init__(self) -> None:
        self._blocks: OrderedDict[Hashable, Block] = OrderedDict()
        self._bytes = 0
        self._lock = threading.Lock()

    def get(self, key: Hashable, make: Callable[[], Block]) -> Block:
        with self._lock:
            if key not in self._blocks:
                self._blocks[key] = make()
                self._bytes += self._blocks[key].nbytes
            self._blocks.move_to_end(key)
            while self._bytes > _CACHE_BYTES and len(self._blocks) > 1:
                self._bytes -= self._blocks.popitem(last=False)[1].nbytes
            return self._blocks[key]


_CACHE = _Cache()


@dataclass(frozen=True)
class _Grid:
    """Regular steps, in milliseconds."""

    start: int
    step: int
    count: int

    @classmethod
    def of(cls, times: pd.DatetimeIndex) -> "_Grid":
        stamps = times.as_unit("ns").asi8 // 10**6
        if len(stamps) == 0:
            return cls(0, 1, 0)
        if len(stamps) == 1 and times.freq is not None:
            return cls(int(stamps[0]), times.freq.nanos // 10**6, 1)
        gaps = np.diff(stamps)
        if len(gaps) == 0 or gaps[0] <= 0 or (gaps != gaps[0]).any():
            raise ValueError("times must be regular steps, as clock.steps makes them")
        return cls(int(stamps[0]), int(gaps[0]), len(stamps))

    def ended_by(self, time: int) -> "_Grid":
        return _Grid(self.start, self.step, min(max((time - self.start) // self.step, 0), self.count))


@dataclass(frozen=True)
class Snapshot:
    """One revision of the inputs, before any cut."""

    folders: Folders
    head: Head
    revision: int
    timezone: str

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

    def content(self, source: str, period: str) -> str:
        entry = self.head.sources[source][period]
        return entry.content if entry.changed <= self.revision else self.rows(source, period).digest()

    def blocks(self, source: str, grid: _Grid) -> Iterator[tuple[Block, slice, slice]]:
        """Each block that the grid touches, with the steps that they share: as the block and the grid count them."""
        if source not in self.spans or not grid.count:
            return
        first, last = periods(np.array([grid.start, grid.start + (grid.count - 1) * grid.step]), LAYOUTS[source])
        borders = np.arange(first, last + 2).astype("datetime64[ms]").view(np.int64)
        edges = (-((grid.start - borders) // grid.step)).tolist()
        for low, high in pairwise(edges):
            own = _Grid(grid.start + low * grid.step, grid.step, high - low)
            if touching := self._touching(source, own):
                begin, end = max(low, 0), min(high, grid.count)
                yield self._block(source, touching, own), slice(begin - low, end - low), slice(begin, end)

    def members(self, source: str, grid: _Grid) -> tuple[str, ...]:
        """Everyone who may have a reading in those steps."""
        found: set[str] = set()
        for block, _, _ in self.blocks(source, grid):
            found.update(block.labels)
            if len(found) * grid.count > _CACHE_BYTES // 64:  # the blocks would be evicted before they are used
                for period in self._touching(source, grid):
                    found.update(read_members(self.folders.data(source, period), LAYOUTS[source]))
                break
        return tuple(sorted(found))

    def _touching(self, source: str, grid: _Grid) -> list[str]:
        names, (starts, ends) = self.spans[source]
        return [names[i] for i in np.flatnonzero((starts < grid.start + grid.count * grid.step) & (ends > grid.start))]

    def _block(self, source: str, names: list[str], grid: _Grid) -> Block:
        def make() -> Block:
            rows = concat([self.rows(source, name) for name in names])
            return lay_out(rows, LAYOUTS[source], grid.start, grid.step, grid.count)

        entries = [self.head.sources[source][name] for name in names]
        files = tuple((entry.sha256, min(entry.changed, self.revision)) for entry in entries)
        return _CACHE.get((self.folders, source, files, grid), make)


class View:
    """Known at the cut are: intervals that have ended, day-ahead prices that are out, and forecasts issued by then."""

    def __init__(self, snapshot: Snapshot, cut: pd.Timestamp) -> None:
        self._snapshot, self._cut_ms = snapshot, cut.value // 10**6
        self.cut, self.revision = cut, snapshot.revision

    def at(self, cut: pd.Timestamp) -> "View":
        """The same revision at another moment."""
        return View(self._snapshot, cut)

    def panel(self, source: str, times: pd.DatetimeIndex, members: Iterable[str] | None = None) -> Panel:
        """Readings of the given members, or else of all who have one in these steps, sorted.

        Columns without any reading are left out; `Panel.of` gives NaN for them.
        """
        grid = _Grid.of(times).ended_by(self._cut_ms)
        names = self._snapshot.members(source, grid) if members is None else tuple(members)
        columns = self._gather(source, grid, names, len(times), ended=True)
        heard = {name: ~np.isnan(column).all(axis=1) for name, column in columns.items()}
        columns = {name: column for name, column in columns.items() if heard[name].any()}
        index = pd.Index(names, dtype="str", name=LAYOUTS[source].member)
        present = np.any([np.zeros(len(names), bool), *heard.values()], axis=0)
        if members is None and not present.all():  # even the name of a home that joins after the cut is news
            index = index[present]
            for name in columns:
                columns[name] = columns[name][present]
        return Panel(times, index, columns)

    def frame(self, source: str, times: pd.DatetimeIndex) -> pd.DataFrame:
        """Prices or weather, with every column of the layout. Of several forecasts, the latest issued counts."""
        layout, grid = LAYOUTS[source], _Grid.of(times)
        values = np.full((len(layout.values), len(times)), np.nan)
        if layout.issued:
            for name, steps, latest, _ in self._latest_issues(source, grid):
                values[layout.values.index(name), steps] = latest
        else:
            auction = source == "day_ahead_prices"
            until = prices_known_until(self.cut, self._snapshot.timezone) if auction else self.cut
            found = self._gather(source, grid.ended_by(until.value // 10**6), (UNDATED,), len(times), ended=not auction)
            for name, column in found.items():
                values[layout.values.index(name)] = column[0]
        return pd.DataFrame(values.T, index=times, columns=list(layout.values))

    def undated(self, source: str, times: pd.DatetimeIndex) -> bool:
        """Whether `frame` uses values without `issued_at` there. They count as known, and may not have been."""
        issues = self._latest_issues(source, _Grid.of(times))
        return any(((issued == UNDATED) & ~np.isnan(latest)).any() for _, _, latest, issued in issues)

    def first_time(self, source: str) -> pd.Timestamp | None:
        """A time before which the source has nothing, so that callers need not ask for years of NaN."""
        if source not in self._snapshot.spans:
            return None
        first = int(self._snapshot.spans[source][1][0].min())
        return pd.Timestamp(first, unit="ms", tz="UTC").as_unit("ns") if first < self._cut_ms else None

    def hashes(self) -> dict[str, str]:
        """A SHA-256 of each source's content at this revision, whatever the cut and the order of ingests."""
        return {
            source: hashlib.sha256("".join(self._snapshot.content(source, name) for name in names).encode()).hexdigest()
            for source, (names, _) in sorted(self._snapshot.spans.items())
        }

    def _gather(self, source: str, grid: _Grid, names: tuple, width: int, ended: bool) -> dict[str, Array]:
        dtype = np.float64 if len(names) * width <= _LARGEST_FLOAT64_PANEL else np.float32
        columns: dict[str, Array] = {}
        for block, own, steps in self._snapshot.blocks(source, grid):
            lanes, rows = _match(block.labels, names)
            for name, column in block.columns.items():
                values = column[lanes, own]
                if ended and name in block.waits_s:
                    left_s = (self._cut_ms - block.start - grid.step * np.arange(own.start + 1, own.stop + 1)) // 1000
                    values = np.where(block.waits_s[name][lanes, own] <= left_s, values, np.nan)
                if name not in columns:
                    columns[name] = np.full((len(names), width), np.nan, dtype)
                columns[name][rows, steps] = values
        return columns

    def _latest_issues(self, source: str, grid: _Grid) -> Iterator[tuple[str, slice, Array, Array]]:
        """Per block and column: the steps, their latest values issued by the cut, and when those were issued."""
        for block, own, steps in self._snapshot.blocks(source, grid):
            issues = np.array(block.labels)
            known = int(np.searchsorted(issues, self._cut_ms, side="right"))
            for name, column in block.columns.items() if known else ():
                values = column[:known, own]
                newest = known - 1 - np.isnan(values[::-1]).argmin(axis=0)
                yield name, steps, values[newest, np.arange(len(newest))], issues[newest]


def _match(labels: tuple, names: tuple) -> tuple[Array | slice, Array | slice]:
    """The lanes of a block that are asked for, and the rows that they go to."""
    if labels == names:
        return slice(None), slice(None)
    lane_of = {label: lane for lane, label in enumerate(labels)}
    lanes = np.array([lane_of.get(name, -1) for name in names], int)
    return lanes[lanes >= 0], np.flatnonzero(lanes >= 0)
