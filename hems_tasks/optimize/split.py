"""Splits each pool's power into set-points that its members can follow."""

import numpy as np

from hems_tasks.devices.base import Devices, Leeway, Trace
from hems_tasks.devices.fleet import Fleet, sum_by
from hems_tasks.devices.simulate import Controller, simulate
from hems_tasks.layout import Array
from hems_tasks.optimize.pooling import Grouping
from hems_tasks.optimize.problem import HomeTerms

# Where homes pay for their own imports, serving the own home comes first and evening out the stores takes this long.
_LEVELLING_HOURS = 8.0


def split(
    fleet: Fleet,
    grouping: Grouping,
    pool_kw: dict[str, Array],
    steps: range,
    hours: float,
    homes: HomeTerms | None = None,
    home_kw: Array | None = None,
) -> dict[str, Trace]:
    """Simulates each kind under its pools' power, [pool, step of `steps`].

    `home_kw` is each home's net load, [home, step of `steps`], and gains the devices' power.
    """
    traces = {}
    for name, devices in fleet.in_turn():
        home = None if homes is None else homes.loads.home_id.get_indexer(devices.home_id)
        meter = (
            None
            if homes is None or home_kw is None
            else (home_kw[home], homes.max_export_kw[home], homes.max_import_kw[home])
        )
        controller = _sharing(grouping.pool[name], pool_kw[name], steps, hours, meter)
        traces[name] = simulate(devices, controller, steps, hours)
        if home is not None and home_kw is not None:
            home_kw += sum_by(home, traces[name].power_kw, len(home_kw))
    return {name: traces[name] for name in fleet.kinds}


def _sharing(
    label: Array, pool_kw: Array, steps: range, hours: float, meter: tuple[Array, Array, Array] | None
) -> Controller:
    shared = {pool: np.flatnonzero(label == pool) for pool in np.flatnonzero(np.bincount(label) > 1)}

    def controller(devices: Devices, t: int) -> Array:
        i = t - steps[0]
        setpoint_kw = pool_kw[label, i]
        if shared:
            leeway = _one_way(devices.leeway_for(t, hours, setpoint_kw), setpoint_kw)
            if meter is not None:
                leeway = _behind_meter(leeway, meter[0][:, i], meter[1], meter[2], hours)
            for pool, rows in shared.items():
                setpoint_kw[rows] = devices.share_out(t, Leeway(*(part[rows] for part in leeway)), pool_kw[pool, i])
        return setpoint_kw

    return controller


def _narrowed(leeway: Leeway, low_kw: Array, high_kw: Array) -> Leeway:
    """Physics wins where the wish lies outside it."""
    low_kw, high_kw = (np.minimum(np.maximum(wish, leeway.low_kw), leeway.high_kw) for wish in (low_kw, high_kw))
    return leeway._replace(low_kw=low_kw, high_kw=high_kw)


def _one_way(leeway: Leeway, pool_kw: Array) -> Leeway:
    """Members never charge from one another, which would only add losses."""
    return _narrowed(leeway, np.where(pool_kw < 0, -np.inf, 0), np.where(pool_kw > 0, np.inf, 0))


def _behind_meter(leeway: Leeway, home_kw: Array, max_export_kw: Array, max_import_kw: Array, hours: float) -> Leeway:
    leeway = _narrowed(leeway, -max_export_kw - home_kw, max_import_kw - home_kw)
    return leeway._replace(level_kw=leeway.level_kw * hours / _LEVELLING_HOURS - home_kw)
