"""Chooses the few scenarios that stand best for the rest, in the Kantorovich distance."""

import numpy as np

from hems_tasks.layout import Array


def backward(distance: Array, probability: Array, keep: int) -> Array:
    """Simultaneous backward reduction (Heitsch and Römisch): drops, one at a time, the scenario whose loss adds least.

    Dropping a survivor sends all that are nearest to it on to their second nearest. Keeping those two for every
    scenario makes a round linear in their number, where the textbook form is cubic.
    """
    count = len(probability)
    everyone = np.arange(count)
    dropped = np.zeros(count)  # infinite once dropped, so that adding it hides a column
    nearest = everyone.copy()
    second = np.where(np.eye(count, dtype=bool), np.inf, distance).argmin(axis=1)
    detour = probability * distance[everyone, second]
    for left in range(count - 1, keep - 1, -1):
        loser = (np.bincount(nearest, detour, count) + dropped).argmin()
        dropped[loser] = np.inf
        if left == keep:
            break
        moved = np.flatnonzero((nearest == loser) | (second == loser))
        nearest[moved] = np.where(nearest[moved] == loser, second[moved], nearest[moved])
        reach = distance[moved] + dropped
        reach[np.arange(len(moved)), nearest[moved]] = np.inf
        second[moved] = reach.argmin(axis=1)
        detour[moved] = probability[moved] * (distance[moved, second[moved]] - distance[moved, nearest[moved]])
    return np.flatnonzero(dropped == 0)
