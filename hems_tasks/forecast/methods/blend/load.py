"""The fleet's load, from the calendar, the weather that the buildings have soaked up, and the latest readings."""

import numpy as np

from hems_tasks.forecast.methods.blend import features as f
from hems_tasks.forecast.past import Past, fill, recent_mean
from hems_tasks.forecast.sun import clear_sky
from hems_tasks.layout import Array

_TREE_SHARE = 0.15
_PENALTY = 0.03


def fit(past: Past) -> f.Fit:
    known = fill(past.values)
    # Load varies in proportion to itself. Unlike a logarithm, asinh bears the zeros of a grid meter at noon.
    knee = 0.4 * np.abs(known).mean()
    target = np.arcsinh(known / knee)
    age = f.staleness(past)
    usual = f.earlier(recent_mean(target, 7), age)
    latest = f.earlier(target - usual, age)
    kinds = f.day_kinds(past)[:, None]
    trend = np.arange(len(target))[:, None]
    near, inputs = _weather(past, age)
    near += [0.15 * (kinds >= f.SATURDAY), trend / 450]
    inputs += [
        latest[:, age == age.min()].mean(axis=1, keepdims=True),
        latest[:, age == age.max()].mean(axis=1, keepdims=True),
        f.earlier(recent_mean(target, 1), age) - usual,
        f.earlier(target, np.maximum(age, 7)) - usual,
        kinds >= f.SATURDAY,
        kinds == f.SUNDAY,
        kinds,
        trend,
    ]
    kernel, trees = f.kernel_and_trees(past, target, usual, f.age_weights(past, 70), near, inputs, _PENALTY)
    if "temperature_c" in past.weather:
        level = (1 - _TREE_SHARE) * kernel + _TREE_SHARE * trees
    else:  # the kernel then takes spells of weather for trends
        level = (kernel + trees + usual) / 3
    return f.Fit(knee * np.sinh(level), knee * np.cosh(level), [level, kinds >= f.SATURDAY, np.abs(kernel - trees)])


def _weather(past: Past, age: Array) -> tuple[list[Array], list[Array]]:
    """For the kernel, and for the linear terms and trees."""
    near, inputs = [], []
    if "temperature_c" in past.weather:
        air = past.weather["temperature_c"]
        rooms, walls = f.lagging(air, 3), f.lagging(air, 18)
        near += [air / 50, rooms / 33, walls / 50]
        inputs += [air, rooms, walls, f.lagging(air, 60), f.earlier(walls, 1)]
        inputs += [rooms - f.earlier(recent_mean(rooms, days), age) for days in (1, 7)]
    located = past.history.latitude is not None and past.history.longitude is not None
    sky = clear_sky(past) if located else np.sin((past.hours - 6) * np.pi / 12).clip(min=0) * np.ones_like(past.values)
    for cloud in f.cloudiness(past, sky)[:1]:
        sun = f.lagging(sky * (1 - 0.7 * cloud), 2)
        near += [sun / 3.3, f.smoothed(cloud, 2) / 4]
        inputs += [sun, sun - f.earlier(recent_mean(sun, 7), age), f.smoothed(cloud, 2), sky * (1 - cloud)]
    return near, [*inputs, sky]
