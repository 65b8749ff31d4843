"""Estimates for missing readings: a home's usual value at that time of day, scaled by how the other homes are doing."""

from collections.abc import Iterator

import numpy as np

from hems_tasks.layout import Array

_CELLS_AT_ONCE = 1_000_000
_RECENT_DAYS = 7
_FACTOR_RANGE = (0.01, 5.0)


def in_blocks(rows: Array, width: int) -> Iterator[Array]:
    """The rows in groups small enough that a large fleet's temporary arrays stay small."""
    size = max(1, _CELLS_AT_ONCE // max(width, 1))
    for start in range(0, len(rows), size):
        yield rows[start : start + size]


def fill(values: Array, slots: Array, rows: Array, prior_homes: float) -> None:
    """Replaces NaN in those rows of [home, step], in place. `slots` numbers each step's time of day.

    The model is profile[home, slot] x factor[step]. The factor is pulled to its week's level as if by `prior_homes`
    more homes, so that one neighbour's kettle does not show in the estimate.
    """
    factor = _fleet_factor(values, slots, prior_homes)
    for some in in_blocks(rows, len(slots)):
        block = values[some]
        missing = np.isnan(block)
        block[missing] = (_profiles(block, slots, factor)[:, slots] * factor)[missing]
        values[some] = block
    unheard = rows[np.isnan(values[rows, 0])]
    if len(unheard):
        others = ~np.isnan(values[:, 0])
        values[unheard] = values.mean(axis=0, where=others[:, None]) if others.any() else 0.0


def _profiles(values: Array, slots: Array, factor: Array) -> Array:
    """[home, slot]: the usual value at a factor of 1, or the home's mean for a slot without readings."""
    known, count = ~np.isnan(values), int(slots.max()) + 1
    cells = (np.arange(len(values))[:, None] * count + slots).ravel()
    totals, weights = (
        np.bincount(cells, part.ravel(), len(values) * count).reshape(-1, count)
        for part in (np.where(known, values, 0), known * factor)
    )
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.where(weights > 0, totals / weights, (totals.sum(axis=1) / weights.sum(axis=1))[:, None])


def _fleet_factor(values: Array, slots: Array, prior_homes: float) -> Array:
    """[step]: what the reporting homes did against their usual. Where none reports, that of the days before."""
    actual, usual, heard = np.zeros((3, len(slots)))
    sample = np.arange(0, len(values), -(-len(values) // 1000))  # more homes than this no longer move it
    for some in in_blocks(sample, len(slots)):
        block = np.maximum(values[some], 0)
        known = ~np.isnan(block)
        actual += block.sum(axis=0, where=known)
        usual += _profiles(block, slots, np.ones(len(slots)))[:, slots].sum(axis=0, where=known)
        heard += known.sum(axis=0)
    prior = prior_homes * usual / np.maximum(heard, 1) + 0.01 * (heard + 1)
    week = _RECENT_DAYS * (int(slots.max()) + 1)
    level = (_sum_around(actual, week) + 0.01) / (_sum_around(usual, week) + 0.01)
    factor = np.clip((actual + prior * level) / (usual + prior), *_FACTOR_RANGE)
    for slot in np.unique(slots[heard == 0]):
        known, silent = (np.flatnonzero((slots == slot) & which) for which in (heard > 0, heard == 0))
        if len(known):
            running = np.append(0, np.cumsum(factor[known]))
            high = np.maximum(np.searchsorted(known, silent), min(_RECENT_DAYS, len(known)))
            low = np.maximum(high - _RECENT_DAYS, 0)
            factor[silent] = (running[high] - running[low]) / (high - low)
    return factor


def _sum_around(values: Array, width: int) -> Array:
    running, index = np.append(0, np.cumsum(values)), np.arange(len(values))
    return running[np.minimum(index + width // 2, len(values))] - running[np.maximum(index - width // 2, 0)]
