"""Forecasts each home's own net load, with its spread, from that home's readings and the weather.

No other home enters a home's forecast, so it is the same in a fleet of any size. All homes share the weights that
compare past hours with coming ones, and so 100,000 homes take only a few matrix products.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.linalg import inv
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter
from scipy.spatial.distance import cdist

from hems_tasks.forecast._home_forecast import DRAWS, HomeForecast
from hems_tasks.layout import Array

DAYS = 28
"""How many days of readings it learns from."""
_HOMES_AT_ONCE = 2000
_LOAD_HALF_LIFE_DAYS = 21
_PV_HALF_LIFE_DAYS = 14
# The variance of an hour's chance departure, against that of what like hours share.
_LOAD_NOISE = 4.0
_PV_NOISE = 0.4
_UNHEARD_NOISE = 1e3


def forecast_homes(
    home_id: pd.Index,
    readings: Mapping[str, Array],
    same_time: Array,
    weather: Mapping[str, Array],
    is_weekend: Array,
    per_hour: int,
) -> HomeForecast:
    """`readings` has `load_kw` and `pv_kw`, [home, time], and `same_time` indexes their times by [past day, step].

    `weather`, [day, hour], and `is_weekend` have two days more: those to forecast.
    """
    chunks = [slice(first, first + _HOMES_AT_ONCE) for first in range(0, len(home_id), _HOMES_AT_ONCE)]
    heard = np.any([~np.isnan(readings["load_kw"][some]).all(axis=0) for some in chunks], axis=0)
    known = np.asarray(heard[same_time].reshape(len(same_time), -1, per_hour).any(axis=2))
    smoothers = _smoothers(weather, is_weekend, known)
    parts = [
        _of_homes(readings["load_kw"][some][:, same_time], readings["pv_kw"][some][:, same_time], *smoothers)
        for some in chunks
    ]
    load_kw, pv_kw, offsets_kw = (np.concatenate(part, dtype=np.float32) for part in zip(*parts, strict=True))
    return HomeForecast(home_id, load_kw, pv_kw, offsets_kw)


def _smoothers(weather: Mapping[str, Array], is_weekend: Array, known: Array) -> tuple[Array, Array]:
    """For load and for PV, [hour of all days, past hour]: what each past departure from the usual says of an hour.

    Each feature is scaled so that hours about 1 apart in it have little in common.
    """
    day, hour = np.indices((len(is_weekend), known.shape[1]))
    load = [np.sin(hour * np.pi / 12), np.cos(hour * np.pi / 12), 0.4 * is_weekend[day], day / 25]
    pv = [hour / 5, day / 40]
    weather = {name: _filled(values) for name, values in weather.items() if np.isfinite(values[:-2]).mean() > 0.25}
    if "temperature_c" in weather:
        air_c = weather["temperature_c"]
        rooms_c = lfilter([0.25], [1, -0.75], air_c.ravel() - air_c[0, 0]).reshape(air_c.shape)
        load += [rooms_c / 10, air_c.mean(axis=1)[day] / 20]
        pv += [(air_c - air_c[:, :6].mean(axis=1, keepdims=True)) / 15]
    if (cloud := _cloudiness(weather)) is not None:
        pv += [gaussian_filter1d(cloud, hours, axis=1) for hours in (0.7, 2.5)]
        load += [gaussian_filter1d(cloud, 2, axis=1) / 3]
    daylight = np.sin((hour[:-2] - 5) * np.pi / 16).clip(min=0)
    return _smoother(load, known, _LOAD_NOISE), _smoother(pv, known, _PV_NOISE / (daylight**2 + 0.02))


def _cloudiness(weather: Mapping[str, Array]) -> Array | None:
    if "ghi_w_m2" in weather:
        irradiance = weather["ghi_w_m2"].clip(min=0) + 10
        return 1.5 * (1 - irradiance / irradiance.max(axis=0))
    return weather["cloud_cover_pct"] / 100 if "cloud_cover_pct" in weather else None


def _filled(values: Array) -> Array:
    """Short gaps are bridged, and longer ones get the recent weather of that hour."""
    bridged = pd.Series(values.ravel()).interpolate(limit=3, limit_area="inside").to_numpy()
    table = pd.DataFrame(bridged.reshape(values.shape))
    return table.fillna(table.tail(9).mean()).fillna(np.nanmean(values)).to_numpy()


def _smoother(features: list[Array], known: Array, noise: Array | float) -> Array:
    """A Gaussian process. Each past day is predicted without its own readings, so that its errors are honest."""
    points, past = np.stack([feature.ravel() for feature in features], axis=1), known.size
    distance = (np.sqrt(3) * cdist(points, points[:past])).astype(np.float32)
    likeness = (1 + distance) * np.exp(-distance)
    likeness[np.diag_indices(past)] += np.where(known, noise, _UNHEARD_NOISE).ravel()
    inverse = inv(likeness[:past], assume_a="pos", check_finite=False)
    held_out = np.eye(past, dtype=np.float32)
    for rows in (slice(first, first + known.shape[1]) for first in range(0, past, known.shape[1])):
        held_out[rows] -= np.linalg.inv(inverse[rows, rows]) @ inverse[rows]
    return np.vstack([held_out, likeness[past:] @ inverse])


def _of_homes(load_kw: Array, pv_kw: Array, load_smoother: Array, pv_smoother: Array) -> tuple[Array, Array, Array]:
    """Takes [home, past day, step]. Returns the two forecasts and the offsets."""
    homes, days, steps = load_kw.shape
    hours = load_smoother.shape[1] // days
    usual_kw = gaussian_filter1d(_usual_kw(load_kw, _LOAD_HALF_LIFE_DAYS), steps / hours / 2, axis=2, mode="wrap")
    load = _as_seen(usual_kw + _smoothed(load_kw - usual_kw, load_smoother), load_kw)
    usual_kw = _usual_kw(pv_kw, _PV_HALF_LIFE_DAYS)
    unit_kw = np.abs(usual_kw) + 0.05 * np.abs(usual_kw).max(axis=2, keepdims=True) + 1e-6
    pv = _as_seen(usual_kw * (1 + _smoothed((pv_kw - usual_kw) / unit_kw, pv_smoother)), pv_kw)
    errors_kw = (load_kw - pv_kw - (load - pv)[:, :days]).reshape(homes, days, hours, -1)
    offsets_kw = _offsets_kw(errors_kw.transpose(0, 2, 1, 3).reshape(homes, hours, -1))
    return load[:, days:].reshape(homes, -1), pv[:, days:].reshape(homes, -1), offsets_kw


def _usual_kw(past_kw: Array, half_life_days: float) -> Array:
    """[home, 1, step]: the mean of recent days. A step that was never read gets the home's overall mean."""
    weight = (0.5 ** (np.arange(past_kw.shape[1])[::-1] / half_life_days)).astype(np.float32)
    total_kw, count = weight @ np.nan_to_num(past_kw), weight @ (~np.isnan(past_kw)).astype(np.float32)
    overall_kw = total_kw.sum(axis=1, keepdims=True) / (count.sum(axis=1, keepdims=True) + 1e-9)
    return np.where(count > 0, total_kw / (count + 1e-9), overall_kw)[:, None]


