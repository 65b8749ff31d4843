"""PV by a conditional kernel estimator on irradiance, or on clear sky and cloud cover (Correa-Florez et al.)."""

import numpy as np

from hems_tasks.forecast.past import Past
from hems_tasks.forecast.prediction import Prediction, from_quantiles
from hems_tasks.forecast.sun import clear_sky
from hems_tasks.forecast.values import LEVELS
from hems_tasks.layout import Array

_WINDOW_DAYS = 90
_SKY_FLOOR = 0.05
"""Keeps ratios to the clear sky finite at dawn and dusk."""


def predict(past: Past) -> Prediction:
    past.require(7)
    rows = np.flatnonzero(past.complete)[-_WINDOW_DAYS:]
    sky = clear_sky(past) + _SKY_FLOOR
    ratio = (past.values / sky)[rows]
    conditions = _conditions(past, sky)[np.append(rows, -1)]
    quantiles, errors = [], []
    for step in range(ratio.shape[1]):
        # Panels face one way, so only the same time of day is compared.
        weights = _weights(conditions[:, step])
        errors.append((ratio[:, step] - weights[:-1] @ ratio[:, step]) * sky[rows, step])
        order = np.argsort(ratio[:, step])
        share = weights[-1, order]
        quantiles.append(np.interp(LEVELS, np.cumsum(share) - share / 2, ratio[order, step]) * sky[-1, step])
    return from_quantiles(past, np.transpose(quantiles), np.transpose(errors))


def _conditions(past: Past, sky: Array) -> Array:
    """[day, step, condition], each in units of its bandwidth."""
    if "ghi_w_m2" in past.weather:
        irradiance = past.weather["ghi_w_m2"]
        return np.stack([sky / 0.2, irradiance / max(irradiance.max(), 1e-9) / sky / 0.08], axis=-1)
    return np.stack([sky / 0.12, past.weather.get("cloud_cover_pct", np.zeros_like(sky)) / 18], axis=-1)


def _weights(conditions: Array) -> Array:
    """[day and delivery day, day]: Gaussian kernel weights, with no day weighing on itself."""
    distance = ((conditions[:, None] - conditions[None, :-1]) ** 2).sum(axis=-1)
    np.fill_diagonal(distance, np.inf)
    # In conditions seldom seen, the kernel widens until it reaches five days.
    width = np.maximum(np.sort(distance, axis=1)[:, 4:5], 1)
    weights = np.exp(-distance / width / 2)
    return weights / weights.sum(axis=1, keepdims=True)
