"""A lower bound on the cost of planning every device by itself, by price decomposition.

The pooled model's shadow prices say what power is worth in each step of each scenario. At any such prices, the market's
least cost plus each device's least cost is a bound (Lagrangian duality). The pooled optimum is that sum for the pools,
so the bound is that optimum plus what the single devices would gain over their pools.
"""

import time
from dataclasses import dataclass

import numpy as np

from hems_tasks.devices.base import Devices
from hems_tasks.devices.fleet import Fleet
from hems_tasks.layout import Array
from hems_tasks.optimize import pooling
from hems_tasks.optimize.model import Model
from hems_tasks.optimize.pooling import Grouping
from hems_tasks.optimize.problem import Problem
from hems_tasks.optimize.settings import SolverSettings
from hems_tasks.optimize.solver import Solver, SolverError
from hems_tasks.optimize.traders import Traders, varies_by_scenario


@dataclass(frozen=True)
class _Prices:
    weight: Array
    """[scenario]: what its costs count in the objective."""
    power_eur_kw: Array
    """[scenario, site, step], already weighted."""


def lower_bound(
    problem: Problem, fleet: Fleet, grouping: Grouping, model: Model, solver: Solver, settings: SolverSettings
) -> float | None:
    """`model` is the pooled one, and `solver` has solved it. None if there is no valid bound, or no time for one."""
    terms, deadline = problem.homes, time.perf_counter() + settings.time_limit_s
    if solver.relaxed_eur is None or (terms is not None and (terms.export_eur_kwh > terms.import_eur_kwh).any()):
        return None  # homes could then earn from one another's flows, which a shared meter hides
    bound_eur, prices = solver.relaxed_eur, _shadow_prices(problem, model, solver)
    for name, devices in fleet.kinds.items():
        pool = grouping.pool[name]
        if pooling.members_agree(devices, pool, ["sum", "mean", "first"]):
            continue
        pool_site = np.zeros(pool.max() + 1, int) if grouping.pool_site is None else grouping.pool_site[name]
        alike = pooling.finer(devices, settings)
        found, finer = np.unique(np.column_stack([pool_site[pool], alike]), axis=0, return_inverse=True)
        members = pooling.bounding(devices, finer)
        if members is None:
            return None
        try:
            bound_eur += _least_cost(problem, members, found[:, 0], prices, deadline)
            bound_eur -= _least_cost(problem, pooling.pool(devices, pool), pool_site, prices, deadline)
        except SolverError:
            return None
    return bound_eur


def _shadow_prices(problem: Problem, model: Model, solver: Solver) -> _Prices:
    m, shape = model.pyomo, (len(problem.probability), -1, len(problem.horizon.steps))
    weight = (1 - problem.risk_weight) * problem.probability
    if problem.risk_weight:
        weight = weight + np.abs(solver.duals(m.tail.values()))
    power_eur_kw = solver.duals(row for b in m.scenario.values() for row in b.balance.values()).reshape(shape)
    if len(m.meter):
        power_eur_kw = power_eur_kw + solver.duals(row for b in m.meter.values() for row in b.balance.values()).reshape(
            shape
        )
    return _Prices(weight, power_eur_kw)


def _least_cost(problem: Problem, devices: Devices, site: Array, prices: _Prices, deadline: float) -> float:
    """Of these devices over all scenarios, when each simply trades at its site's prices."""

    def traders(kind: Devices, s: int) -> Traders:
        return Traders(
            [kind.unit(row, s) for row in range(len(kind))], site, problem.horizon, deadline - time.perf_counter()
        )

    if not problem.recourse or devices.fixed_day_ahead:
        # One schedule meets every scenario's prices, whose weights add up to one.
        return traders(devices.expected(problem.probability), 0).least_cost_eur(prices.power_eur_kw.sum(axis=0))
    shared = None if varies_by_scenario(devices) else traders(devices, 0)
    return sum(
        weight * (shared or traders(devices, s)).least_cost_eur(prices.power_eur_kw[s] / weight)
        for s, weight in enumerate(prices.weight.tolist())
        if weight > 1e-12
    )
