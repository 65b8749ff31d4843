"""The inputs as they were known at one moment. Stages read through a view, so none can look ahead."""

import datetime as dt
import hashlib
from collections.abc import Iterable, Iterator, Mapping
from functools import lru_cache

import numpy as np
import pandas as pd

from hems_tasks.clock import local_time
from hems_tasks.layout import LAYOUTS, Array, Panel
from hems_tasks.store.input_rows import UNDATED, concat
from hems_tasks.store.input_snapshot import Grid, Snapshot

_EDGES = {"start": "min", "end": "max"}
_PRICES_OUT = dt.time(13)
_PRICES_OUT_LATEST = dt.time(15)
_LARGEST_FLOAT64_PANEL = 8_000_000
"""Cells per column. A day of 25,000 homes at 5 minutes stays below it, so money is never counted in float32."""


def prices_known_until(time: pd.Timestamp, timezone: str) -> pd.Timestamp:
    """The end of the last day whose day-ahead prices are out: tomorrow from 13:00, until then today."""
    today = time.tz_convert(timezone).date()
    # East of Central Europe the auction is still running at 13:00. Far to the east it is another market's.
    auctioned = min(local_time(today, _PRICES_OUT, "Europe/Brussels"), local_time(today, _PRICES_OUT_LATEST, timezone))
    days = 2 if time >= max(local_time(today, _PRICES_OUT, timezone), auctioned) else 1
    return local_time(today + dt.timedelta(days=days), dt.time(), timezone)


