"""Gives set-points without an optimiser: rule-based control, and uncontrolled devices."""

from functools import partial

import numpy as np

from hems_tasks.devices._hardware import keeping_rules
from hems_tasks.devices.base import Devices, Trace
from hems_tasks.devices.fleet import Fleet, sum_by
from hems_tasks.devices.simulate import simulate
from hems_tasks.devices.surroundings import HomeLoads
from hems_tasks.layout import Array


def uncontrolled(fleet: Fleet, steps: range, hours: float) -> dict[str, Trace]:
    return {
        name: simulate(devices, keeping_rules(lambda now, t: now.uncontrolled_kw(t, hours), hours), steps, hours)
        for name, devices in fleet.kinds.items()
    }


def by_rules(fleet: Fleet, steps: range, hours: float, homes: HomeLoads, net_load_kw: Array) -> dict[str, Trace]:
    """Simulates self-consumption: in each home, loads take the expected PV surplus first, and then stores."""
    surplus_kw, traces = -homes.net_kw(net_load_kw), {}
    for name, devices in fleet.in_turn():
        home = homes.home_id.get_indexer(devices.home_id)
        own_kw = surplus_kw[home] / np.bincount(home)[home, None]
        traces[name] = simulate(devices, keeping_rules(partial(_by_rule, hours, own_kw), hours), steps, hours)
        surplus_kw[:, steps] -= sum_by(home, traces[name].power_kw, len(surplus_kw))
    return {name: traces[name] for name in fleet.kinds}


def _by_rule(hours: float, surplus_kw: Array, devices: Devices, t: int) -> Array:
    return devices.by_rule_kw(t, hours, surplus_kw[:, t])
