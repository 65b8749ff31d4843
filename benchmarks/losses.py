"""What pooling or planning by home gives away, as a share of what the exact model saves over no control.

Prices and loads are known, so nothing is lost to forecasts.

With an import fee, planning 100 synthetic homes by home loses 1.1% of the saving. That is 0.6% of their cost, and
arises almost entirely in homes with both a battery and a tank.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hems_tasks.devices._abilities import homes_with_stores
from hems_tasks.devices.fleet import Dispatch, Fleet
from hems_tasks.layout import Array
from hems_tasks.optimize import rules
from hems_tasks.optimize._by_home.outlook import HomeOutlook
from hems_tasks.optimize._by_home.resolve import resolve_by_home
from hems_tasks.optimize._following import Shares, follow
from hems_tasks.optimize.plan import make_plan
from hems_tasks.optimize.problem import GridLimits, Plan, Problem
from hems_tasks.optimize.settings import SolverSettings

Planner = Callable[[Problem, SolverSettings, int], Plan]


def of_kind(problem: Problem, name: str, count: int) -> str:
    return of_homes(replace(problem, fleet=Fleet({name: problem.fleet.kinds[name].take(np.arange(count))})))


def of_homes(problem: Problem, planner: Planner = make_plan) -> str:
    steps, hours = problem.horizon.steps, problem.horizon.step_hours
    problem = replace(problem, grid=GridLimits.none(len(steps)), spread_eur_kwh=0.0)
    left_alone_kw = Dispatch.of(rules.uncontrolled(problem.fleet, steps, hours), len(steps)).power_kw
    best_eur = cost_eur(problem, make_plan(problem, SolverSettings(pools=0)).schedule.power_kw)
    saved_eur = cost_eur(problem, left_alone_kw) - best_eur
    planned, steered = (
        (cost_eur(problem, power_kw) - best_eur) / saved_eur
        for power_kw in (
            planner(problem, SolverSettings(), len(steps)).schedule.power_kw,
            resolved_kw(problem, planner),
        )
    )
    losses = f"the plan loses {planned:.1%} of EUR {saved_eur:.0f}, and hourly re-solves {steered:.1%}"
    return f"{losses}; the exact plan costs EUR {best_eur:.0f}"


def by_home(problem: Problem, settings: SolverSettings, count: int) -> Plan:
    """With each home's load known, and a horizon that ends at midnight as the exact model's does."""
    assert problem.homes is not None
    loads, home_id = problem.homes.loads, homes_with_stores(problem.fleet)
    net_kw = np.tile(loads.net_kw(problem.net_load_kw[0])[loads.home_id.get_indexer(home_id)], 2)
    slot = np.zeros(net_kw.shape[1], int)
    outlook = HomeOutlook(home_id, net_kw, np.zeros((len(home_id), 1, 1)), slot, np.ones(len(slot)), False)
    return resolve_by_home(problem, outlook, settings, count)


def resolved_kw(problem: Problem, planner: Planner) -> Array:
    steps, per_hour = problem.horizon.steps, round(1 / problem.horizon.step_hours)
    now, power_kw = replace(problem, position_kw=np.zeros(len(steps))), []
    for t in steps[::per_hour]:
        now = replace(now, horizon=replace(now.horizon, steps=steps[t:]))
        schedule = planner(now, SolverSettings(), per_hour).schedule
        now = replace(now, fleet=schedule.end)
        power_kw.append(schedule.power_kw)
    return np.hstack(power_kw)


def cost_eur(problem: Problem, power_kw: Array) -> float:
    shares = Shares.singly({name: power_kw[rows] for name, _, rows in problem.fleet.with_rows()})
    done = follow(problem, problem.fleet.plannable(problem.horizon), [shares])
    return float(done.cost_eur[0] + problem.horizon.step_hours * done.power_kw[0] @ problem.price_eur_kwh[0])
