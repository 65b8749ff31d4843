"""What pooling gives away, as a share of what planning every device by itself saves over leaving it uncontrolled.

Prices and loads are known, so nothing is lost to forecasts.
"""

from dataclasses import replace

import numpy as np

from hems_tasks.devices.fleet import Dispatch, Fleet
from hems_tasks.layout import Array
from hems_tasks.optimize import rules
from hems_tasks.optimize._following import Shares, follow
from hems_tasks.optimize.plan import make_plan
from hems_tasks.optimize.problem import GridLimits, Problem
from hems_tasks.optimize.settings import SolverSettings


def of_kind(problem: Problem, name: str, count: int) -> str:
    return of_homes(replace(problem, fleet=Fleet({name: problem.fleet.kinds[name].take(np.arange(count))})))


def of_homes(problem: Problem) -> str:
    steps, hours = problem.horizon.steps, problem.horizon.step_hours
    problem = replace(problem, grid=GridLimits.none(len(steps)), spread_eur_kwh=0.0)
    left_alone_kw = Dispatch.of(rules.uncontrolled(problem.fleet, steps, hours), len(steps)).power_kw
    best_eur = cost_eur(problem, make_plan(problem, SolverSettings(pools=0)).schedule.power_kw)
    saved_eur = cost_eur(problem, left_alone_kw) - best_eur
    planned, steered = (
        (cost_eur(problem, power_kw) - best_eur) / saved_eur
        for power_kw in (make_plan(problem, SolverSettings()).schedule.power_kw, resolved_kw(problem))
    )
    return f"the plan loses {planned:.1%} of EUR {saved_eur:.0f}, and hourly re-solves {steered:.1%}"


def resolved_kw(problem: Problem) -> Array:
    steps, per_hour = problem.horizon.steps, round(1 / problem.horizon.step_hours)
    now, power_kw = replace(problem, position_kw=np.zeros(len(steps))), []
    for t in steps[::per_hour]:
        now = replace(now, horizon=replace(now.horizon, steps=steps[t:]))
        schedule = make_plan(now, SolverSettings(), per_hour).schedule
        now = replace(now, fleet=schedule.end)
        power_kw.append(schedule.power_kw)
    return np.hstack(power_kw)


def cost_eur(problem: Problem, power_kw: Array) -> float:
    shares = Shares.singly({name: power_kw[rows] for name, _, rows in problem.fleet.with_rows()})
    done = follow(problem, problem.fleet.plannable(problem.horizon), [shares])
    return float(done.cost_eur[0] + problem.horizon.step_hours * done.power_kw[0] @ problem.price_eur_kwh[0])
