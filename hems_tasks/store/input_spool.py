"""Sorts incoming rows by partition in bounded memory, so that an ingest rewrites each partition once."""

import pickle
from collections import defaultdict
from collections.abc import Iterator
from typing import IO

import numpy as np

from hems_tasks.layout import Layout
from hems_tasks.store.input_rows import Rows, concat, periods

_BUFFER_ROWS = 2_000_000


class Spool:
    """Until they are merged, rows carry the number of their origin in place of a revision."""

    def __init__(self, layout: Layout, scratch: IO[bytes]) -> None:
        self._layout, self._scratch = layout, scratch
        self._buffer: list[Rows] = []
        self._buffered = 0
        self._offsets: dict[np.datetime64, list[int]] = defaultdict(list)
        self._withdrawn: list[int] = []
        self._failure: OSError | None = None

    def add(self, rows: Rows, origin: int) -> None:
        if len(rows):
            self._buffer.append(rows.stamped(origin))
            self._buffered += len(rows)
        if self._buffered >= _BUFFER_ROWS:
            try:
                for period, part in self._drain().items():
                    self._offsets[period].append(self._scratch.tell())
                    pickle.dump(part, self._scratch, pickle.HIGHEST_PROTOCOL)
            except OSError as error:
                self._failure = error  # rows of other origins are lost with it, so nothing may be committed
                raise

    def withdraw(self, origin: int) -> None:
        self._withdrawn.append(origin)

    def partitions(self) -> Iterator[tuple[np.datetime64, Rows]]:
        """Each period's rows, in the order in which they came."""
        if self._failure:
            raise self._failure
        rest = self._drain()
        for period in sorted({*self._offsets, *rest}):
            parts = [self._load(offset) for offset in self._offsets[period]]
            rows = concat([*parts, rest.pop(period)] if period in rest else parts)
            if self._withdrawn:
                rows = rows.take(~np.isin(rows.revision, self._withdrawn))
            if len(rows):
                yield period, rows

    def _load(self, offset: int) -> Rows:
        self._scratch.seek(offset)
        return pickle.load(self._scratch)  # the file has no name, so only this process can have written it

    def _drain(self) -> dict[np.datetime64, Rows]:
        if not self._buffer:
            return {}
        rows = concat(self._buffer)
        self._buffer, self._buffered = [], 0
        period = periods(rows.time, self._layout)
        order = np.argsort(period.view(np.int64), kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(period.view(np.int64)[order])) + 1)
        return {period[group[0]]: rows.take(group) for group in groups}
