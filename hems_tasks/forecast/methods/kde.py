"""Prices from a kernel density over the same weekday of the last three months (Correa-Florez et al.).

The density is over whole days rather than single hours, because a day's shape is what a battery trades.
"""

import numpy as np
from sklearn.neighbors import KernelDensity

from hems_tasks.forecast.past import Past
from hems_tasks.forecast.prediction import SIMULATED_PATHS, Prediction, from_paths, generator

_WINDOW_DAYS = 92
_FEWEST_WEEKDAYS = 4


def predict(past: Past) -> Prediction:
    past.require(_FEWEST_WEEKDAYS)
    rows = np.flatnonzero(past.complete)
    rows = rows[rows > rows[-1] - _WINDOW_DAYS]
    alike = rows[past.weekdays[rows] == past.weekdays[-1]]
    days = past.values[alike if len(alike) >= _FEWEST_WEEKDAYS else rows]
    mean = days.mean(axis=0)
    # On whitened principal components the kernel has the days' own covariance, so it adds no hour-to-hour noise.
    scores, spread, shapes = np.linalg.svd(days - mean, full_matrices=False)
    root = np.sqrt(len(days))
    bandwidth = 1.06 * len(days) ** -0.2  # Silverman's rule, for each component
    density = KernelDensity(bandwidth=bandwidth).fit(scores * root)
    drawn = density.sample(SIMULATED_PATHS, random_state=int(generator(past).integers(2**32)))
    deviations = (drawn * spread / root) @ shapes
    return from_paths(mean + deviations - deviations.mean(axis=0))
