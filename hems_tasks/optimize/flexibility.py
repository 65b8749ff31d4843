"""Prices the fleet's flexibility: offers, demand curves and grid requests. Problems here have one scenario.

Offers and demand curves change one price in a solved model, so each point takes a few pivots and no new model.
"""

from dataclasses import dataclass, replace

import numpy as np

from hems_tasks.devices.storage import reserve_eur_kwh
from hems_tasks.layout import Array
from hems_tasks.optimize._directions import keep_directions
from hems_tasks.optimize.plan import Solved, solve_pooled
from hems_tasks.optimize.problem import GridLimits, Problem
from hems_tasks.optimize.settings import SolverSettings

DIRECTIONS = {"up": 1, "down": -1}
"""The sign of each direction. Up means more consumption, which a balancing market calls downward regulation."""
_NOTHING_KW = 1e-4
_NOTHING_EUR = 1e-6
# Just under the cheapest penalty, so that no offer pays for itself by giving up comfort or a grid limit.
_SHARE_OF_PENALTY = 0.9

_Point = tuple[float, float]
"""Moved kW, and the extra cost in EUR."""


@dataclass(frozen=True)
class Offer:
    """An offer to move one step's power one way from the baseline. Both arrays rise, and leave out (0, 0)."""

    step: int
    direction: str
    baseline_kw: float
    power_kw: Array
    payment_eur: Array


@dataclass(frozen=True)
class RequestCost:
    """What meeting a grid request costs, and the power without and with it. Arrays are by step of the horizon."""

    extra_cost_eur: float
    baseline_kw: Array
    power_kw: Array
    excess_kw: Array


def flexibility_offers(problem: Problem, settings: SolverSettings, points: int) -> list[Offer]:
    """Returns an offer up and an offer down for each step.

    Each offer stands alone: all other steps are free to make up for it at their own prices.
    """
    solved = warm(problem, settings)
    baseline_eur, horizon = solved.solver.resolve(), problem.horizon
    penalty_eur_kwh = min(reserve_eur_kwh(horizon), problem.grid.shortfall_eur_kwh)
    most_eur_kw = _SHARE_OF_PENALTY * penalty_eur_kwh * horizon.step_hours
    baselines_kw, offers = solved.metered_kw()[0].tolist(), []
    for direction, sign in DIRECTIONS.items():
        for t, baseline_kw in zip(horizon.steps, baselines_kw, strict=True):
            power_kw, payment_eur = _Move(solved, t, sign, baseline_kw, baseline_eur).curve(most_eur_kw, points)
            offers.append(Offer(t, direction, baseline_kw, power_kw, payment_eur))
    return offers


def demand_curves(problem: Problem, settings: SolverSettings, price_eur_kwh: Array) -> Array:
    """Returns each step's power at each of its rising prices, [step, point]. Other steps' prices stay unchanged."""
    solved, horizon = warm(problem, settings), problem.horizon
    change_eur_kwh = price_eur_kwh - problem.price_eur_kwh[0, :, None]
    return np.array([demand_curve(solved, t, change_eur_kwh[t], horizon.step_hours) for t in horizon.steps])


def demand_curve(solved: Solved, t: int, price_change_eur_kwh: Array, hours: float) -> Array:
    """Returns the power in step `t` for each rising change of its price. The solver keeps the last solution."""
    return np.minimum.accumulate([_at_price(solved, t, change * hours)[0] for change in price_change_eur_kwh])


def request_cost(problem: Problem, asked: GridLimits, settings: SolverSettings) -> RequestCost:
    """Returns the extra cost of keeping the limits `asked` instead of the problem's own, as far as possible."""
    (baseline_eur, baseline_kw), (cost_eur, power_kw) = (
        _real_cost(replace(problem, grid=grid), settings) for grid in (problem.grid, asked)
    )
    excess_kw = asked.excess_kw(power_kw, problem.horizon.steps[0])
    return RequestCost(max(cost_eur - baseline_eur, 0.0), baseline_kw, power_kw, excess_kw)


@dataclass(frozen=True)
class _Move:
    solved: Solved
    step: int
    sign: int
    baseline_kw: float
    baseline_eur: float

    def curve(self, most_eur_kw: float, points: int) -> tuple[Array, Array]:
        """Finds the corners of the cost curve, by Eisner and Severance's method.

        Paying a chord's slope finds the corner furthest below that chord. The curve is convex, so the chords between
        the corners that were found cover the cost of all that lies between them.
        """
        end = self._paid(most_eur_kw)
        if end[0] <= _NOTHING_KW:
            return np.empty(0), np.empty(0)
        found, chords = [end], [((0.0, 0.0), end)]
        while chords and len(found) < points:
            chords.sort(key=lambda chord: chord[1][0] - chord[0][0])
            left, right = chords.pop()
            slope_eur_kw = (right[1] - left[1]) / (right[0] - left[0])
            kw, eur = corner = self._paid(slope_eur_kw)
            below_eur = left[1] + slope_eur_kw * (kw - left[0]) - eur
            if left[0] + _NOTHING_KW < kw < right[0] - _NOTHING_KW and below_eur > _NOTHING_EUR:
                found.append(corner)
                chords += [(left, corner), (corner, right)]
        power_kw, payment_eur = np.array(sorted(found)).T
        return power_kw, np.maximum.accumulate(payment_eur.clip(min=0))

    def _paid(self, eur_kw: float) -> _Point:
        power_kw, cost_eur = _at_price(self.solved, self.step, -self.sign * eur_kw)
        return self.sign * (power_kw - self.baseline_kw), cost_eur - self.baseline_eur


def warm(problem: Problem, settings: SolverSettings) -> Solved:
    """Solves the problem, and fixes its on-off decisions and meter directions so that later solves are linear."""
    solved = solve_pooled(problem, settings)[0]
    solved.solver.hold_integers()
    solved.solver.expect_cost_changes()
    keep_directions(problem, solved.model, solved.solver)
    return solved


def _at_price(solved: Solved, t: int, extra_eur_kw: float) -> tuple[float, float]:
    """Solves with `extra_eur_kw` on step `t`'s price. Returns that step's power, and the cost without the extra."""
    solver, metered = solved.solver, solved.model.pyomo.scenario[0].metered_kw[t]
    solver.add_cost(metered, extra_eur_kw)
    try:
        cost_eur = solver.resolve()
    finally:
        solver.add_cost(metered, -extra_eur_kw)
    power_kw = float(solver.values([metered])[0])
    return power_kw, cost_eur - extra_eur_kw * power_kw


def _real_cost(problem: Problem, settings: SolverSettings) -> tuple[float, Array]:
    """Returns a plan's cost and metered power.

    The cost leaves out penalties on the grid's limits, which nobody pays.
    """
    solved = solve_pooled(problem, settings)[0]
    m = solved.model.pyomo
    missed = [*m.scenario[0].excess_kw.values(), *m.scenario[0].too_steep_kw.values()]
    missed += m.bids.too_steep_kw.values() if problem.position_kw is None else []
    return solved.report.cost_eur - solved.solver.cost_of(missed), solved.metered_kw()[0]
