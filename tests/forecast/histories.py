"""Synthetic histories whose truth is known."""

import datetime as dt

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from hems_tasks.clock import Day, steps
from hems_tasks.forecast.values import LEVELS, UNDATED, Forecast, History

ZONE = "Europe/Amsterdam"


def world(day, days, data_minutes=None, seed=0):
    """Weather, load, PV and price up to the day's end: a daily shape, the weather's effect, and noise."""
    rng = np.random.default_rng(seed)
    times = steps(day.shifted(-days).start, day.end, data_minutes or day.step_minutes)
    local = times.tz_convert(ZONE)
    hour = np.asarray(local.hour + local.minute / 60)
    date = pd.factorize(local.date)[0]
    cloud = rng.uniform(0, 100, days + 1)[date]
    temperature = 12 + rng.normal(0, 4, days + 1)[date] + 4 * np.sin((hour - 9) * np.pi / 12)
    sun = np.cos(np.asarray(times.hour + times.minute / 60 - 11.2) * np.pi / 14).clip(min=0)
    evening = np.exp(-(((hour - 19) / 2) ** 2))
    noise = rng.standard_normal((3, len(times)))
    table = {
        "cloud_cover_pct": cloud,
        "temperature_c": temperature,
        "load": 25 + 15 * evening - 0.8 * temperature + noise[0],
        "pv": 40 * sun * (1 - 0.007 * cloud) * (1 + 0.05 * noise[1]),
        "price": 80 + 60 * evening - 20 * (local.day_of_week >= 5) + rng.normal(0, 6, days + 1)[date] + 4 * noise[2],
    }
    return pd.DataFrame(table, index=times).reindex(steps(times[0], day.end, day.step_minutes), method="ffill")


def history(series, day, table, latitude=52.0):
    known_at = day.shifted(-1).at(dt.time(10))
    values = table[series][table.index < day.start]
    if series != "price":
        values = values.where(values.index < known_at)
    weather = table.drop(columns=["load", "pv", "price"])
    return History(day, known_at, values, weather, latitude, None if latitude is None else 5.0, "NL")


def delivery(date="2024-06-12", step_minutes=60):
    return Day(dt.date.fromisoformat(date), ZONE, step_minutes)


def from_paths(series, paths, dated=True, step_minutes=60):
    """A forecast that is just these equally likely days."""
    origins = np.arange(len(paths)) + 700_000 if dated else np.full(len(paths), UNDATED)
    times = delivery(step_minutes=step_minutes).times
    return Forecast(times, np.quantile(paths, LEVELS, axis=0), series, "given", paths, origins)


def persistent_noise(days, seed, persistence=0.8):
    """[day, hour]: an AR(1) process of variance 1."""
    noise = np.random.default_rng(seed).standard_normal(days * 24)
    return lfilter([np.sqrt(1 - persistence**2)], [1, -persistence], noise).reshape(days, 24)
