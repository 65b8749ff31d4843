"""Chooses the few scenarios that stand best for the rest, in the Kantorovich distance."""

from dataclasses import dataclass

import numpy as np

from hems_tasks.layout import Array


@dataclass(frozen=True)
class Selection:
    probability: Array
    """[kept]: of all the scenarios that each stands for."""
    makeup: Array
    """[kept, scenario]: each is one of the scenarios, or for k-means a mean of several."""
    distance: float
    """The mean distance from a scenario to the one that stands for it."""

    def of(self, values: Array) -> Array:
        return self.makeup @ values


def select(points: Array, probability: Array, keep: int, method: str) -> Selection:
    """At most `keep` stand-ins for points [scenario, coordinate]; fewer if fewer differ."""
    points, keep = points - points.mean(axis=0), min(keep, len(points))
    if method == "kmeans":
        heir = _clusters(points, probability, keep)
        makeup = (heir == np.arange(keep)[:, None]) * probability
        makeup /= makeup.sum(axis=1, keepdims=True).clip(min=1e-300)
    else:
        distance = _distances(points)
        kept = {"backward": backward, "forward": forward}[method](distance, probability, keep)
        heir = distance[:, kept].argmin(axis=1)
        makeup = (kept[:, None] == np.arange(len(points))).astype(float)
    given_up = probability @ np.linalg.norm(points - (makeup @ points)[heir], axis=1)
    inherited = np.bincount(heir, probability, keep)
    # Of two equal survivors, the first inherits everything.
    return Selection(inherited[inherited > 0], makeup[inherited > 0], float(given_up))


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


def forward(distance: Array, probability: Array, keep: int) -> Array:
    """Fast-forward selection (Heitsch and Römisch): adds, one at a time, the scenario that gains most."""
    nearest = np.full(len(probability), np.inf)
    kept: list[int] = []
    for _ in range(keep):
        left = probability @ np.minimum(distance, nearest[:, None])
        left[kept] = np.inf
        kept.append(int(left.argmin()))
        nearest = np.minimum(nearest, distance[:, kept[-1]])
    return np.sort(kept)


def _clusters(points: Array, probability: Array, count: int) -> Array:
    from sklearn.cluster import KMeans  # slow to import, and only this reduction needs it

    distinct = len(np.unique(points, axis=0))
    return KMeans(min(count, distinct), n_init=3, random_state=0).fit_predict(points, sample_weight=probability)


def _distances(points: Array) -> Array:
    squares = (points**2).sum(axis=1)
    distance = points @ points.T
    distance *= -2
    distance += squares
    distance += squares[:, None]
    np.fill_diagonal(distance, 0)
    return np.sqrt(distance.clip(min=0, out=distance), out=distance)
