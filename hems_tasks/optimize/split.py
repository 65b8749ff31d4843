"""Disaggregates each pool's power into set-points that its members can follow.

Each kind's `leeway` says which members go first:

- Batteries that would take longest to empty, or to fill.
- Tanks with the least heat beyond their next 12 hours of draws and reserve.
- Cars that lack charge for their next trip, then those that would take longest to fill.
- Heat pumps that are lowest in their comfort band.
- Daily heaters, pumps and appliances that can wait least.
- The cheapest curtailment or shedding.

A member that would otherwise fall short gets its power regardless.
"""

from typing import NamedTuple

import numpy as np

from hems_tasks.devices._hardware import keeping_rules
from hems_tasks.devices.base import Devices, Horizon, Leeway, Trace
from hems_tasks.devices.fleet import Fleet, sum_by
from hems_tasks.devices.simulate import Controller, simulate
from hems_tasks.layout import Array
from hems_tasks.optimize.pooling import Grouping
from hems_tasks.optimize.problem import HomeTerms

# Where homes pay for their own imports, serving the own home comes first and evening out the stores takes this long.
_LEVELLING_HOURS = 8.0
# A pool is on its last run once it will turn round for less than this long, at full power.
_TURNING_HOURS = 0.25


class _Closing(NamedTuple):
    """The levels that stores need in order to end the day at their initial level. Arrays are [device, step]."""

    least_kwh: Array
    """Below this level, not even full power reaches the end level."""
    enough_kwh: Array
    """From this level, no more power is needed."""
    last_run: Array
    """Whether the pool is on its last charge or discharge of the day."""


def split(
    fleet: Fleet,
    grouping: Grouping,
    pool_kw: dict[str, Array],
    steps: range,
    hours: float,
    homes: HomeTerms | None = None,
    home_kw: Array | None = None,
    horizon: Horizon | None = None,
) -> dict[str, Trace]:
    """Simulates each kind under its pools' power, [pool, step of `steps`].

    `home_kw` is each home's net load, [home, step of `steps`], and gains the devices' power. With a `horizon` that
    asks for it, each store ends the day at its own initial level.
    """
    traces = {}
    for name, devices in fleet.in_turn():
        home = None if homes is None else homes.loads.home_id.get_indexer(devices.home_id)
        meter = (
            None
            if homes is None or home_kw is None
            else (home_kw[home], homes.max_export_kw[home], homes.max_import_kw[home])
        )
        label = grouping.pool[name]
        closing = _closing(devices, label, pool_kw[name], horizon)
        controller = _sharing(label, pool_kw[name], steps, hours, meter, closing)
        traces[name] = simulate(devices, keeping_rules(controller, hours), steps, hours)
        if home is not None and home_kw is not None:
            home_kw += sum_by(home, traces[name].power_kw, len(home_kw))
    return {name: traces[name] for name in fleet.kinds}


def _sharing(
    label: Array,
    pool_kw: Array,
    steps: range,
    hours: float,
    meter: tuple[Array, Array, Array] | None,
    closing: _Closing | None,
) -> Controller:
    shared = np.bincount(label).max(initial=0) > 1

    def controller(devices: Devices, t: int) -> Array:
        i = t - steps[0]
        setpoint_kw = pool_kw[label, i]
        if shared:
            leeway = devices.leeway_for(t, hours, setpoint_kw)
            if closing is not None:
                leeway = _towards_the_end(devices, t, hours, leeway, *(part[:, i] for part in closing))
            leeway = _one_way(leeway, setpoint_kw)
            if meter is not None:
                leeway = _behind_meter(leeway, meter[0][:, i], meter[1], meter[2], hours)
            setpoint_kw = devices.share_among(t, leeway, label, pool_kw[:, i])
        return setpoint_kw

    return controller


def _closing(devices: Devices, label: Array, pool_kw: Array, horizon: Horizon | None) -> _Closing | None:
    if horizon is None or horizon.end_of_day != "initial" or len(pool_kw) == len(label):
        return None
    least_kwh, enough_kwh = devices.closing_kwh(horizon, 1), devices.closing_kwh(horizon, 0)
    if least_kwh is None or enough_kwh is None:
        return None
    to_come = [np.maximum(kw, 0)[:, ::-1].cumsum(axis=1)[:, ::-1] for kw in (pool_kw, -pool_kw)]
    turning_kwh = np.minimum(*to_come) * horizon.step_hours
    last_run = turning_kwh <= _TURNING_HOURS * sum_by(label, devices.reach_kw()[1])[:, None]
    return _Closing(least_kwh, enough_kwh, last_run[label])


def _towards_the_end(
    devices: Devices, t: int, hours: float, leeway: Leeway, least_kwh: Array, enough_kwh: Array, last_run: Array
) -> Leeway:
    """Narrows the members' power ranges so that each can still reach its end level.

    On the pool's last charge or discharge, the members furthest from that level go first.
    """
    idle_kw = np.minimum(np.maximum(leeway.low_kw, 0), leeway.high_kw)
    low_kwh, idle_kwh, high_kwh = (
        devices.step(t, kw, hours)[1].stored_kwh for kw in (leeway.low_kw, idle_kw, leeway.high_kw)
    )

    def to_reach_kw(level_kwh: Array) -> Array:
        """Returns the power that reaches a level. Stored energy is linear in power on either side of idle."""
        up = level_kwh > idle_kwh
        kw, kwh = np.where(up, leeway.high_kw, leeway.low_kw) - idle_kw, np.where(up, high_kwh, low_kwh) - idle_kwh
        return idle_kw + (level_kwh - idle_kwh) * np.divide(
            kw, kwh, out=np.full(len(kw), 1 / hours), where=np.abs(kwh) > 1e-9
        )

    return _narrowed(leeway, to_reach_kw(least_kwh), leeway.high_kw)._replace(
        level_kw=np.where(last_run, to_reach_kw(enough_kwh), leeway.level_kw),
        weight=np.where(last_run, devices.reach_kw()[1] + 1e-6, leeway.weight),
    )


def _narrowed(leeway: Leeway, low_kw: Array, high_kw: Array) -> Leeway:
    """Narrows a power range to `low_kw` and `high_kw`, but never beyond what the device can physically do."""
    low_kw, high_kw = (np.minimum(np.maximum(wish, leeway.low_kw), leeway.high_kw) for wish in (low_kw, high_kw))
    return leeway._replace(low_kw=low_kw, high_kw=high_kw)


def _one_way(leeway: Leeway, pool_kw: Array) -> Leeway:
    """Keeps members to their pool's direction. Charging from one another would only add losses."""
    return _narrowed(leeway, np.where(pool_kw < 0, -np.inf, 0), np.where(pool_kw > 0, np.inf, 0))


def _behind_meter(leeway: Leeway, home_kw: Array, max_export_kw: Array, max_import_kw: Array, hours: float) -> Leeway:
    """Keeps members within their homes' connection limits, and has them serve their own home first."""
    leeway = _narrowed(leeway, -max_export_kw - home_kw, max_import_kw - home_kw)
    return leeway._replace(level_kw=leeway.level_kw * hours / _LEVELLING_HOURS - home_kw)
