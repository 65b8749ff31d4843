"""What the fleet would buy or sell beyond its position, at each real-time price."""

from dataclasses import replace

from hems_tasks.layout import Array
from hems_tasks.optimize.flexibility import demand_curve, warm
from hems_tasks.optimize.problem import Problem
from hems_tasks.optimize.settings import SolverSettings


def real_time_curve_kw(problem: Problem, settings: SolverSettings, price_eur_kwh: Array) -> Array:
    """For a re-solve's first step, at rising prices: a bid where positive and an offer where negative. It never rises.

    Later steps make up for the trade as best they can, and pay the imbalance spread for doing so.
    """
    assert problem.position_kw is not None
    t, position_kw = problem.horizon.steps[0], problem.position_kw.copy()
    # What is traded is no imbalance. With the position out of reach below, the step's cost has no kink, only a slope.
    position_kw[t] = problem.physical_range_kw()[0][t] - 1
    slope_eur_kwh = problem.price_eur_kwh[0, t] + problem.spread_eur_kwh
    solved = warm(replace(problem, position_kw=position_kw), settings)
    return demand_curve(solved, t, price_eur_kwh - slope_eur_kwh, problem.horizon.step_hours) - problem.position_kw[t]
