"""Rows of any length laid out on regular steps: finer data is averaged, coarser data is held."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from hems_tasks.layout import Array, Layout
from hems_tasks.store.input_rows import Rows


@dataclass(frozen=True)
class Block:
    """The steps of one day or month, before any cut."""

    start: int
    labels: tuple[Any, ...]
    columns: Mapping[str, Array]
    """[lane, step]."""
    waits_s: Mapping[str, Array]
    """How long after a step's end the rows behind it end. Only for columns with rows that outlast a step."""

    @property
    def nbytes(self) -> int:
        return 64 * len(self.labels) + sum(a.nbytes for part in (self.columns, self.waits_s) for a in part.values())


@dataclass(frozen=True)
class _Pieces:
    """Rows cut at the steps' borders, sorted by cell and, within a cell, shortest row first."""

    row: Array
    cell: Array
    overlap: Array
    beyond: Array
    """How far the row reaches past the step's end; negative if it ends earlier."""


def lay_out(rows: Rows, layout: Layout, start: int, step: int, count: int) -> Block:
    offset = rows.time - start
    inside = (offset + rows.length > 0) & (offset < count * step)
    if not inside.all():
        rows, offset = rows.take(inside), offset[inside]
    shape = len(rows.labels), count
    columns = {name: np.full(shape, np.nan) for name in rows.values}
    # Most lanes have one row for each step and are simply copied; only the others are resampled.
    odd = np.zeros(len(rows.labels), bool)
    odd[rows.lane[(rows.length != step) | (offset % step != 0)]] = True
    plain = ~odd[rows.lane] if odd.any() else slice(None)
    cell = (rows.lane * count + offset // step)[plain]
    for name, column in columns.items():
        column.ravel()[cell] = rows.values[name][plain]
    waits = {}
    if odd.any():
        means, lane_waits = _resample(rows.take(odd[rows.lane]).compact(), layout, start, step, count)
        for name, mean in means.items():
            columns[name][odd] = mean
        for name, wait in lane_waits.items():
            waits[name] = np.zeros(shape, np.int32)
            waits[name][odd] = wait
    return Block(start, tuple(rows.labels.tolist()), columns, waits)


def _resample(
    rows: Rows, layout: Layout, start: int, step: int, count: int
) -> tuple[dict[str, Array], dict[str, Array]]:
    pieces, columns, waits = _cut(rows, rows.time - start, step, count), {}, {}
    for name, values in rows.values.items():
        column = columns[name] = np.full((len(rows.labels), count), np.nan)
        if name in layout.states:
            _put_last(column.ravel(), values[pieces.row], pieces)
        elif (wait := _put_mean(column.ravel(), values[pieces.row], pieces, step)) is not None:
            waits[name] = wait.reshape(column.shape)
    return columns, waits


def _cut(rows: Rows, offset: Array, step: int, count: int) -> _Pieces:
    end = offset + rows.length
    first = np.maximum(offset // step, 0)
    spans = np.minimum(-(-end // step), count) - first
    row = np.repeat(np.arange(len(rows)), spans)
    index = first[row] + np.arange(len(row)) - (np.cumsum(spans) - spans)[row]
    cell = rows.lane[row] * count + index
    if (rows.length != rows.length[0]).any():
        order = np.lexsort((rows.length[row], cell))
    else:
        order = np.argsort(cell, kind="stable")
    row, index, cell = row[order], index[order], cell[order]
    beyond = end[row] - (index + 1) * step
    overlap = step + np.minimum(beyond, 0) - np.maximum(offset[row] - index * step, 0)
    return _Pieces(row, cell, overlap, beyond)


def _put_mean(target: Array, values: Array, pieces: _Pieces, step: int) -> Array | None:
    """Weights by time. A longer row fills only the part of a step that shorter ones leave open."""
    given = np.flatnonzero(~np.isnan(values))
    cell, overlap = pieces.cell[given], pieces.overlap[given]
    before = np.cumsum(overlap) - overlap
    before -= np.maximum.accumulate(np.where(np.diff(cell, prepend=-1) != 0, before, 0))
    weight = np.clip(step - before, 0, overlap) / step
    covered = np.bincount(cell, weight, len(target))
    np.divide(np.bincount(cell, weight * values[given], len(target)), covered, out=target, where=covered > 0)
    waiting = given[(weight > 0) & (pieces.beyond[given] > 0)]
    if not len(waiting):
        return None
    wait_s = np.zeros(len(target), np.int32)
    np.maximum.at(wait_s, pieces.cell[waiting], (-(-pieces.beyond[waiting] // 1000)).astype(np.int32))
    return wait_s


def _put_last(target: Array, values: Array, pieces: _Pieces) -> None:
    """A state belongs to the step in which its row ends, and the latest one counts."""
    ending = np.flatnonzero(~np.isnan(values) & (pieces.beyond <= 0))
    ending = ending[np.lexsort((-ending, pieces.beyond[ending], pieces.cell[ending]))]
    last = ending[np.diff(pieces.cell[ending], append=-1) != 0]
    target[pieces.cell[last]] = values[last]
