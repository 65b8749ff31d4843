"""The fleet's PV, as a share of what it gave at that hour on recent clear days."""

import numpy as np
import pandas as pd

from hems_tasks.forecast.methods.blend import features as f
from hems_tasks.forecast.past import Past, TooLittleHistory, fill, recent_mean
from hems_tasks.forecast.sun import clear_sky
from hems_tasks.layout import Array

_TREE_SHARE = 0.3
_PENALTY = 0.3
_FLOOR = 0.03
"""Added to the clear-day output as a share of the peak, so that shares stay finite at dawn."""


def fit(past: Past) -> f.Fit:
    known, sky, age = fill(past.values), clear_sky(past), f.staleness(past)
    # The ratio to the clear sky carries the panels' size, tilt and shade; the sky itself carries the season.
    ratio = pd.DataFrame(known / (sky + 0.05)).rolling(21, min_periods=1).quantile(0.85).to_numpy()
    floor = _FLOOR * np.abs(known).max()
    clear = (f.earlier(ratio, age.max()) * (sky + 0.05)).clip(min=0) + floor
    target = (known / clear).clip(-1, 2)
    lit = clear > 1.3 * floor
    weight = f.age_weights(past, 120) * lit * clear / clear.max()
    if (weight > 0).any(axis=1).sum() < 4:
        raise TooLittleHistory
    usual = f.earlier(recent_mean(target, 10), age)
    # Snow and fog last, and the morning's readings show them.
    morning = _daily(f.earlier(target - usual, age), clear * (age == age.min()))
    near, inputs = _weather(past, sky, age)
    near += [morning / 1.4]
    inputs += [morning, _daily(f.earlier(target, age.max()), clear), sky, np.arange(len(sky))[:, None]]
    kernel, trees = f.kernel_and_trees(past, target, usual, weight, near, inputs, _PENALTY)
    share = np.where(lit, ((1 - _TREE_SHARE) * kernel + _TREE_SHARE * trees).clip(min=0), usual)
    drivers = [lit, lit * share, lit * share**2, lit * share**3, lit * np.abs(kernel - trees)]
    return f.Fit(share * clear, clear - 0.9 * floor, drivers + [lit * c for c in f.cloudiness(past, sky)])


def _daily(cells: Array, weight: Array) -> Array:
    return (cells * weight).sum(axis=1, keepdims=True) / (weight.sum(axis=1, keepdims=True) + 1e-9)


def _weather(past: Past, sky: Array, age: Array) -> tuple[list[Array], list[Array]]:
    """For the kernel, and for the linear terms and trees."""
    near, inputs = [], []
    for cloud in f.cloudiness(past, sky):
        # Cloud cover is often read on the hour, so the hour's mean lies between two readings.
        during = (cloud + f.later(cloud, 1)) / 2
        near += [during / 1.1, f.smoothed(cloud, 2) / 1.0, _daily(cloud, sky) / 1.6]
        inputs += [cloud, during, f.later(cloud, 1), f.later(cloud, -1), _daily(cloud, sky)]
        inputs += [f.smoothed(cloud, 1.5), f.smoothed(cloud, 4)]
    if "temperature_c" in past.weather:
        # Sun warms the air, so the day's warming tells thin cloud from thick.
        air = past.weather["temperature_c"]
        warmed = air - air[:, past.hours < 6].mean(axis=1, keepdims=True)
        rising = f.later(air, 1) - f.later(air, -2)
        unusual, faster = (x - f.earlier(recent_mean(x, 8), age) for x in (air, rising))
        near += [unusual / 32, warmed / 24, faster / 16]
        inputs += [air, unusual, warmed, faster, _daily(warmed, sky)]
    return near, inputs
