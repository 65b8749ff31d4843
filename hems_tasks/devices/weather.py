"""Provides the weather that drives devices."""

import numpy as np
import pandas as pd

from hems_tasks import clock
from hems_tasks.devices.surroundings import Outlook, Readings
from hems_tasks.layout import Array

_PAST_DAYS = 28
_LONGEST_BRIDGED_HOURS = 3


def past(outlook: Outlook, column: str) -> pd.Series:
    day = outlook.day
    return outlook.weather(clock.steps(day.shifted(-_PAST_DAYS).start, day.start, day.step_minutes))[column]


def expected(outlook: Outlook, column: str) -> Array:
    """Returns the forecast by step. A gap takes the latest day's value at that time, or else NaN."""
    day = outlook.day
    forecast = outlook.weather(day.times)[column]
    forecast = forecast.interpolate(limit=round(_LONGEST_BRIDGED_HOURS / day.step_hours), limit_direction="both")
    if forecast.notna().all():
        return forecast.to_numpy()
    before = past(outlook, column)
    latest = pd.DataFrame(before.to_numpy()[day.same_times_in(pd.DatetimeIndex(before.index), _PAST_DAYS)]).bfill()
    return np.where(forecast.isna(), latest.iloc[0], forecast)


def latest(readings: Readings, column: str, otherwise: Array) -> Array:
    """Returns the weather now known for the day, with gaps filled from `otherwise`, whose shape it takes."""
    known = readings.weather[column].to_numpy()
    return np.where(np.isnan(known), otherwise, known)
