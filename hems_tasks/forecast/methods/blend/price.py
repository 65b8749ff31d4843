"""Day-ahead prices, from whole earlier days, the calendar, and any weather that has proved to matter."""

import numpy as np

from hems_tasks.forecast.methods.blend import features as f
from hems_tasks.forecast.methods.blend.learners import folds, forest, kernel_basis, ridge
from hems_tasks.forecast.past import Past, fill, recent_mean
from hems_tasks.layout import Array

_SHARES = {"kernel": 0.5, "linear": 0.25, "trees": 0.25}
_HALF_LIFE_DAYS = 300
_WIDENING = 1.06
"""A held-out week is predicted with the help of later weeks, and markets drift."""
_WEATHER_GAIN = 0.02
"""A weather column is used only if it lowers the held-out error by this share. The homes may be far from the wind
farms and solar parks that set the zone's price."""


def fit(past: Past) -> f.Fit:
    known = fill(past.values)
    recent = known[past.complete][-90:]
    centre = np.median(recent)
    # Linear for everyday prices and logarithmic for spikes, which would otherwise rule a least-squares fit.
    knee = max(4.5 * np.median(np.abs(recent - centre)), 0.5 * recent.std(), 1e-3)
    target = np.arcsinh((known - centre) / knee)
    kinds, age = f.day_kinds(past), int(f.staleness(past).max())
    fold, weight = folds(past.complete), f.age_weights(past, _HALF_LIFE_DAYS).min(axis=1)
    effect = _day_kind_effect(target, kinds, age)
    plain = target - effect
    usual = f.earlier(recent_mean(plain, 7), age) + effect
    latest = f.earlier(plain, age) + effect - usual

    lagged = [f.earlier(target, age), 0.5 * f.earlier(target, age + 1), 0.5 * f.earlier(target, max(age, 7)), usual]
    terms = np.hstack([*lagged, 0.6 * np.eye(7)[kinds]])
    terms -= terms.mean(axis=0)
    weather = _telling_weather(past, terms, target - usual, weight, fold)
    linear = usual + _linear(np.hstack([terms, *(_daily_terms(w) for w in weather)]), target - usual, weight, fold)

    season = past.ordinals[:, None] * 2 * np.pi / 365.25
    calendar = np.eye(7)[kinds] * [0.1, 0, 0, 0, 0.07, 0.15, 0.15]
    days = [_blocks(latest, 8), 1.5 * latest[:, -1:], _blocks(usual, 6), calendar, *(_blocks(w, 4) for w in weather)]
    points = np.hstack([*days, 0.17 * np.sin(season), 0.17 * np.cos(season)]) / 1.2
    basis = np.hstack([0.55 * kernel_basis(points, weight > 0, most=400), 0.4 * (points - points.mean(axis=0))])
    basis = np.hstack([basis, *(0.3 * _daily_terms(w) for w in weather)])
    kernel = usual + 0.1 * latest + ridge(basis, target - usual - 0.1 * latest, weight, fold, 0.25, rounds=1)

    cells = [past.hours, kinds[:, None], f.earlier(kinds[:, None], age), usual, effect, latest, f.smoothed(latest, 1.5)]
    cells += [days - usual for days in (*lagged[:1], f.earlier(target, max(age, 7)), lagged[0][:, -1:])]
    cells += [f.earlier(recent_mean(plain, half_life), age) + effect - usual for half_life in (2, 25)]
    cells += [latest.mean(axis=1, keepdims=True), latest[:, -1:], *_blocks(latest, 4).T[:, :, None]]
    cells += [w for column in weather for w in (column, column - f.earlier(column, age), column.mean(axis=1)[:, None])]
    hours = target.shape[1]
    trees = forest(f.table(cells, target.shape), (target - usual).ravel(), weight.repeat(hours), fold.repeat(hours))
    trees = usual + trees.reshape(target.shape)

    level = _SHARES["kernel"] * kernel + _SHARES["linear"] * linear + _SHARES["trees"] * trees
    level = level.clip(target.min() - 0.5, target.max() + 0.5)
    drivers = [level, level**2, np.abs(latest), np.abs(linear - trees), kinds[:, None] >= f.SATURDAY]
    return f.Fit(centre + knee * np.sinh(level), knee * np.cosh(level), drivers, _WIDENING)


def _day_kind_effect(target: Array, kinds: Array, age: int) -> Array:
    """How working days, Saturdays and Sundays have lately differed from the days around them."""
    departure = target - f.earlier(recent_mean(target, 14), 1)
    group, effect = np.where(kinds < f.SATURDAY, 0, kinds), np.zeros_like(target)
    for kind in np.unique(group):
        own = np.where((group == kind)[:, None], departure, np.nan)
        own[0] = 0
        effect[group == kind] = f.earlier(recent_mean(own, 40), age)[group == kind]
    return effect


def _linear(terms: Array, target: Array, weight: Array, fold: Array) -> Array:
    return ridge(terms, target, weight, fold, penalty=2.0)


def _telling_weather(past: Past, terms: Array, target: Array, weight: Array, fold: Array) -> list[Array]:
    """The departures from recent weather that help to predict the price, on about the scale of the target."""

    def error(*extra: Array) -> float:
        return float(weight @ np.abs(target - _linear(np.hstack([terms, *extra]), target, weight, fold)).mean(axis=1))

    found: list[Array] = []
    # Over a few weeks, some column always seems to help.
    best = error() if past.complete.sum() >= 28 else 0.0
    for column in past.weather.values():
        departure = column - f.earlier(recent_mean(column, 7), 1)
        departure = 0.15 * departure / max(departure[-90:].std(), 1e-9)
        tried = error(*(_daily_terms(w) for w in [*found, departure]))
        if tried < (1 - _WEATHER_GAIN) * best:
            found, best = [*found, departure], tried
    return found


def _daily_terms(weather: Array) -> Array:
    """The day's weather, and the day before's, which explains that day's prices."""
    return 2 * np.hstack([_blocks(weather, 6), _blocks(f.earlier(weather, 1), 3)])


def _blocks(cells: Array, count: int) -> Array:
    """[day, block]: means over equal parts of the day."""
    return np.column_stack([part.mean(axis=1) for part in np.array_split(cells, count, axis=1)])
