"""Pattern-sequence forecasting with sister forecasters (Zheng et al.). It needs nothing but the series itself.

Days are labelled by k-means. The forecast is the mean of the days that followed the latest run of labels when it
occurred before. Each sister learns from a different number of days, and is one path.

Its interval is the spread of the 26 sisters, which is far too narrow.
"""

import numpy as np
from scipy.spatial.distance import cdist
from sklearn.cluster import KMeans
from sklearn.metrics import silhouette_score

from hems_tasks.forecast.past import Past
from hems_tasks.forecast.prediction import Prediction, from_paths
from hems_tasks.layout import Array

_SISTER_DAYS = range(3, 29)
_MOST_LABELS = 4
_WINDOWS = (1, 2, 3, 5)


def predict(past: Past) -> Prediction:
    past.require(6)
    rows = np.flatnonzero(past.complete)
    ahead = int(len(past.values) - 1 - rows[-1])
    days = past.values[rows]
    return from_paths(np.array([_sister(days[-count:], ahead) for count in _SISTER_DAYS if count <= len(days)]))


def _sister(days: Array, ahead: int) -> Array:
    labels = _labels(days)

    def error(window: int) -> float:
        """Of forecasts for the later half of the days, each from the days known by then."""
        ends = range(len(days) // 2, len(days) - ahead + 1)
        return sum(np.abs(_follow(days[:n], labels[:n], window, ahead) - days[n - 1 + ahead]).sum() for n in ends)

    return _follow(days, labels, min(_WINDOWS, key=error), ahead)


def _labels(days: Array) -> Array:
    """The clustering with the best silhouette."""
    most = min(_MOST_LABELS, len(np.unique(days, axis=0)), len(days) - 1)
    tried = [KMeans(count, n_init=1, random_state=0).fit_predict(days) for count in range(2, most + 1)]
    distance = cdist(days, days)
    return max(
        tried,
        key=lambda labels: silhouette_score(distance, labels, metric="precomputed"),
        default=np.zeros(len(days), dtype=int),
    )


def _follow(days: Array, labels: Array, window: int, ahead: int) -> Array:
    """The mean of what came `ahead` days after each match. Without a match, the window shortens."""
    known = labels.tolist()
    for length in range(window, 0, -1):
        ends = [end for end in range(length, len(days) - ahead + 1) if known[end - length : end] == known[-length:]]
        if ends:
            return days[np.array(ends) - 1 + ahead].mean(axis=0)
    return days.mean(axis=0)
