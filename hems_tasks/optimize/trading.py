"""Models the market: bid curves, energy, and the cost of deviating from the position.

Imbalance is priced at the day-ahead price plus or minus a spread, so a step of h hours costs

    h * (price * metered + spread * |metered - position|)

A stochastic bid uses each scenario's own net load for energy, limits and homes' charges. Its imbalance term instead
takes the forecast's 17, 50 and 83% quantiles in every scenario. Otherwise the bid would count on devices to cancel
errors that nobody can foresee.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.core import Block, Constraint, ConstraintList, NonNegativeReals, Var, quicksum

from hems_tasks.layout import Array
from hems_tasks.optimize.problem import Problem

# With no spread every position would cost the same; this keeps the bid on what the fleet expects to use.
_LEAST_SPREAD_EUR_KWH = 1e-5
# A position can always keep a ramp unless the limits contradict each other, so it gives way last.
_POSITION_PRIORITY = 10
# Fewer scenarios than this for each point would fit the curve to chance.
_SCENARIOS_PER_POINT = 3


def curve_prices(problem: Problem) -> Array:
    """Returns the prices of the bid curves' points, [step, point]: evenly spaced quantiles of each step's price."""
    scenarios = len(problem.probability)
    points = min(problem.curve_points, max(scenarios // _SCENARIOS_PER_POINT, min(scenarios, 2)))
    levels = (np.arange(points) + 0.5) / points
    weights = np.broadcast_to(problem.probability[:, None], problem.price_eur_kwh.shape)
    return np.quantile(problem.price_eur_kwh, levels, axis=0, weights=weights, method="inverted_cdf").T


def add_curves(b: Block, problem: Problem, prices: Array) -> tuple[list[list[Any]], Any]:
    """Adds the bid curves. Returns the position that they clear at, [scenario][step], and their penalties.

    high[t] >= bid[t, 0] >= bid[t, 1] >= ... >= bid[t, last] >= low[t]
    position[s, t] = bid[t, :] interpolated linearly at price[s, t]
    penalties = h * sum(curve_caution * spread * (bid[t, 0] - bid[t, last]) + 10 * shortfall_eur_kwh * too_steep[t])
    """
    steps, grid, last = problem.horizon.steps, problem.grid, prices.shape[1] - 1
    low_kw, high_kw = (side.tolist() for side in grid.position_range_kw(problem.physical_range_kw()))
    bid = b.bid_kw = Var(steps, range(last + 1), bounds=lambda _, t, k: (low_kw[t], high_kw[t]))

    def never_rises(_: Block, t: int, k: int) -> Any:
        return bid[t, k] == bid[t, k + 1] if prices[t, k] == prices[t, k + 1] else bid[t, k] >= bid[t, k + 1]

    b.never_rises = Constraint(steps, range(last), rule=never_rises)
    # A ramp must hold at whatever prices clear, so it binds the ends of neighbouring curves.
    too_steep_kw = add_ramps(
        b, problem, [bid[t, last] for t in steps], [bid[t, 0] for t in steps], grid.previous_position_kw
    )
    position_kw: list[list[Any]] = [[] for _ in problem.probability]
    for t in steps:
        for row, place in zip(
            position_kw, np.interp(problem.price_eur_kwh[:, t], prices[t], range(last + 1)), strict=True
        ):
            k, share = int(place), float(place % 1)
            row.append((1 - share) * bid[t, k] + share * bid[t, k + 1] if share else bid[t, k])
    price_eur_kw = _POSITION_PRIORITY * grid.shortfall_eur_kwh * problem.horizon.step_hours
    # An L1 penalty, as in the lasso: a curve slopes only where the gain is too large to be chance.
    caution_eur_kw = problem.curve_caution * problem.spread_eur_kwh * problem.horizon.step_hours
    slope_eur = caution_eur_kw * quicksum(bid[t, 0] - bid[t, last] for t in steps)
    return position_kw, slope_eur + price_eur_kw * quicksum(too_steep_kw.values())


def add_ramps(
    b: Block,
    problem: Problem,
    low_kw: Sequence[Any],
    high_kw: Sequence[Any],
    before_kw: float | None,
    most_kw: Array | None = None,
) -> Var:
    """Limits the change between steps of a power that lies between `low_kw` and `high_kw`. Returns the excess.

        high[t] - low[t - 1] <= ramp[t] + too_steep[t],  high[t - 1] - low[t] <= ramp[t] + too_steep[t]

    `most_kw`, if given, is used instead of the grid's ramp limit.
    """
    steps, ramp_kw = problem.horizon.steps, (problem.grid.ramp_kw if most_kw is None else most_kw).tolist()
    limited = [t for t in steps if np.isfinite(ramp_kw[t]) and (t > steps[0] or before_kw is not None)]
    excess = b.too_steep_kw = Var(limited, domain=NonNegativeReals)
    b.ramps = ConstraintList()
    for t in limited:
        i = t - steps[0]
        b.ramps.add(high_kw[i] - (low_kw[i - 1] if i else before_kw) - excess[t] <= ramp_kw[t])
        b.ramps.add((high_kw[i - 1] if i else before_kw) - low_kw[i] - excess[t] <= ramp_kw[t])
    return excess


def add_trade(b: Block, problem: Problem, s: int, position_kw: Sequence[Any]) -> Any:
    """Returns the cost of energy and imbalance in scenario `s`, and adds the variables for it.

        cost = h * sum(price[t] * (metered[t] + offset) + spread * |metered[t] + offset - position[t]|)

    This is averaged over the forecast errors `offset`, or taken at the costliest one if the worst case counts. With
    `Surprise.day_ahead_kw`, the imbalance term uses the errors as they were known at the bid.
    """
    steps, hours = problem.horizon.steps, problem.horizon.step_hours
    price = (problem.price_eur_kwh[s] * hours).tolist()
    spread = max(problem.spread_eur_kwh, _LEAST_SPREAD_EUR_KWH) * hours
    miss_kw = {t: b.metered_kw[t] - position for t, position in zip(steps, position_kw, strict=True)}
    energy_eur, surprise = quicksum(price[t] * b.metered_kw[t] for t in steps), problem.surprise
    if surprise.worst_case:
        return energy_eur + _worst_surprise(b, problem, miss_kw, price, spread)
    offsets_kw = surprise.offsets_kw
    energy_eur += float((np.array(price) * offsets_kw.mean(axis=0))[steps].sum())
    if surprise.day_ahead_kw is not None:
        offsets_kw = surprise.day_ahead_kw - problem.net_load_kw[s]
    return energy_eur + _mean_imbalance(b, steps, miss_kw, offsets_kw, spread)


def add_handover(b: Block, problem: Problem, held_kwh: Any) -> Any:
    """Charges the spread on stored energy at midnight that differs from what the next day's bid expects.

        held = handed_on + over - under,  cost = spread * (over + under)

    That bid is submitted before this day ends, so a deviation that is stored past midnight still becomes imbalance.
    """
    if problem.handed_on_kwh is None:
        return 0.0
    b.over_kwh, b.under_kwh = Var(domain=NonNegativeReals), Var(domain=NonNegativeReals)
    b.handover = Constraint(expr=held_kwh == problem.handed_on_kwh + b.over_kwh - b.under_kwh)
    return problem.spread_eur_kwh * (b.over_kwh + b.under_kwh)


def _mean_imbalance(b: Block, steps: range, miss_kw: dict[int, Any], offsets_kw: Array, spread: float) -> Any:
    """Returns the expected imbalance cost, where `miss_kw` is metered power less the position.

        cost = spread * sum over t of the mean over offsets of |miss[t] + offset[t]|

    That is convex and piecewise linear, so each step takes one equation and one bounded variable for each piece.
    """
    count, corners_kw = len(offsets_kw), -offsets_kw[::-1]
    first_kw, width_kw = corners_kw[0].tolist(), np.diff(corners_kw, axis=0).T.tolist()
    pieces = range(count - 1)
    long = b.long_kw = Var(steps, domain=NonNegativeReals)
    short = b.short_kw = Var(steps, domain=NonNegativeReals)
    within = b.within_kw = Var(steps, pieces, bounds=lambda _, t, j: (0, width_kw[t][j]))
    b.imbalance = Constraint(
        steps, rule=lambda _, t: miss_kw[t] == first_kw[t] - long[t] + short[t] + sum(within[t, j] for j in pieces)
    )
    slope = [spread * (2 * (j + 1) / count - 1) for j in pieces]
    at_first_eur = spread * (corners_kw - corners_kw[0]).mean(axis=0)
    return (
        float(at_first_eur[steps].sum())
        + quicksum(spread * long[t] + spread * short[t] for t in steps)
        + quicksum(slope[j] * within[t, j] for t in steps for j in pieces)
    )


def _worst_surprise(b: Block, problem: Problem, miss_kw: dict[int, Any], price: list[float], spread: float) -> Any:
    """Returns the robust cost: imbalance, plus the energy of the costliest forecast error in each step.

        surprise[t] + threshold >= price[t] * offset + spread * |miss[t] + offset|, for the lowest and highest offset
        surprise[t] >= spread * |miss[t]|, if there is a budget
        cost = sum(surprise[t]) + budget_steps * threshold

    Cost is convex in net load, so only the two extreme offsets matter. The threshold is the dual variable of choosing
    the `budget_steps` costliest steps, and is zero without a budget. Prices here are per kW for a step.
    """
    steps, surprise = problem.horizon.steps, problem.surprise
    step_eur = b.surprise_eur = Var(steps)
    b.threshold_eur = Var(bounds=(0, 0 if surprise.budget_steps is None else None))
    b.worst_case = ConstraintList()
    for t in steps:
        for sign in (spread, -spread):
            if surprise.budget_steps is not None:
                b.worst_case.add(step_eur[t] >= sign * miss_kw[t])
            for offset_kw in surprise.offsets_kw[[0, -1], t].tolist():
                b.worst_case.add(
                    step_eur[t] + b.threshold_eur >= price[t] * offset_kw + sign * (miss_kw[t] + offset_kw)
                )
    return quicksum(step_eur.values()) + (surprise.budget_steps or 0) * b.threshold_eur
