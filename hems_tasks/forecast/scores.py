"""How good a forecast was. Steps whose outcome is unknown (NaN) are left out; with none known, a score is NaN."""

from dataclasses import dataclass

import numpy as np

from hems_tasks.forecast.values import LEVELS
from hems_tasks.layout import Array


@dataclass(frozen=True)
class Scores:
    """Means over steps, in the unit of the series. Lower is better, except that coverage should be 80."""

    mae: float
    """Of the median."""
    pinball: float
    """Over the levels 0.1 to 0.9."""
    crps: float
    coverage_pct: float
    """How often the outcome lay in the 10-90% band."""


def score(quantiles: Array, actual: Array, levels: Array | tuple[float, ...] = LEVELS) -> Scores:
    """Quantiles [level, step] against the outcome [step]. The levels rise, and include 0.1, 0.5 and 0.9."""
    known = np.isfinite(actual)
    if not known.any():
        return Scores(np.nan, np.nan, np.nan, np.nan)
    quantiles, actual, at = quantiles[:, known], actual[known], np.round(levels, 6)
    low, median, high = (quantiles[list(at).index(level)] for level in (0.1, 0.5, 0.9))
    losses = pinball(quantiles, actual, at)
    # The CRPS is twice the pinball loss integrated over all levels, and that loss vanishes at both ends.
    crps = 2 * np.trapezoid(np.pad(losses, 1), np.concatenate([[0], at, [1]]))
    return Scores(
        mae=float(np.abs(median - actual).mean()),
        pinball=float(losses[(at >= 0.1) & (at <= 0.9)].mean()),
        crps=float(crps),
        coverage_pct=float(100 * ((low <= actual) & (actual <= high)).mean()),
    )


def pinball(quantiles: Array, actual: Array, levels: Array | tuple[float, ...] = LEVELS) -> Array:
    """[level]: the mean pinball loss."""
    error, level = actual - quantiles, np.asarray(levels)[:, None]
    return np.maximum(level * error, (level - 1) * error)[:, np.isfinite(actual)].mean(axis=1)


def energy_score(paths: Array, actual: Array, probability: Array | None = None) -> float:
    """Of paths [scenario, step], which are equally likely unless given a probability.

    Distances are root mean squares over steps, so that days of different lengths and steps compare.
    """
    from scipy.spatial.distance import cdist  # slow to import

    known = np.isfinite(actual)
    if not known.any():
        return np.nan
    weights = np.full(len(paths), 1 / len(paths)) if probability is None else probability
    errors = (paths - actual)[:, known] / np.sqrt(known.sum())
    return float(weights @ np.linalg.norm(errors, axis=1) - weights @ cdist(errors, errors) @ weights / 2)
