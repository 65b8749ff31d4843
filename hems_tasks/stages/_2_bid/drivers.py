"""Forecasts each kind of device's drivers, such as trips and hot-water draws, with fallbacks if that fails."""

import datetime as dt
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import takewhile
from typing import Any

import numpy as np
import pandas as pd

from hems_tasks.devices.base import Devices
from hems_tasks.devices.columns import columns
from hems_tasks.devices.fleet import Fleet
from hems_tasks.devices.surroundings import Outlook
from hems_tasks.errors import HemsError
from hems_tasks.layout import LAYOUTS, Panel
from hems_tasks.optimize import rules
from hems_tasks.stages.context import Context
from hems_tasks.stages.stage import cause, in_time, require_numbers
from hems_tasks.store.runs import Run

_WEEK = dt.timedelta(days=7)


def foreseen(context: Context, fleet: Fleet, outlook: Outlook, alerts: list[str]) -> Fleet:
    """Forecasts each kind's drivers. A kind whose forecast fails gets a fallback, and the others are unaffected."""
    kinds = {}
    for name, devices in fleet.kinds.items():
        try:
            kinds[name] = _usable(context, name, partial(devices.foresee, outlook))
        except Exception as error:
            kinds[name], how = _stand_in(context, name, devices, outlook)
            alerts.append(f"fallback: {name} are planned {how}, as their own forecast failed: {cause(error)}")
    return Fleet(kinds)


def _stand_in(context: Context, name: str, devices: Devices, outlook: Outlook) -> tuple[Devices, str]:
    for make, how in _candidates(context, name, devices, outlook):
        try:
            return _usable(context, name, make), how
        except Exception:
            continue
    shape = len(devices), 1, len(context.day)
    nothing: dict[str, Any] = {driver: np.zeros(shape) for driver in columns(type(devices), "driver")}
    return replace(devices, **nothing), "with no demand, and their set-points must not be followed"


def _candidates(
    context: Context, name: str, devices: Devices, outlook: Outlook
) -> Iterator[tuple[Callable[[], Devices], str]]:
    """Yields the fallback forecasts, best first: a week ago, the device table alone, then other recent days.

    Habits and allowed hours depend on the weekday, so another weekday is the poorest guess.
    """
    date = context.day.date
    try:
        recent = list(takewhile(lambda run: date - run.date <= _WEEK, context.run.archive.records_before(date)))
    except HemsError:
        recent = []
    earlier = [(partial(_as_in, run, context, name, devices), f"on the forecast for {run.date}") for run in recent]
    if recent and date - recent[-1].date == _WEEK:
        yield earlier.pop()
    yield partial(devices.foresee, _without_data(outlook)), "from their device table, without history"
    yield from earlier


def _as_in(run: Run, context: Context, name: str, devices: Devices) -> Devices:
    if len(Context(run).day) != len(context.day):
        raise HemsError(f"{run.date} has another number of steps")
    return Fleet({name: devices}).with_drivers(run.table("solve", "drivers")).kinds[name]


def _without_data(outlook: Outlook) -> Outlook:
    return replace(
        outlook,
        panel=lambda _, times: Panel(times, pd.Index([], dtype="str"), {}),
        weather=lambda times: pd.DataFrame(np.nan, times, list(LAYOUTS["weather"].values)),
    )


def _usable(context: Context, name: str, make: Callable[[], Devices]) -> Devices:
    """Runs a forecast with a timeout, and checks that the devices can be simulated uncontrolled on it.

    The bid's last fallback needs that to work.
    """
    devices, day = in_time(context, make), context.day
    expected = Fleet({name: devices.expected(context.scenarios.probability)})
    trace = rules.uncontrolled(expected, range(len(day)), day.step_hours)[name]
    require_numbers(trace.power_kw, trace.stored_kwh)
    return devices
