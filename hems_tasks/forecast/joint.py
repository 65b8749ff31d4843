"""Draws whole days from several forecasts at once."""

from collections.abc import Sequence

import numpy as np

from hems_tasks.forecast.values import UNDATED, Forecast
from hems_tasks.layout import Array

_SMOOTHING = 0.3
"""The kernel's width, in standard deviations. It makes many distinct days out of a few past ones."""


def draw(forecasts: Sequence[Forecast], count: int, rng: np.random.Generator) -> list[Array]:
    """[count, step] of each forecast.

    A draw takes every series' errors from the same past day, which keeps the dependence between steps and between
    series as it was seen. It is blurred by a kernel with that same covariance, and shrunk to keep the variance.
    """
    days = np.setdiff1d(np.concatenate([forecast.origins for forecast in forecasts]), [UNDATED])
    picks = days[_evenly(len(days), count, rng)] if len(days) else np.full(count, UNDATED)
    noise = rng.standard_normal((count, len(days)))
    drawn = []
    for forecast in forecasts:
        paths, origins = forecast.paths, forecast.origins
        rows = _evenly(len(paths), count, rng)
        if origins[0] == UNDATED:
            drawn.append(paths[rows])
            continue
        shared = np.isin(picks, origins)
        rows[shared] = np.searchsorted(origins, picks[shared])
        mean = paths.mean(axis=0)
        blur = noise[:, np.searchsorted(days, origins)] @ (paths - mean) / np.sqrt(len(paths))
        # A new day lies further from the mean of a few days than they do themselves.
        widening = np.sqrt((len(paths) + 1) / max(len(paths) - 1, 1))
        values = mean + widening * (np.sqrt(1 - _SMOOTHING**2) * (paths[rows] - mean) + _SMOOTHING * blur)
        possible = np.vstack([paths, forecast.quantiles])
        drawn.append(values.clip(possible.min(axis=0), possible.max(axis=0)))
    return drawn


def _evenly(choices: int, count: int, rng: np.random.Generator) -> Array:
    """Random picks that use every choice equally often, so that the mean carries little sampling error."""
    return rng.permutation(np.resize(rng.permutation(choices), count))
