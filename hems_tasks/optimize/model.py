"""Assembles the two-stage stochastic program: bid curves first, then the devices and imbalance of each scenario.

In the equations of this package, t is a step, s a scenario, h the step's length in hours, and (x)+ is max(x, 0). Power
is positive when it is drawn from the grid.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.core import (
    Block,
    ConcreteModel,
    Constraint,
    ConstraintList,
    NonNegativeIntegers,
    NonNegativeReals,
    Objective,
    Var,
    quicksum,
)

from hems_tasks.devices.base import Devices, Flows
from hems_tasks.devices.fleet import Fleet, sum_by
from hems_tasks.layout import Array
from hems_tasks.optimize import homes, trading
from hems_tasks.optimize.pooling import Grouping
from hems_tasks.optimize.problem import Problem


@dataclass(frozen=True)
class Model:
    """A built Pyomo model, with the parts that are needed to solve it and read the result."""

    pyomo: ConcreteModel
    """`bids.bid_kw[t, k]` are the curves, and `scenario[s].metered_kw[t]` is the power at the connection point."""
    curve_prices: Array | None
    flows: list[dict[str, list[Flows]]]
    """The devices' power and cost, by scenario, kind and pool."""
    either_or: list[tuple[Any, Any]]
    """Complementarity pairs: of each two variables, such as charge and discharge, one must be zero."""


def build(
    problem: Problem,
    pools: Fleet,
    grouping: Grouping,
    fixed_cost_eur: Array | None = None,
    built: dict[str, list[list[Flows]]] | None = None,
) -> Model:
    """Builds the model of a bid, or of a re-solve if the problem has a cleared position.

        minimise  the curves' penalties + risk measure of cost[s]
        cost[s] = grid penalties + energy and imbalance + handover + devices + homes' meters + fixed_cost_eur[s]

    `pools` is used instead of the problem's fleet. `built` is used instead of the pools' blocks: it holds flows that
    are known, or whose equations are in another model.
    """
    with PauseGC():
        m, scenarios = ConcreteModel(), range(len(problem.probability))
        m.bids, m.scenario, m.device, m.meter = Block(), Block(scenarios), _blocks(), _blocks()
        if problem.position_kw is None:
            prices = trading.curve_prices(problem)
            position_kw, bid_eur = trading.add_curves(m.bids, problem, prices)
        else:
            prices, bid_eur = None, 0.0
            position_kw = [problem.position_kw[problem.horizon.steps].tolist()] * len(scenarios)
        by_kind = built or {name: _add_devices(m, problem, devices) for name, devices in pools.kinds.items()}
        flows = [{name: kind[s] for name, kind in by_kind.items()} for s in scenarios]
        cost_eur, either_or = [], {}
        for s in scenarios:
            devices = [pool for kind in flows[s].values() for pool in kind]
            meters = _add_meters(m, problem, s, pools, grouping, flows[s])
            cost_eur.append(
                _add_connection(m.scenario[s], problem, s, devices, pools.reach_kw())
                + trading.add_trade(m.scenario[s], problem, s, position_kw[s])
                + trading.add_handover(m.scenario[s], problem, sum(pool.held_kwh for pool in devices))
                + sum(part.cost_eur for part in devices + meters)
                + (0.0 if fixed_cost_eur is None else float(fixed_cost_eur[s]))
            )
            either_or.update({id(pair[0]): pair for part in devices + meters for pair in part.either_or})
        m.cost_eur = Objective(expr=bid_eur + _with_risk(m, problem, cost_eur))
    return Model(m, prices, flows, list(either_or.values()))


def _blocks() -> Block:
    return Block(NonNegativeIntegers, dense=False)


def _next(blocks: Block) -> Block:
    return blocks[len(blocks)]


def _add_devices(m: ConcreteModel, problem: Problem, devices: Devices) -> list[list[Flows]]:
    """Adds each pool's block, and returns its flows as [scenario][pool]. Without recourse, scenarios share a block."""

    def add(units: Devices, s: int) -> list[Flows]:
        return [units.unit(row, s).block(_next(m.device), problem.horizon) for row in range(len(units))]

    if problem.recourse and not devices.fixed_day_ahead:
        return [add(devices, s) for s in range(len(problem.probability))]
    return [add(devices.expected(problem.probability), 0)] * len(problem.probability)


