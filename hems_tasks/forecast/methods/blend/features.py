"""Building blocks of the blend's inputs. Arrays are [day, hour] unless said otherwise."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass

import holidays
import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter

from hems_tasks.forecast.methods.blend.learners import folds, forest, kernel_basis, ridge
from hems_tasks.forecast.past import Past
from hems_tasks.layout import Array

SATURDAY, SUNDAY = 5, 6
_RECENT_HALF_LIFE_DAYS = 15
_RECENT_DAYS = 100


@dataclass(frozen=True)
class Fit:
    """A point forecast of every day, each made without that day's week."""

    values: Array
    unit: Array
    """What the size of an error is roughly proportional to."""
    drivers: Sequence[Array]
    """What else that size may depend on."""
    widening: float = 1.0
    """How much larger than the held-out errors the forecast's are."""


def day_kinds(past: Past) -> Array:
    """[day]: the weekday, with the zone's public holidays as Sundays."""
    country = (past.history.zone or "")[:2].upper()
    try:
        free = holidays.country_holidays(country, years=range(past.dates[0].year, past.day.date.year + 1))
    except NotImplementedError:
        return past.weekdays
    off = np.array([date in free for date in past.dates])
    # Many stay at home between Christmas and New Year, and on a Friday after a holiday.
    quiet = [
        (date.month == 12 and date.day >= 24) or (date.weekday() == 4 and date - dt.timedelta(days=1) in free)
        for date in past.dates
    ]
    return np.where(off, SUNDAY, np.where(quiet, np.maximum(past.weekdays, SATURDAY), past.weekdays))


def earlier(cells: Array, days: int | Array) -> Array:
    """What each cell was that many days before, which may differ by hour. The first day stands in before it."""
    rows = np.arange(len(cells))[:, None] - np.broadcast_to(days, cells.shape[1])
    return np.take_along_axis(cells, rows.clip(min=0), axis=0)


def staleness(past: Past) -> Array:
    """[hour]: the age in days of the newest value. Past days are given inputs of that same age."""
    return np.isfinite(past.values)[::-1].argmax(axis=0).clip(1, max(2, past.complete.sum() // 4))


def lagging(cells: Array, half_life_hours: float) -> Array:
    """The series as something slow follows it, such as a building's temperature."""
    keep, flat = 0.5 ** (1 / half_life_hours), cells.ravel()
    return (lfilter([1 - keep], [1, -keep], flat - flat[0]) + flat[0]).reshape(cells.shape)


def smoothed(cells: Array, hours: float) -> Array:
    return gaussian_filter1d(cells.ravel(), hours, mode="nearest").reshape(cells.shape)


def later(cells: Array, hours: int) -> Array:
    """What each cell is that many hours on."""
    return cells.ravel()[(np.arange(cells.size) + hours).clip(0, cells.size - 1)].reshape(cells.shape)


def cloudiness(past: Past, sky: Array) -> list[Array]:
    """From 0 (clear) to 1, by irradiance and by cloud cover: as many as the weather has, the better one first."""
    found = []
    if "ghi_w_m2" in past.weather:
        irradiance = past.weather["ghi_w_m2"]
        share = irradiance / max(np.quantile(irradiance / (sky + 0.05), 0.98), 1e-9)
        found.append((1 - (share + 0.025) / (sky + 0.05)).clip(-0.2, 1))
    if "cloud_cover_pct" in past.weather:
        found.append(past.weather["cloud_cover_pct"] / 100)
    return found


def age_weights(past: Past, half_life_days: float) -> Array:
    """Lower for older cells; 0 where unknown, and on the first days, whose lagged inputs are made up."""
    days = len(past.values)
    weight = np.isfinite(past.values) * 0.5 ** (np.arange(days)[::-1, None] / half_life_days)
    weight[: min(7, past.complete.sum() // 6)] = 0
    return weight


def table(columns: Sequence[Array], shape: tuple[int, ...]) -> Array:
    """[cell, column] from arrays that broadcast to the shape."""
    return np.stack([np.broadcast_to(column, shape).ravel() for column in columns], axis=1).astype(float)


def standardised(columns: Array, used: Array) -> Array:
    """Each column with mean 0 and variance 1 over the used rows; 0 where it does not vary over them."""
    spread = columns[used].std(axis=0)
    return ((columns - columns[used].mean(axis=0)) / np.where(spread > 1e-9, spread, np.inf)).clip(-5, 5)


def kernel_and_trees(
    past: Past, target: Array, usual: Array, weight: Array, near: list[Array], inputs: list[Array], penalty: float
) -> tuple[Array, Array]:
    """Two held-out predictions of the target, over all hours at once.

    The kernel holds cells alike where the hour and `near` are, each given in units of its reach, and is linear in
    `inputs`. The trees predict the departure from `usual`.
    """
    shape, used, angle = target.shape, weight.ravel() > 0, past.hours * np.pi / 12
    fold = folds(past.complete).repeat(shape[1])
    columns = table([usual, past.hours, *inputs], shape)
    points = table([0.5 * np.sin(angle), 0.5 * np.cos(angle), *near], shape)
    hours = np.tile(np.eye(shape[1]), (shape[0], 1))
    basis = np.hstack([kernel_basis(points, used), 0.02 * standardised(columns, used), 0.2 * hours])
    kernel = ridge(basis, target.reshape(-1, 1), weight.ravel(), fold, penalty, rounds=3)
    if past.weather:  # without it, recent days show mostly their own weather
        kernel[-shape[1] :] = _from_recent_days(basis, target, weight, penalty)
    trees = forest(columns, (target - usual).ravel(), weight.ravel(), fold)
    return kernel.reshape(shape), usual + trees.reshape(shape)


def _from_recent_days(basis: Array, target: Array, weight: Array, penalty: float) -> Array:
    """The delivery day alone, by a fit that favours the last weeks, whose sun and habits are most like its own.

    Such a fit would predict earlier months badly, so their errors still come from the fit that weighs all seasons.
    """
    newest = np.flatnonzero(weight.any(axis=1))[-1]
    first = max(newest - _RECENT_DAYS, 0)
    age = (newest - np.arange(first, len(target)))[:, None].clip(min=0)
    recent = (weight[first:] * 0.5 ** (age / _RECENT_HALF_LIFE_DAYS)).ravel()
    fitted = ridge(basis[-len(recent) :], target[first:].reshape(-1, 1), recent, None, 0.6 * penalty, rounds=3)
    return fitted[-target.shape[1] :]
