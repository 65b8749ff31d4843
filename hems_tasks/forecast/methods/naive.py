"""The fallback and the baseline: recent days, as they were. It works from a single reading.

The last 14 days are its scenarios. With under four days, it takes their mean and assumes an error of 25%.
"""

import numpy as np

from hems_tasks.forecast.past import Past, fill
from hems_tasks.forecast.prediction import Prediction, from_paths, generator

_DAYS = 14
_FEWEST_DAYS = 4
_ASSUMED_ERROR = 0.25
"""The standard deviation, as a share of the value, while there are too few days to show it."""


def predict(past: Past) -> Prediction:
    rows = np.flatnonzero(past.complete)[-_DAYS:]
    if len(rows) >= _FEWEST_DAYS:
        return from_paths(past.values[rows], past.ordinals[rows])
    typical = fill(past.values)[-1]
    rng = generator(past)
    noise = (rng.standard_normal((100, 1)) + rng.standard_normal((100, len(typical)))) / np.sqrt(2)
    return from_paths(typical * (1 + _ASSUMED_ERROR * np.vstack([noise, -noise])).clip(0, 2))
