"""Computes a lower bound on the cost of planning every device individually, by price decomposition.

The pooled model's shadow prices say what power is worth in each step of each scenario. At any such prices, the market's
least cost plus each device's least cost is a bound (Lagrangian duality). The pooled optimum is that sum for the pools,
so the bound is that optimum plus what the single devices would gain over their pools.
"""

import time
from dataclasses import dataclass

import numpy as np
from pyomo.core import value

from hems_tasks.devices.base import Devices, Flows
from hems_tasks.devices.fleet import Fleet
from hems_tasks.layout import Array
from hems_tasks.optimize import pooling
from hems_tasks.optimize._following import power_of
from hems_tasks.optimize.model import Model
from hems_tasks.optimize.pooling import Grouping
from hems_tasks.optimize.problem import Problem
from hems_tasks.optimize.settings import SolverSettings
from hems_tasks.optimize.solver import Solver, SolverError
from hems_tasks.optimize.traders import Traders, varies_by_scenario


class _UnboundableError(Exception):
    """No pool of this kind can do whatever its members can."""


@dataclass(frozen=True)
class _Prices:
    weight: Array
    """[scenario]: the weight of its costs in the objective."""
    power_eur_kw: Array
    """[scenario, site, step], already weighted."""


def lower_bound(
    problem: Problem, fleet: Fleet, grouping: Grouping, model: Model, solver: Solver, settings: SolverSettings
) -> float | None:
    """Returns the lower bound, or None if there is no valid one or no time to find it.

        bound = the pools' relaxed optimum + sum over kinds of (members' least cost - pools' cost), at the shadow prices

    `model` is the pooled model, and `solver` has solved it.
    """
    terms, deadline = problem.homes, time.perf_counter() + settings.time_limit_s
    if solver.relaxed_eur is None or (terms is not None and (terms.export_eur_kwh > terms.import_eur_kwh).any()):
        return None  # homes could then earn from one another's flows, which a shared meter hides
    bound_eur, prices = solver.relaxed_eur, _shadow_prices(problem, model, solver)
    solver.load_relaxed_values()
    for name, devices in fleet.kinds.items():
        pool = grouping.pool[name]
        if pooling.are_alike(devices, pool):
            continue
        pool_site = np.zeros(pool.max() + 1, int) if grouping.pool_site is None else grouping.pool_site[name]
        try:
            bound_eur += _members_eur(problem, devices, pool_site[pool], prices, settings, deadline)
        except (SolverError, _UnboundableError):
            return None
        bound_eur -= _pools_eur([scenario[name] for scenario in model.flows], pool_site, prices)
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


def _pools_eur(flows: list[list[Flows]], site: Array, prices: _Prices) -> float:
    """Returns what the pools, [scenario][pool], pay in the relaxed optimum: their least cost at its shadow prices."""
    return float(
        sum(
            weight * sum(value(pool.cost_eur) for pool in pools) + (price_eur_kw[site] * power_of(pools)).sum()
            for pools, weight, price_eur_kw in zip(flows, prices.weight, prices.power_eur_kw, strict=True)
        )
    )


def _members_eur(
    problem: Problem, devices: Devices, site: Array, prices: _Prices, settings: SolverSettings, deadline: float
) -> float:
    """Returns a lower bound on what these devices pay over all scenarios, each trading at its site's prices."""

    def traders(kind: Devices) -> Traders:
        pools, pool_site = _bounding_pools(kind, site, settings)
        units = [pools.unit(row) for row in range(len(pools))]
        return Traders(units, pool_site, problem.horizon, deadline - time.perf_counter())

    if not problem.recourse or devices.fixed_day_ahead:
        # One schedule meets every scenario's prices, whose weights add up to one.
        return traders(devices.expected(problem.probability)).least_cost_eur(prices.power_eur_kw.sum(axis=0))
    shared = None if varies_by_scenario(devices) else traders(devices)
    return sum(
        weight * (shared or traders(devices.in_scenario(s))).least_cost_eur(prices.power_eur_kw[s] / weight)
        for s, weight in enumerate(prices.weight.tolist())
        if weight > 1e-12
    )


def _bounding_pools(devices: Devices, site: Array, settings: SolverSettings) -> tuple[Devices, Array]:
    """Returns pools that pay no more than their members at any prices, and the site of each pool."""
    count, corner = pooling.small_pools(devices, settings), np.zeros(len(devices), int)
    if len(devices) > count:  # every site has pools of its own, and many sites must make do with fewer each
        count = max(min(count, count * settings.pools // len(np.unique(site))), 1)
    if len(devices) > count and (bracket := devices.bracketed(count)) is not None:
        devices, site, corner = bracket.parts, site[bracket.row], bracket.corner
    alike, corners, features = np.zeros(len(devices), int), np.unique(corner), devices.likeness()
    for one in corners:
        alike[corner == one] = pooling.cluster(features[corner == one], -(-count // len(corners)))
    found, label = np.unique(np.column_stack([site, corner, alike]), axis=0, return_inverse=True)
    pools = pooling.bounding(devices, label)
    if pools is None:
        raise _UnboundableError
    return pools, found[:, 0]