def _smoothed(departure: Array, smoother: Array) -> Array:
    """From [home, past day, step] to the same with two days more."""
    homes, days, steps = departure.shape
    hourly = np.nan_to_num(departure).reshape(homes, smoother.shape[1], -1).mean(axis=2)
    fitted = (hourly @ smoother.T).reshape(homes, days + 2, -1)
    return fitted.repeat(steps // fitted.shape[2], axis=2)


def _as_seen(expected_kw: Array, past_kw: Array) -> Array:
    least_kw, most_kw = (side.reduce(past_kw, axis=(1, 2), initial=0, keepdims=True) for side in (np.fmin, np.fmax))
    return expected_kw.clip(least_kw, most_kw)


def _offsets_kw(errors_kw: Array) -> Array:
    """From [home, hour, error], with NaN, to the means of equally likely slices. Those keep the tails."""
    count = (~np.isnan(errors_kw)).sum(axis=2, keepdims=True)
    ordered_kw = np.nan_to_num(np.sort(errors_kw, axis=2))
    edges = count * np.arange(DRAWS + 1) / DRAWS
    whole = np.minimum(edges.astype(int), ordered_kw.shape[2] - 1)
    below_kw = np.take_along_axis(ordered_kw.cumsum(axis=2) - ordered_kw, whole, axis=2)
    below_kw = below_kw + (edges - whole) * np.take_along_axis(ordered_kw, whole, axis=2)
    offsets_kw = np.diff(below_kw, axis=2) * DRAWS / np.maximum(count, 1)
    return offsets_kw - offsets_kw.mean(axis=2, keepdims=True)