class View:
    """Known at the cut are: intervals that have ended, day-ahead prices that are out, and forecasts issued by then.

    A source with a delay is seen as it was that much earlier.
    """

    def __init__(self, snapshot: Snapshot, cut: pd.Timestamp, delays: Mapping[str, dt.timedelta] | None = None) -> None:
        self._snapshot, self._delays = snapshot, delays or {}
        self.cut, self.revision = cut, snapshot.revision

    def at(self, cut: pd.Timestamp) -> "View":
        """The same revision at another moment."""
        return View(self._snapshot, cut, self._delays)

    def without_delays(self) -> "View":
        """What had happened by the cut, however late the news came. For settling, and never for a decision."""
        return View(self._snapshot, self.cut)

    def known_until(self, source: str) -> pd.Timestamp:
        """The cut, less the source's delay."""
        return self.cut - self._delays[source] if source in self._delays else self.cut

    def panel(self, source: str, times: pd.DatetimeIndex, members: Iterable[str] | None = None) -> Panel:
        """Readings of the given members, or else of all who have one in these steps, sorted.

        Columns without any reading are left out; `Panel.of` gives NaN for them.
        """
        grid = Grid.of(times).ended_by(self._until_ms(source))
        names = self._snapshot.members(source, grid) if members is None else tuple(members)
        columns = self._gather(source, grid, names, len(times), ended=True)
        heard = {name: ~np.isnan(column).all(axis=1) for name, column in columns.items()}
        columns = {name: column for name, column in columns.items() if heard[name].any()}
        index = _index(names, LAYOUTS[source].member)
        present = np.any([np.zeros(len(names), bool), *heard.values()], axis=0)
        if members is None and not present.all():  # even the name of a home that joins after the cut is news
            index = index[present]
            for name in columns:
                columns[name] = columns[name][present]
        return Panel(times, index, columns)

    def frame(self, source: str, times: pd.DatetimeIndex) -> pd.DataFrame:
        """Prices or weather, with every column of the layout. Of several forecasts, the latest issued counts."""
        return pd.DataFrame(self.values(source, times).T, index=times, columns=list(LAYOUTS[source].values))

    def values(self, source: str, times: pd.DatetimeIndex) -> Array:
        """`frame` as [column, step]."""
        layout, grid = LAYOUTS[source], Grid.of(times)
        values = np.full((len(layout.values), len(times)), np.nan)
        if layout.issued:
            for name, steps, latest, _ in self._latest_issues(source, grid):
                values[layout.values.index(name), steps] = latest
        else:
            auction = source in ("day_ahead_prices", "positions")
            until = self.known_until(source)
            if auction:
                until = prices_known_until(until, self._snapshot.timezone)
            found = self._gather(source, grid.ended_by(until.value // 10**6), (UNDATED,), len(times), ended=not auction)
            for name, column in found.items():
                if name in layout.values:
                    values[layout.values.index(name)] = column[0]
        return values

    def _marked(self, source: str, mark: str, times: pd.DatetimeIndex) -> Array:
        """[step]: whether any part of it has that mark."""
        grid = Grid.of(times).ended_by(self._until_ms(source))
        found = self._gather(source, grid, (UNDATED,), len(times), ended=True)
        return found[mark][0] > 0 if mark in found else np.zeros(len(times), bool)

    def issues(self, source: str, start: pd.Timestamp, end: pd.Timestamp) -> pd.DataFrame | None:
        """The rows issued by the cut that overlap start to end, as events: `time`, `end`, `issued_at` and the values.

        They come in order of issue, undated ones first. None if there are none.
        """
        table = self._issues(source, start, end)
        return None if table is None else table.drop(columns=list(LAYOUTS[source].marks))

    def _issues(self, source: str, start: pd.Timestamp, end: pd.Timestamp) -> pd.DataFrame | None:
        """With their marks."""
        low, high = start.value // 10**6, end.value // 10**6
        parts = self._snapshot.cached_rows(source, Grid(low, high - low, 1))
        if not parts:
            return None
        rows = concat(parts)
        issued = rows.labels[rows.lane] <= self._until_ms(source)
        wanted = (rows.time < high) & (rows.time + rows.length > low) & issued
        if not wanted.any():
            return None
        rows = rows.take(wanted)
        rows = rows.take(rows.order())
        stamps = {"time": rows.time, "end": rows.time + rows.length, "issued_at": rows.labels[rows.lane]}
        times = {name: pd.to_datetime(ms.view("datetime64[ms]"), utc=True).as_unit("ns") for name, ms in stamps.items()}
        return pd.DataFrame(
            times | {name: rows.column(name) for name in (*LAYOUTS[source].values, *LAYOUTS[source].marks)}
        )

    def undated(self, source: str, times: pd.DatetimeIndex) -> bool:
        """Whether `frame` uses values without `issued_at` there. They count as known, and may not have been."""
        issues = self._latest_issues(source, Grid.of(times))
        return source not in self._delays and any(
            ((issued == UNDATED) & ~np.isnan(latest)).any() for _, _, latest, issued in issues
        )

    def first_time(self, source: str) -> pd.Timestamp | None:
        """A time before which the source has nothing, so that callers need not ask for years of NaN."""
        if source not in self._snapshot.spans:
            return None
        first = int(self._snapshot.spans[source][1][0].min())
        return pd.Timestamp(first, unit="ms", tz="UTC").as_unit("ns") if first < self._until_ms(source) else None

    def last_time(self, source: str) -> pd.Timestamp | None:
        """A time after which the source has nothing, or else the cut."""
        if self.first_time(source) is None:
            return None
        last = int(self._snapshot.spans[source][1][1].max())
        return min(pd.Timestamp(last, unit="ms", tz="UTC").as_unit("ns"), self.known_until(source))

    def _member_spans(self, source: str) -> pd.DataFrame:
        """By member: the `start` of its first row and the `end` of its last, whatever the cut. It reads every file."""
        parts = [pd.DataFrame({"start": [], "end": []}, dtype=np.int64)]
        for period in self._snapshot.spans.get(source, ([], None))[0]:
            rows = self._snapshot.rows(source, period)
            spans = pd.DataFrame({"start": rows.time, "end": rows.time + rows.length}).groupby(rows.lane).agg(_EDGES)
            parts.append(spans.set_axis(rows.labels[spans.index]))
        return pd.concat(parts).groupby(level=0).agg(_EDGES).apply(pd.to_datetime, unit="ms", utc=True)

    def hashes(self) -> dict[str, str]:
        """A SHA-256 of each source's content at this revision, whatever the cut and the order of ingests."""
        return {
            source: hashlib.sha256("".join(self._snapshot.content(source, name) for name in names).encode()).hexdigest()
            for source, (names, _) in sorted(self._snapshot.spans.items())
        }

    def _until_ms(self, source: str) -> int:
        return self.known_until(source).value // 10**6

    def _gather(self, source: str, grid: Grid, names: tuple, width: int, ended: bool) -> dict[str, Array]:
        until_ms = self._until_ms(source)
        dtype = np.float64 if len(names) * width <= _LARGEST_FLOAT64_PANEL else np.float32
        columns: dict[str, Array] = {}
        for block, own, steps in self._snapshot.blocks(source, grid):
            lanes, rows = _match(block.labels, names)
            for name, column in block.columns.items():
                values = column[lanes, own]
                if ended and name in block.waits_s:
                    left_s = (until_ms - block.start - grid.step * np.arange(own.start + 1, own.stop + 1)) // 1000
                    values = np.where(block.waits_s[name][lanes, own] <= left_s, values, np.nan)
                if name not in columns:
                    columns[name] = np.full((len(names), width), np.nan, dtype)
                columns[name][rows, steps] = values
        return columns

    def _latest_issues(self, source: str, grid: Grid) -> Iterator[tuple[str, slice, Array, Array]]:
        """Per block and column: the steps, their latest values issued by the cut, and when those were issued.

        Values without a time of issue count as known. In a source with a delay they are observations, and come late.
        """
        until_ms = self._until_ms(source)
        for block, own, steps in self._snapshot.blocks(source, grid):
            issues = np.array(block.labels)
            known = int(np.searchsorted(issues, until_ms, side="right"))
            for name, column in block.columns.items() if known else ():
                values = column[:known, own]
                if source in self._delays and issues[0] == UNDATED:
                    ends_ms = block.start + grid.step * np.arange(own.start + 1, own.stop + 1)
                    if name in block.waits_s:
                        ends_ms += 1000 * block.waits_s[name][0, own].astype(np.int64)
                    values = np.vstack([np.where(ends_ms <= until_ms, values[0], np.nan), values[1:]])
                newest = known - 1 - np.isnan(values[::-1]).argmin(axis=0)
                yield name, steps, values[newest, np.arange(len(newest))], issues[newest]


@lru_cache(maxsize=4)
def _index(names: tuple[str, ...], name: str | None) -> pd.Index:
    return pd.Index(names, dtype="str", name=name)


def _match(labels: tuple, names: tuple) -> tuple[Array | slice, Array | slice]:
    """The lanes of a block that are asked for, and the rows that they go to."""
    if labels == names:
        return slice(None), slice(None)
    lane_of = {label: lane for lane, label in enumerate(labels)}
    lanes = np.array([lane_of.get(name, -1) for name in names], int)
    return lanes[lanes >= 0], np.flatnonzero(lanes >= 0)
