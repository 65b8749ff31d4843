"""Models when a household likes an appliance to run, from 0 to 1: the user preference vectors of Zheng et al."""

import numpy as np
import pandas as pd

from hems_tasks import clock
from hems_tasks.clock import Day
from hems_tasks.devices import windows
from hems_tasks.devices.surroundings import Outlook
from hems_tasks.layout import Array

_HISTORY_DAYS = 30


def from_windows(allowed: Array, preferred: Array, day: Day) -> Array:
    """Returns the preference, [device, step]: 1 in the preferred hours, falling to 0 at the allowed ones' edge."""
    which, pairs = pd.MultiIndex.from_arrays([allowed, preferred]).factorize()
    minutes = windows.minutes_of(day)
    return np.array([_on_clock(*pair)[minutes].reshape(len(day), -1).mean(axis=1) for pair in pairs])[which]


def from_history(outlook: Outlook, device_id: Array, on_above_kw: Array) -> Array:
    """Returns the preference, [device, step], from how often a device was on at each time in the last 30 days.

    Its busiest time scores 1. Without records, every step does.
    """
    day = outlook.day
    times = clock.steps(day.shifted(-_HISTORY_DAYS).start, day.start, day.step_minutes)
    submeters, days_on = outlook.panel("submeters", times), np.zeros((len(device_id), len(day)))
    metered = submeters.members.get_indexer(device_id) >= 0
    on = submeters.of("power_kw", device_id[metered]) > on_above_kw[metered, None]
    days_on[metered] = on[:, day.same_times_in(times, _HISTORY_DAYS)].sum(axis=1)
    most = days_on.max(axis=1, keepdims=True)
    return np.where(most > 0, days_on / np.maximum(most, 1), 1)


def _on_clock(allowed: str, preferred: str) -> Array:
    minute = np.arange(windows.DAY_MINUTES)
    liked, barred = windows.inside(preferred), ~windows.inside(allowed)
    if not liked.all() and not barred.any():
        # With no edge to fall to, the worst time is the one furthest from the preferred hours.
        gaps = np.diff(minute[liked], append=minute[liked][0] + len(minute))
        barred[(minute[liked][gaps.argmax()] + gaps.max() // 2) % len(minute)] = True
    known = liked | barred
    return np.interp(minute, minute[known], (liked & ~barred)[known], period=windows.DAY_MINUTES)
