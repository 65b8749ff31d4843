"""Forecasts each home's hot-water draw from its own recent days."""

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from hems_tasks import clock
from hems_tasks.devices.surroundings import Outlook
from hems_tasks.layout import Array

_DAYS = 42
_NEARBY_HOURS = 2
_HOMES_AT_ONCE = 1000  # bounds the memory of a large fleet


def forecast_draws(outlook: Outlook, home_id: Array) -> tuple[Array, Array]:
    """Returns the expected draw in kW and the reserve to keep in kWh, each as [home, step].

    A home without readings gets the mean of those that have some, and no draw if none has.
    """
    day = outlook.day
    times = clock.steps(day.shifted(-_DAYS).start, day.start, day.step_minutes)
    meters, same_time = outlook.panel("meters", times), day.same_times_in(times, _DAYS)
    parts = [
        _from_days(meters.of("hot_water_kw", homes)[:, same_time], outlook)
        for homes in np.array_split(home_id, -(-len(home_id) // _HOMES_AT_ONCE))
    ]
    draw_kw, reserve_kwh, has_readings = (np.concatenate(part) for part in zip(*parts, strict=True))
    if has_readings.any():
        for values in (draw_kw, reserve_kwh):
            values[~has_readings] = values[has_readings].mean(axis=0)
    return draw_kw, reserve_kwh


def _from_days(drawn_kw: Array, outlook: Outlook) -> tuple[Array, Array, Array]:
    """Returns the mean draw, the reserve, and which homes have readings. `drawn_kw` is [home, past day, step]."""
    per_hour = round(1 / outlook.day.step_hours)
    known = ~np.isnan(drawn_kw)
    # An hour's energy, because readings may be hourly and a re-solve cannot react before it has seen them.
    hourly_kwh = uniform_filter1d(np.where(known, np.maximum(drawn_kw, 0), 0), per_hour, axis=2, mode="wrap")
    days = known.sum(axis=1)
    mean_kw = np.maximum(hourly_kwh.sum(axis=1), 0) / np.maximum(days, 1)

    def quantiles(values: Array, *levels: float) -> list[Array]:
        ordered = np.sort(np.where(known, values, np.inf), axis=1)
        ranks = (np.rint(level * np.maximum(days - 1, 0)).astype(int)[:, None] for level in levels)
        return [np.where(days > 0, np.take_along_axis(ordered, rank, axis=1)[:, 0], 0) for rank in ranks]

    reserve_kwh = np.zeros_like(mean_kw)
    if cover := outlook.comfort.hot_water_cover:
        nearby_kwh = maximum_filter1d(hourly_kwh, 2 * _NEARBY_HOURS * per_hour + 1, axis=2, mode="wrap")
        reserve_kwh += np.maximum(quantiles(nearby_kwh, cover)[0] - mean_kw * outlook.day.step_hours, 0)
    if outlook.gamma_hot_water:
        low_kwh, high_kwh = quantiles(hourly_kwh, 0.1, 0.9)
        reserve_kwh += outlook.gamma_hot_water * (high_kwh - low_kwh) / 2
    return mean_kw, reserve_kwh, days.any(axis=1)
