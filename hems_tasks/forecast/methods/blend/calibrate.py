"""From held-out point forecasts to quantiles and paths: normalised conformal prediction, a whole day at a time."""

import numpy as np
from sklearn.linear_model import GammaRegressor

from hems_tasks.forecast.methods.blend import features as f
from hems_tasks.forecast.past import Past, recent_mean
from hems_tasks.forecast.prediction import Prediction
from hems_tasks.forecast.values import LEVELS
from hems_tasks.layout import Array

_ERROR_DAYS = 170
_HALF_LIFE_DAYS = 60


def calibrate(past: Past, fit: f.Fit) -> Prediction:
    """Each past day's errors become one path, rescaled from that day's conditions to the delivery day's."""
    held = past.values.shape[1] // fit.values.shape[1]
    point = _refined(past, fit.values, held)
    unit = fit.unit.repeat(held, axis=1)
    errors = (past.values - point) / unit
    rows = np.flatnonzero(past.complete & f.age_weights(past, 1e9).any(axis=1))[-_ERROR_DAYS:]
    above, below = _sizes(past, errors, fit, rows, held)
    scores = fit.widening * (errors / np.where(errors > 0, above, below))[rows]

    def today(score: Array) -> Array:
        return point[-1] + score * unit[-1] * np.where(score > 0, above[-1], below[-1])

    # The steps share their quantiles, as far as they matter: one step's errors alone are too few for the tails.
    relevant = unit[rows] >= 0.1 * unit[rows].mean()
    pool = scores[relevant] - np.median(scores[relevant])
    quantiles = today(np.quantile(pool, LEVELS, method="weibull")[:, None])
    # A path keeps only its day's rank at each step (ensemble copula coupling). Its own errors would give neighbouring
    # steps means that differ by chance, and a battery trades on just those differences.
    ranked = np.quantile(pool, (np.arange(len(rows)) + 0.5) / len(rows))
    paths = today(ranked[scores.argsort(axis=0, kind="stable").argsort(axis=0)])
    return Prediction(quantiles, paths, past.ordinals[rows])


def _refined(past: Past, hourly: Array, held: int) -> Array:
    """Hourly forecasts on the data's steps: the slope through each hour, and the pattern within it of recent days."""
    if held == 1:
        return hourly

    def within(cells: Array) -> Array:
        return cells - cells.reshape(len(cells), -1, held).mean(axis=2).repeat(held, axis=1)

    position = (np.arange(hourly.shape[1] * held) + 0.5) / held - 0.5
    slope = within(np.array([np.interp(position, np.arange(len(row)), row) for row in hourly]))
    seen = within(past.values)
    # Days from before the market or the meters went to finer steps have no pattern to learn or to miss.
    flat = np.abs(seen).max(axis=1, keepdims=True) < 1e-6
    pattern = recent_mean(np.where(flat, np.nan, seen - slope), 10)
    pattern = np.nan_to_num(f.earlier(pattern, f.staleness(past)))
    trust = _trust(seen - slope, pattern, ~flat)
    return hourly.repeat(held, axis=1) + np.where(flat, 0, slope + trust * pattern)


def _trust(seen: Array, pattern: Array, where: Array) -> float:
    """How much of the recent pattern comes back, from 0 to 1. A market's does; a meter's is mostly noise."""
    both = where & np.isfinite(seen) & (pattern != 0)
    return float(np.clip(seen[both] @ pattern[both] / (pattern[both] @ pattern[both]), 0, 1)) if both.any() else 0.5


def _sizes(past: Past, errors: Array, fit: f.Fit, rows: Array, held: int) -> tuple[Array, Array]:
    """The mean size of an error above the forecast and of one below it. A clear day can only disappoint."""
    shape, steps = fit.values.shape, errors.shape[1]
    size = np.abs(errors).reshape(len(errors), -1, held).mean(axis=2)
    floor = 0.02 * np.nanmean(size) + 1e-9
    age, angle = f.staleness(past)[::held], past.hours[::held] * np.pi / 12
    lately = np.nan_to_num(f.earlier(recent_mean(size, 12), age), nan=np.nanmean(size)) + floor
    columns = [wave(turns * angle) for turns in (1, 2, 3) for wave in (np.sin, np.cos)]
    columns += [np.log(f.smoothed(lately, 1)), np.log(lately.mean(axis=1, keepdims=True)), *fit.drivers]
    used = np.isin(np.arange(len(errors)), rows)
    terms = f.standardised(f.table(columns, shape), used.repeat(shape[1])).clip(-3.5, 3.5)
    weight = used[:, None] * 0.5 ** ((rows[-1] - np.arange(len(errors))[:, None]).clip(min=0) / _HALF_LIFE_DAYS)
    weight = weight * np.minimum(fit.unit / fit.unit.mean(), 1)
    sizes = []
    for side in (1, -1):
        signed = np.nan_to_num(side * errors).reshape(-1, held)
        count = (signed > 0).sum(axis=1)
        cells = (count > 0) & (weight.ravel() > 0)
        if not cells.any():
            sizes.append(np.full(errors.shape, floor))
            continue
        mean = signed.clip(min=0).sum(axis=1)[cells] / count[cells] + floor
        model = GammaRegressor(alpha=8 / len(rows), solver="newton-cholesky")
        model.fit(terms[cells], mean, (weight.ravel() * count)[cells])
        sizes.append(model.predict(terms).repeat(held).reshape(-1, steps))
    return sizes[0], sizes[1]
