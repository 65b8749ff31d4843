"""Simulates the individual devices as they follow their pools' power in every scenario, and prices the result."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from pyomo.core import value

from hems_tasks.devices.base import Flows, Trace
from hems_tasks.devices.fleet import Fleet, sum_by
from hems_tasks.layout import Array
from hems_tasks.optimize.homes import meter_cost_eur
from hems_tasks.optimize.pooling import Grouping
from hems_tasks.optimize.problem import Problem
from hems_tasks.optimize.split import split


@dataclass(frozen=True)
class Shares:
    """One scenario's dispatch of the pools: their members, and their power by kind as [pool, step of the horizon]."""

    grouping: Grouping
    pool_kw: dict[str, Array]

    @classmethod
    def singly(cls, power_kw: dict[str, Array]) -> "Shares":
        """Treats each device as a pool of its own."""
        return cls(Grouping({name: np.arange(len(kw)) for name, kw in power_kw.items()}), power_kw)

    def total_kw(self) -> Array:
        return np.sum([kw.sum(axis=0) for kw in self.pool_kw.values()], axis=0)


@dataclass(frozen=True)
class Followed:
    """What the individual devices do and cost when they follow their pools."""

    power_kw: Array
    """[scenario, step of the horizon]: the total power of all devices."""
    cost_eur: Array
    """[scenario]: the devices' costs and those at the homes' meters, without market costs and grid penalties."""
    priced: bool
    """Whether every kind could price what it did."""
    expected_kw: dict[str, Array]
    """The mean power over the scenarios, by kind, as [device, step of the horizon]."""
    miss_kw: Array
    """[scenario, step of the horizon]: how much more the devices take than their pools."""


def power_of(flows: Sequence[Flows]) -> Array:
    """Returns the solved power as [pool, step]. The solution's values must be loaded."""
    return np.array([[value(kw) for kw in pool.power_kw] for pool in flows])


def share(problem: Problem, fleet: Fleet, shares: Shares, net_load_kw: Array, steps: range) -> dict[str, Trace]:
    """Disaggregates the pools' power to their devices, in the one scenario that `fleet` and `net_load_kw` describe."""
    homes, horizon = problem.homes, problem.horizon
    home_kw = None if homes is None else homes.loads.net_kw(net_load_kw)[:, steps]
    return split(fleet, shares.grouping, shares.pool_kw, steps, horizon.step_hours, homes, home_kw, horizon)


def follow_scenarios(
    problem: Problem, fleet: Fleet, shares: Sequence[Shares]
) -> Iterator[tuple[dict[str, Trace], Fleet]]:
    """Yields each scenario's traces and devices. Kinds with one schedule for all scenarios are simulated once."""
    probability, steps = problem.probability, problem.horizon.steps
    # Behind a home's meter each kind sees what those before it do, so there they are split together.
    apart = problem.homes is None
    once = Fleet(
        {
            name: devices.expected(probability)
            for name, devices in fleet.kinds.items()
            if not problem.recourse or (devices.fixed_day_ahead and apart)
        }
    )
    same = share(problem, once, shares[0], probability @ problem.net_load_kw, steps)
    for s, scenario in enumerate(shares):
        own = Fleet({name: devices.in_scenario(s) for name, devices in fleet.kinds.items() if name not in same})
        yield same | share(problem, own, scenario, problem.net_load_kw[s], steps), Fleet({**once.kinds, **own.kinds})


def follow(problem: Problem, fleet: Fleet, shares: Sequence[Shares]) -> Followed:
    """Simulates and prices the devices in every scenario. `fleet` must come from `Fleet.plannable`."""
    horizon = problem.horizon
    power_kw, cost_eur = np.zeros((len(shares), len(horizon.steps))), np.zeros(len(shares))
    expected_kw = {name: np.zeros((len(devices), len(horizon.steps))) for name, devices in fleet.kinds.items()}
    priced = True
    for s, (traces, devices) in enumerate(follow_scenarios(problem, fleet, shares)):
        for name, trace in traces.items():
            power_kw[s] += trace.power_kw.sum(axis=0)
            expected_kw[name] += problem.probability[s] * trace.power_kw
            devices_eur = devices.kinds[name].plan_cost_eur(trace, horizon)
            priced &= devices_eur is not None
            cost_eur[s] += devices_eur or 0.0
        cost_eur[s] += _meters_eur(problem, s, traces)
    miss_kw = power_kw - np.array([one.total_kw() for one in shares])
    return Followed(power_kw, cost_eur, priced, expected_kw, miss_kw)


def _meters_eur(problem: Problem, s: int, traces: dict[str, Trace]) -> float:
    homes = problem.homes
    if homes is None:
        return 0.0
    home_kw = homes.loads.net_kw(problem.net_load_kw[s])[:, problem.horizon.steps]
    for trace in traces.values():
        home_kw += sum_by(homes.loads.home_id.get_indexer(trace.end.home_id), trace.power_kw, len(home_kw))
    return meter_cost_eur(problem, homes, s, home_kw)
