"""Works out what the fleet would buy or sell beyond its position, at each real-time price.

Later steps pay the imbalance spread to make up for the trade, and on-off devices stay as planned.

The quantity is positive for a purchase, and never rises with the price. Re-solving at each price needs no forecast of
real-time prices.
"""

from dataclasses import replace

from hems_tasks.layout import Array
from hems_tasks.optimize.flexibility import demand_curve, warm
from hems_tasks.optimize.problem import Problem
from hems_tasks.optimize.settings import SolverSettings


def real_time_curve_kw(problem: Problem, settings: SolverSettings, price_eur_kwh: Array) -> Array:
    """Returns the power to trade in a re-solve's first step at each rising price: positive buys, negative sells.

    The curve never rises. Later steps make up for the trade as best they can, and pay the imbalance spread for it.
    """
    assert problem.position_kw is not None
    t, position_kw = problem.horizon.steps[0], problem.position_kw.copy()
    # Traded energy is not imbalance. A position below any possible power makes the step's cost linear, with no kink.
    position_kw[t] = problem.physical_range_kw()[0][t] - 1
    slope_eur_kwh = problem.price_eur_kwh[0, t] + problem.spread_eur_kwh
    solved = warm(replace(problem, position_kw=position_kw), settings)
    return demand_curve(solved, t, price_eur_kwh - slope_eur_kwh, problem.horizon.step_hours) - problem.position_kw[t]
