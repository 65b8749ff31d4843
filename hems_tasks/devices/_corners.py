"""Writes points as weighted means of the corners of a coarse grid."""

import numpy as np

from hems_tasks.layout import Array


def between_corners(points: Array, levels: int) -> tuple[Array, Array, Array, Array]:
    """Cuts each point, [point, axis], into parts on a grid of that many levels along each axis.

    Returns by part: its point, its share of that, its corner's number, and where the corner lies.
    """
    row, share, corner = np.arange(len(points)), np.ones(len(points)), np.zeros(len(points), int)
    at, levels = points.copy(), max(levels, 2)
    for axis, values in enumerate(points.T):
        if np.ptp(values) < 1e-12:
            continue
        grid = np.linspace(values.min(), values.max(), levels)
        place = np.interp(values[row], grid, np.arange(levels))
        below = np.minimum(place.astype(int), levels - 2)
        level, weight = np.concatenate([below, below + 1]), np.concatenate([below + 1 - place, place - below])
        some = np.flatnonzero(weight > 0)
        old = some % len(row)
        row, share, corner, at = row[old], share[old] * weight[some], corner[old] * levels + level[some], at[old]
        at[:, axis] = grid[level[some]]
    return row, share, corner, at
