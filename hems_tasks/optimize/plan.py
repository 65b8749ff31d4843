"""From a problem to a plan: pool, solve, split, and measure what the pooling gave away."""

import time
from contextlib import suppress
from dataclasses import dataclass, replace
from operator import methodcaller

import numpy as np
from pyomo.core import value

from hems_tasks.devices.base import Trace
from hems_tasks.devices.fleet import Dispatch, Fleet
from hems_tasks.layout import Array
from hems_tasks.optimize import pooling
from hems_tasks.optimize.bound import lower_bound
from hems_tasks.optimize.homes import meter_cost_eur, most_binaries
from hems_tasks.optimize.model import Model, build
from hems_tasks.optimize.pooling import Grouping
from hems_tasks.optimize.problem import Curves, Plan, Problem, SolveReport
from hems_tasks.optimize.refine import refine
from hems_tasks.optimize.settings import SolverSettings
from hems_tasks.optimize.solver import Solver, SolverError
from hems_tasks.optimize.split import split


@dataclass(frozen=True)
class Solved:
    """A solved model, still warm for questions such as what moving one step would cost."""

    model: Model
    solver: Solver
    report: SolveReport

    def metered_kw(self) -> Array:
        """[scenario, step of the horizon]"""
        return np.array([self.solver.values(b.metered_kw.values()) for b in self.model.pyomo.scenario.values()])

    def curves(self) -> Curves | None:
        prices = self.model.curve_prices
        if prices is None:
            return None
        power_kw = self.solver.values(self.model.pyomo.bids.bid_kw.values()).reshape(prices.shape)
        return Curves(prices, np.minimum.accumulate(power_kw, axis=1))


def solve_pooled(problem: Problem, settings: SolverSettings) -> tuple[Solved, Grouping]:
    grouping = pooling.group(problem, settings)
    model = build(problem, pooling.pooled(problem.fleet.plannable(problem.horizon), grouping), grouping)
    return _solve(model, settings, most_binaries(problem)), grouping


def make_plan(problem: Problem, settings: SolverSettings, setpoint_steps: int | None = None) -> Plan:
    """Solves, and gives every device set-points for the horizon or its first `setpoint_steps`.

    A bid on pooled devices is fitted again to what the single devices can follow, and comes with a bound.
    """
    started = time.perf_counter()
    solved, grouping = solve_pooled(problem, settings)
    solved.solver.load_values()
    flows = solved.model.flows
    pool_kw = {
        name: np.array([[[value(kw) for kw in pool.power_kw] for pool in scenario[name]] for scenario in flows])
        for name in problem.fleet.kinds
    }
    shortfall_kwh = [
        sum(value(pool.shortfall_kwh) for kind in scenario.values() for pool in kind) for scenario in flows
    ]
    report = solved.report
    if grouping.pools_anything and _are_replicas(problem, grouping, solved):
        report = replace(report, bound_eur=report.relaxed_eur)  # members may charge and discharge side by side
    elif grouping.pools_anything and problem.position_kw is None:
        fleet, coarse = problem.fleet.plannable(problem.horizon), (grouping, solved.model, solved.solver)
        with suppress(SolverError):  # the pools can still be split by rule
            grouping, pool_kw = refine(
                problem, fleet, grouping, pool_kw, solved.metered_kw(), _spare(settings, started)
            )
        solved, priced = _refit(problem, settings, grouping, pool_kw)
        bound = lower_bound(problem, fleet, *coarse, _spare(settings, started)) if priced else None
        cost = solved.report.cost_eur if priced else report.cost_eur
        close = bound is not None and cost - bound <= settings.gap * abs(cost)
        report = replace(report, status="optimal" if close else "feasible", cost_eur=cost, bound_eur=bound)
    elif grouping.pools_anything:
        report = replace(report, bound_eur=None)
    probability, steps = problem.probability, problem.horizon.steps[:setpoint_steps]
    traces, _ = _follow(
        problem,
        problem.fleet.map(lambda devices: devices.expected(probability)),
        grouping,
        {name: np.tensordot(probability, kw, 1) for name, kw in pool_kw.items()},
        probability @ problem.net_load_kw,
        steps,
    )
    return Plan(
        curves=solved.curves(),
        schedule=Dispatch.of(traces, len(steps)),
        excess_kw=probability @ problem.grid.excess_kw(solved.metered_kw(), problem.horizon.steps[0]),
        shortfall_kwh=float(probability @ shortfall_kwh),
        report=replace(report, seconds=time.perf_counter() - started),
    )


def _are_replicas(problem: Problem, grouping: Grouping, solved: Solved) -> bool:
    """Whether the members of each pool are the same, so that equal shares give exactly the pool's cost."""
    if problem.homes is not None or solved.solver.has_integers:
        return False
    return all(
        pooling.members_agree(devices, grouping.pool[name], ["sum", "mean"])
        for name, devices in problem.fleet.kinds.items()
    )


def _spare(settings: SolverSettings, started: float) -> SolverSettings:
    """For work that the plan can do without, and that must not cost it its deadline."""
    return settings.model_copy(update={"time_limit_s": (settings.time_limit_s - (time.perf_counter() - started)) / 3})


def _solve(model: Model, settings: SolverSettings, binaries: int | None = None) -> Solved:
    solver = Solver(model.pyomo, model.either_or, settings)
    return Solved(model, solver, solver.solve(binaries))


def _follow(
    problem: Problem, fleet: Fleet, grouping: Grouping, pool_kw: dict[str, Array], net_load_kw: Array, steps: range
) -> tuple[dict[str, Trace], Array | None]:
    """What the devices do under the pools' power, and what each home's meter then shows."""
    home_kw = None if problem.homes is None else problem.homes.loads.net_kw(net_load_kw)[:, steps]
    return split(fleet, grouping, pool_kw, steps, problem.horizon.step_hours, problem.homes, home_kw), home_kw


def _refit(
    problem: Problem, settings: SolverSettings, grouping: Grouping, pool_kw: dict[str, Array]
) -> tuple[Solved, bool]:
    """Splits every scenario, and solves for the bid alone around the result.

    Also tells whether every kind could price what it did; the cost is then one that single devices can have.
    """
    horizon, net_load_kw, cost_eur = problem.horizon, problem.net_load_kw.copy(), np.zeros(len(problem.probability))
    plannable, priced = problem.fleet.plannable(problem.horizon), True
    traces: dict[str, Trace] = {}
    home_kw = None
    for s in range(len(cost_eur)):
        if problem.recourse or problem.homes is not None or not s:
            own = methodcaller("in_scenario", s) if problem.recourse else methodcaller("expected", problem.probability)
            fleet = plannable.map(own)
            scenario_kw = {name: kw[s] for name, kw in pool_kw.items()}
            traces, home_kw = _follow(problem, fleet, grouping, scenario_kw, problem.net_load_kw[s], horizon.steps)
        for name, trace in traces.items():
            net_load_kw[s, horizon.steps] += trace.power_kw.sum(axis=0)
            devices_eur = fleet.kinds[name].plan_cost_eur(trace, horizon)
            priced &= devices_eur is not None
            cost_eur[s] += devices_eur or 0.0
        if problem.homes is not None and home_kw is not None:
            cost_eur[s] += meter_cost_eur(problem, problem.homes, s, home_kw)
    followed = replace(
        problem, fleet=Fleet(), homes=None, net_load_kw=net_load_kw, position_range_kw=problem.physical_range_kw()
    )
    return _solve(build(followed, Fleet(), Grouping({}), cost_eur), settings), priced
