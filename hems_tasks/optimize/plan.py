"""Turns a problem into a plan: pools the devices, solves, disaggregates, and measures what pooling has cost.

1. Pool similar devices, or whole homes if they have fees or limits of their own (`pooling`).
2. Solve the relaxation, and repair it or branch (`solver`). The search is limited by a count and not by time, so that
   it is reproducible.
3. With the bid fixed, solve each scenario again on smaller pools (`refine`). Pools of whole homes skip this.
4. Divide each pool's power among its members (`split`), and fit the bid to their total (`_unpooling`). The reported
   cost is this plan's, and the schedule is its mean over the scenarios.
5. Bound the cost at the shadow prices of step 2 (`bound`). If the cost exceeds the bound by more than `solver.gap`,
   steps 3 and 4 run once more. If the members break a grid limit, the pools are solved again with the difference as a
   fixed load, up to three times.

Each re-solve is built from scratch, because a warm start could choose differently among equal optima, and a replay must
equal live operation.
"""

import time
from contextlib import suppress
from dataclasses import replace

import numpy as np
from pyomo.core import value

from hems_tasks.devices._hardware import has_rules
from hems_tasks.devices.fleet import Dispatch, Fleet
from hems_tasks.optimize import pooling
from hems_tasks.optimize._directions import redirect
from hems_tasks.optimize._following import Shares, share
from hems_tasks.optimize._model_check import disagreements
from hems_tasks.optimize._solved import Solved, solve
from hems_tasks.optimize._unpooling import MOST_CORRECTIONS, Unpooling
from hems_tasks.optimize.homes import most_binaries
from hems_tasks.optimize.model import build
from hems_tasks.optimize.pooling import Grouping
from hems_tasks.optimize.problem import Plan, Problem
from hems_tasks.optimize.settings import SolverSettings
from hems_tasks.optimize.solver import SolverError

__all__ = ["Solved", "make_plan", "solve_pooled"]

_NOTHING_KW = 1e-3
# Hours of negative prices at quarter-hours need more, and one search over those can outlast a re-solve's time limit.
_MOST_RESOLVE_BINARIES = 32


def solve_pooled(problem: Problem, settings: SolverSettings) -> tuple[Solved, Grouping]:
    grouping = pooling.group(problem, settings)
    return _solve_pools(problem, problem.fleet.plannable(problem.horizon), grouping, settings), grouping


def make_plan(problem: Problem, settings: SolverSettings, setpoint_steps: int | None = None) -> Plan:
    """Solves, and gives every device set-points for the horizon or its first `setpoint_steps`.

    A bid on pooled devices is fitted again to what the single devices can follow, and comes with a bound.
    """
    started, steps = time.perf_counter(), problem.horizon.steps[:setpoint_steps]
    fleet, grouping = problem.fleet.plannable(problem.horizon), pooling.group_for_plan(problem, settings)
    solved = _solve_pools(problem, fleet, grouping, settings)
    expected, report = _expected(problem, grouping, solved), solved.report
    shortfall_kwh = [
        sum(value(pool.shortfall_kwh) for kind in scenario.values() for pool in kind) for scenario in solved.model.flows
    ]
    faults: list[str] = []
    if problem.position_kw is None:
        left_s = settings.time_limit_s - (time.perf_counter() - started)
        faults = disagreements(
            problem, fleet, grouping, solved, settings.model_copy(update={"time_limit_s": left_s / 3})
        )
    is_rounded = any(map(has_rules, fleet))
    if not (grouping.pools_anything or is_rounded):
        schedule = _schedule(problem, expected, steps)
    elif not is_rounded and _are_replicas(problem, grouping, solved):
        report = replace(report, bound_eur=report.relaxed_eur)  # members may charge and discharge side by side
        schedule = _schedule(problem, expected, steps)
    elif problem.position_kw is None:
        fitted, report = Unpooling(problem, fleet, grouping, solved, settings, started).run()
        solved, schedule = fitted.solved, _schedule(problem, Shares.singly(fitted.followed.expected_kw), steps)
    else:
        report = replace(report, bound_eur=None)
        schedule = _within_limits(problem, solved, expected, steps, started + settings.time_limit_s)
    return Plan(
        curves=solved.curves(),
        schedule=schedule,
        excess_kw=problem.probability @ problem.grid.excess_kw(solved.metered_kw(), problem.horizon.steps[0]),
        shortfall_kwh=float(problem.probability @ shortfall_kwh),
        report=replace(report, seconds=time.perf_counter() - started),
        faults=tuple(faults),
    )


def _solve_pools(problem: Problem, fleet: Fleet, grouping: Grouping, settings: SolverSettings) -> Solved:
    pools = pooling.pooled(fleet, grouping)
    binaries = most_binaries(problem) or (None if problem.position_kw is None else _MOST_RESOLVE_BINARIES)
    solved = solve(build(problem, pools, grouping), settings, binaries)
    return replace(solved, report=redirect(problem, pools, grouping, solved.model, solved.solver, solved.report))


def _expected(problem: Problem, grouping: Grouping, solved: Solved) -> Shares:
    return Shares(grouping, {name: np.tensordot(problem.probability, kw, 1) for name, kw in solved.pool_kw().items()})


def _schedule(problem: Problem, shares: Shares, steps: range) -> Dispatch:
    fleet = problem.fleet.map(lambda devices: devices.expected(problem.probability))
    return Dispatch.of(share(problem, fleet, shares, problem.probability @ problem.net_load_kw, steps), len(steps))


def _within_limits(problem: Problem, solved: Solved, shares: Shares, steps: range, deadline: float) -> Dispatch:
    """Returns a re-solve's set-points, corrected so that its first step keeps the grid's limits where it can.

    If some members cannot follow their pool and break a limit, the model is solved again so that others make room. Only
    the first step is corrected. Later steps will be solved again, and the first step's set-points must not depend on
    how many steps are published.
    """
    t, probability = steps[0], problem.probability

    def excess_kw(devices_kw: float) -> float:
        return float(probability @ problem.grid.excess_kw(problem.net_load_kw[:, [t]] + devices_kw, t)[:, 0])

    best = last = _schedule(problem, shares, steps)
    unavoidable_kw, miss_kw = excess_kw(shares.total_kw()[0]), np.zeros((len(probability), len(problem.horizon.steps)))
    with suppress(SolverError):
        for _ in range(MOST_CORRECTIONS):
            if excess_kw(best.power_kw[:, 0].sum()) <= unavoidable_kw + _NOTHING_KW:
                break
            miss_kw[:, 0] = last.power_kw[:, 0].sum() - shares.total_kw()[0]
            solved.allow_for(miss_kw, (deadline - time.perf_counter()) / 3)
            shares = _expected(problem, shares.grouping, solved)
            last = _schedule(problem, shares, steps)
            best = min(best, last, key=lambda schedule: excess_kw(schedule.power_kw[:, 0].sum()))
    return best


def _are_replicas(problem: Problem, grouping: Grouping, solved: Solved) -> bool:
    """Whether the members of each pool are the same, so that equal shares give exactly the pool's cost."""
    if problem.homes is not None or solved.solver.has_integers:
        return False
    return all(
        pooling.members_agree(devices, grouping.pool[name], ["sum", "mean"])
        for name, devices in problem.fleet.kinds.items()
    )
