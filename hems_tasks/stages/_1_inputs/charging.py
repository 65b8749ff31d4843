"""Finds the cars' charging sessions in their homes' grid meter readings.

A session gives its energy and the times of plugging in and out, but not when the car charged. The energy is taken off
the top of the home's readings in that time, down to the level at which it is all accounted for:

    charging[t] = max(reading[t] - level, 0),  h * sum(charging[t]) = the session's energy,  level >= 0
"""

import numpy as np
import pandas as pd

from hems_tasks.devices.mobility import held
from hems_tasks.layout import Array, Panel

LONGEST_CHARGE = pd.Timedelta(hours=36)
"""A car that stays plugged in for longer has taken its energy by then."""
_LEAST_CAR_KW = 1.4
"""6 A on one phase."""
_HALVINGS = 40


def charging_kw(sessions: Panel, is_measured: Array, home: Array, used_kw: Array) -> Array:
    """Returns the part of `used_kw`, [home, step], that went into the cars of `sessions`.

    `home` is each car's row in `used_kw`. A session is left alone if it has telemetry: `is_measured`, [car, step].
    """
    found_kw = np.zeros(used_kw.shape)
    plugged, arrival_kw = (sessions.of(name, sessions.members) for name in ("plugged", "arrival_kw"))
    longest = LONGEST_CHARGE // (sessions.times[1] - sessions.times[0])
    session = _numbered(held(plugged) > 0, arrival_kw > 0, longest)
    session[np.isin(session, session[is_measured])] = -1
    # A home's second car is looked for in what the first one leaves.
    place = pd.Series(home).groupby(home).cumcount().to_numpy()
    for turn in np.unique(place):
        cars, rows = place == turn, home[place == turn]
        found_kw[rows] += _off_the_top(session[cars], arrival_kw[cars], used_kw[rows] - found_kw[rows])
    return found_kw


def _numbered(is_plugged: Array, arrives: Array, longest: int) -> Array:
    """Gives each [car, step] the number of its session, or -1. The step in which the car leaves belongs to it."""
    step = np.arange(arrives.shape[1])
    arrived = np.maximum.accumulate(np.where(arrives, step, -longest), axis=1)
    was_plugged = np.roll(is_plugged, 1, axis=1)
    is_on = (arrives | is_plugged | was_plugged) & (step - arrived < longest)
    return np.where(is_on, arrives.cumsum().reshape(arrives.shape), -1)


def _off_the_top(session: Array, arrival_kw: Array, used_kw: Array) -> Array:
    """Finds each session's level by bisection. Each row is one car and its home."""
    found_kw, is_on = np.zeros(used_kw.shape), session >= 0
    if not is_on.any():
        return found_kw
    number = np.unique(session[is_on], return_inverse=True)[1]
    wanted_kw = np.bincount(number, np.nan_to_num(arrival_kw[is_on]))
    # With readings missing or still to come, the car may not have charged yet. Only what stands out counts then.
    usual_kw = pd.DataFrame(used_kw).median(axis=1).clip(lower=0).to_numpy()[np.nonzero(is_on)[0]]
    is_partial = np.bincount(number, np.isnan(used_kw[is_on]))[number] > 0
    above_kw = np.nan_to_num(used_kw[is_on] - np.where(is_partial, usual_kw, 0))
    above_kw[is_partial & (above_kw < _LEAST_CAR_KW)] = 0
    low_kw, high_kw = np.zeros(len(wanted_kw)), np.full(len(wanted_kw), max(above_kw.max(), 0))
    for _ in range(_HALVINGS):
        level_kw = (low_kw + high_kw) / 2
        is_too_low = np.bincount(number, np.maximum(above_kw - level_kw[number], 0)) > wanted_kw
        low_kw, high_kw = np.where(is_too_low, level_kw, low_kw), np.where(is_too_low, high_kw, level_kw)
    found_kw[is_on] = np.maximum(above_kw - high_kw[number], 0)
    return found_kw