def _add_meters(
    m: ConcreteModel, problem: Problem, s: int, pools: Fleet, grouping: Grouping, flows: dict[str, list[Flows]]
) -> list[Flows]:
    """Adds a meter for each site, and energy sharing between them. Adds nothing if homes have no tariff or limit."""
    terms, label = problem.homes, grouping.home_site
    if terms is None or label is None or grouping.pool_site is None:
        return []
    net_kw = sum_by(label, terms.loads.net_kw(problem.net_load_kw[s]))
    peak_kw = terms.peak_kw if terms.peak_eur_kw else np.zeros(len(label))
    limits_kw = sum_by(label, np.column_stack([terms.max_import_kw, terms.max_export_kw, peak_kw]))
    reach_kw, behind = np.zeros((len(net_kw), 2)), [list[Flows]() for _ in net_kw]
    for name, devices in pools.kinds.items():
        reach_kw += sum_by(grouping.pool_site[name], np.column_stack(devices.reach_kw()), len(net_kw))
        for site, pool in zip(grouping.pool_site[name], flows[name], strict=True):
            behind[site].append(pool)
    sites = [
        homes.Site(net, (low, high), most_in, most_out, peak, label == i)
        for i, (net, (low, high), (most_in, most_out, peak)) in enumerate(
            zip(net_kw.tolist(), reach_kw.tolist(), limits_kw.tolist(), strict=True)
        )
    ]
    meters = [_next(m.meter) for _ in sites]
    return [
        homes.add_meter(meter, problem, s, site, devices)
        for meter, site, devices in zip(meters, sites, behind, strict=True)
    ] + homes.add_sharing(m.scenario[s], problem, s, meters, label)


def _add_connection(b: Block, problem: Problem, s: int, devices: Sequence[Flows], reach_kw: tuple[float, float]) -> Any:
    """Adds the power balance and the limits at the connection point. Returns the penalty for breaking the limits.

        metered[t] = net_load[t] + sum of the devices' power[t]
        low[t] - excess[t] <= metered[t] <= high[t] + excess[t]
        penalty = shortfall_eur_kwh * h * sum(excess[t] + too_steep[t])

    The caps are only written for the steps in which the devices could break them.
    """
    steps, grid, net_kw = problem.horizon.steps, problem.grid, problem.net_load_kw[s].tolist()
    metered = b.metered_kw = Var(steps)
    b.balance = Constraint(
        steps, rule=lambda _, t: metered[t] == net_kw[t] + sum(flows.power_kw[t - steps[0]] for flows in devices)
    )
    low_kw, high_kw = (side.tolist() for side in problem.limits_with_margin_kw())
    tight = [t for t in steps if net_kw[t] + reach_kw[0] < low_kw[t] or net_kw[t] + reach_kw[1] > high_kw[t]]
    excess = b.excess_kw = Var(tight, domain=NonNegativeReals)
    b.limits = ConstraintList()
    for t in tight:
        if high_kw[t] < np.inf:
            b.limits.add(metered[t] - excess[t] <= high_kw[t])
        if low_kw[t] > -np.inf:
            b.limits.add(metered[t] + excess[t] >= low_kw[t])
    power_kw = list(metered.values())
    too_steep = trading.add_ramps(b, problem, power_kw, power_kw, grid.previous_metered_kw, problem._metered_ramp_kw)
    return grid.shortfall_eur_kwh * problem.horizon.step_hours * quicksum([*excess.values(), *too_steep.values()])


def _with_risk(m: ConcreteModel, problem: Problem, cost_eur: Sequence[Any]) -> Any:
    """Returns the expected cost mixed with its CVaR, in Rockafellar and Uryasev's linear form.

    (1 - weight) * E[cost] + weight * (VaR + E[beyond] / (1 - risk_level))
    beyond[s] >= cost[s] - VaR,  beyond[s] >= 0
    """
    probability, weight = problem.probability.tolist(), problem.risk_weight
    expected_eur = sum(p * cost for p, cost in zip(probability, cost_eur, strict=True))
    if not weight:
        return expected_eur
    scenarios = range(len(probability))
    m.value_at_risk_eur, m.beyond_eur = Var(), Var(scenarios, domain=NonNegativeReals)
    m.tail = Constraint(scenarios, rule=lambda _, s: m.beyond_eur[s] >= cost_eur[s] - m.value_at_risk_eur)
    tail_eur = sum(probability[s] * m.beyond_eur[s] for s in scenarios) / (1 - problem.risk_level)
    return (1 - weight) * expected_eur + weight * (m.value_at_risk_eur + tail_eur)
