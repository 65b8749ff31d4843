"""Regressions that predict every row from a fit that has not seen that row's week.

So one fit gives both the forecast and months of errors of the size that the forecast will have. Whole weeks are held
out because a model that has seen the days on either side of a day knows more than a day-ahead forecast can.
"""

import numpy as np
from scipy.spatial.distance import cdist
from sklearn import config_context
from sklearn.tree import ExtraTreeRegressor

from hems_tasks.layout import Array

_TREES = 24


def folds(known: Array) -> Array:
    """[day]: its week, or a shorter span where few days are `known`. The delivery day is alone in fold 0."""
    return -(-np.arange(len(known))[::-1] // min(max(known.sum() // 10, 1), 7))


def ridge(basis: Array, target: Array, weight: Array, fold: Array | None, penalty: float, rounds: int = 0) -> Array:
    """Held-out predictions of target [row, output] from basis [row, term]. Rows of weight 0 are only predicted.

    Each of `rounds` weighs large errors down, which moves the fit from the mean towards the median. Without `fold`
    nothing is held out.
    """
    used = weight > 0
    mean = np.average(target[used], axis=0, weights=weight[used])
    target = np.where(used[:, None], target - mean, 0)
    current, used_basis = weight, basis[used]
    for done in range(rounds + 1):
        scaled = used_basis * np.sqrt(current[used])[:, None]
        inverse = np.linalg.inv(scaled.T @ scaled + penalty * np.eye(basis.shape[1]))
        fitted = basis @ (inverse @ (basis.T @ (current[:, None] * target)))
        if done < rounds:
            size = np.sqrt(((target - fitted) ** 2).mean(axis=1))
            current = weight / np.maximum(size / (np.median(size[used]) + 1e-9), 0.6)
    for held in () if fold is None else np.unique(fold[used]):
        rows = np.flatnonzero(fold == held)
        # Taking rows out of a least-squares fit has a closed form, through their block of the hat matrix.
        hat = basis[rows] @ inverse @ basis[rows].T * current[rows]
        fitted[rows] = target[rows] - np.linalg.solve(np.eye(len(rows)) - hat, (target - fitted)[rows])
    return mean + fitted


def kernel_basis(points: Array, used: Array, most: int = 200) -> Array:
    """Terms on which ridge regression is a Gaussian process with a Matérn 3/2 kernel of length 1 (Nyström's method)."""
    centres = points[np.random.default_rng(0).permutation(np.flatnonzero(used))[:most]]
    factor = np.linalg.cholesky(_matern(centres, centres) + 1e-6 * np.eye(len(centres)))
    return _matern(points, centres) @ np.linalg.inv(factor).T


def forest(features: Array, target: Array, weight: Array, fold: Array) -> Array:
    """Held-out predictions of target [row] by extremely randomised trees. Each pair of trees splits the weeks."""
    rng = np.random.default_rng(0)
    features = np.ascontiguousarray(features, dtype=np.float32)
    used = weight > 0
    weeks = np.unique(fold[used])
    total, count = np.zeros(len(target)), np.zeros(len(target))
    with config_context(assume_finite=True, skip_parameter_validation=True):
        for pair in range(_TREES // 2):
            first = np.isin(fold, rng.permutation(weeks)[::2])
            for seen in (used & first, used & ~first):
                tree = ExtraTreeRegressor(min_samples_leaf=4, max_features=0.35, random_state=pair)
                tree.fit(features[seen], target[seen], weight[seen])
                unseen = ~np.isin(fold, fold[seen])
                total[unseen] += tree.predict(features[unseen])
                count += unseen
    return total / count


def _matern(left: Array, right: Array) -> Array:
    distance = np.sqrt(3) * cdist(left, right)
    return (1 + distance) * np.exp(-distance)
