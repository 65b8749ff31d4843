"""Chooses whether each meter imports or exports, in the steps where selling pays more than buying.

The linear relaxation earns the difference by importing and exporting at once. It therefore says little about the best
real plan, in which batteries cycle between full and empty. A dynamic programme over each battery's stored energy finds
those cycles, by trying set-points on its simulator. Only the meters' directions are taken from it, and the model
decides the rest.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

import numpy as np
from pyomo.core import value

from hems_tasks.devices.base import Horizon
from hems_tasks.devices.battery import Batteries
from hems_tasks.devices.fleet import Fleet
from hems_tasks.devices.storage import closing_cost_eur
from hems_tasks.layout import Array
from hems_tasks.optimize.homes import most_binaries
from hems_tasks.optimize.model import Model
from hems_tasks.optimize.pooling import Grouping
from hems_tasks.optimize.problem import Problem, SolveReport
from hems_tasks.optimize.solver import Solver, SolverError

_LEVELS = 49
_SHARES_OF_POWER = np.linspace(-1, 1, 9)
_POLISHES = 3
_TIE_EUR_KW = 1e-6


def redirect(
    problem: Problem, pools: Fleet, grouping: Grouping, model: Model, solver: Solver, report: SolveReport
) -> SolveReport:
    """Tries other meter directions for a plan that is not proven optimal. The solver keeps the better plan."""
    if report.status == "optimal" or not _selling_pays_more(problem):
        return report
    meters = _Meters(problem, model, solver)
    with suppress(SolverError):
        meter_kw = _swinging_kw(problem, pools, grouping, model, solver, meters.power_kw())
        for _ in range(_POLISHES):
            meters.price(meter_kw > 0)
            try:
                solver.relax()
            finally:
                meters.price(meter_kw > 0, undo=True)
            meter_kw = meters.power_kw()
        with meters.held(meter_kw > 0):
            found = solver.solve(most_binaries=1)
        if found.cost_eur <= report.cost_eur:
            solver.relaxed_eur = report.relaxed_eur  # the last one was of the held directions only
            return replace(report, cost_eur=found.cost_eur, seconds=report.seconds + found.seconds)
    return solver.solve(most_binaries(problem))


def keep_directions(problem: Problem, model: Model, solver: Solver) -> None:
    """Makes a solved model convex around its plan, so that later solves start there and never understate a cost."""
    if _selling_pays_more(problem):
        meters = _Meters(problem, model, solver)
        meters.price(meters.power_kw() > 0)


def _selling_pays_more(problem: Problem) -> bool:
    terms = problem.homes
    return terms is not None and bool((terms.export_eur_kwh > terms.import_eur_kwh)[:, problem.horizon.steps].any())


class _Meters:
    """The import and export variables of all meters. Arrays are [scenario, site, step of the horizon]."""

    def __init__(self, problem: Problem, model: Model, solver: Solver) -> None:
        terms, horizon = problem.homes, problem.horizon
        assert terms is not None
        gap_eur_kw = (terms.export_eur_kwh - terms.import_eur_kwh)[:, None, horizon.steps] * horizon.step_hours
        self._solver, shape = solver, (len(gap_eur_kw), -1, gap_eur_kw.shape[2])
        self._imports, self._exports = (
            np.array([list(getattr(meter, side).values()) for meter in model.pyomo.meter.values()]).reshape(shape)
            for side in ("import_kw", "export_kw")
        )
        self._gap_eur_kw = np.broadcast_to(gap_eur_kw, self._imports.shape)

    def power_kw(self) -> Array:
        imported, exported = (self._solver.values(side.ravel()) for side in (self._imports, self._exports))
        return (imported - exported).reshape(self._imports.shape)

    def price(self, importing: Array, undo: bool = False) -> None:
        """Prices both directions of each meter at the price of the chosen direction.

        A meter can still reverse. Its true cost is then lower than the model's.
        """
        change_eur_kw = self._gap_eur_kw[self._gap_eur_kw > 0] + _TIE_EUR_KW
        for flow, eur_kw in zip(self._others(importing), -change_eur_kw if undo else change_eur_kw, strict=True):
            self._solver.add_cost(flow, eur_kw)

    @contextmanager
    def held(self, importing: Array) -> Iterator[None]:
        """Forbids the other direction of each meter while the context lasts."""
        for flow in (others := self._others(importing)):
            self._solver.set_bounds(flow, 0, 0)
        try:
            yield
        finally:
            for flow in others:
                self._solver.set_bounds(flow, *flow.bounds)

    def _others(self, importing: Array) -> Array:
        return np.where(importing, self._exports, self._imports)[self._gap_eur_kw > 0]


def _swinging_kw(
    problem: Problem, pools: Fleet, grouping: Grouping, model: Model, solver: Solver, meter_kw: Array
) -> Array:
    """Returns the meters' power if one battery behind each is optimised and all other devices stay as planned."""
    terms, steps = problem.homes, problem.horizon.steps
    name = next((name for name, devices in pools.kinds.items() if isinstance(devices, Batteries)), None)
    if name is None or terms is None or grouping.pool_site is None:
        return meter_kw
    solver.load_values()
    sites, rows = np.unique(grouping.pool_site[name], return_index=True)
    planned_kw = np.array([[list(map(value, flows[name][row].power_kw)) for row in rows] for flows in model.flows])
    rest_kw = meter_kw[:, sites] - planned_kw
    buy, sell = ((problem.price_eur_kwh + side)[:, steps] for side in (terms.import_eur_kwh, terms.export_eur_kwh))
    cases = list(zip(rest_kw, buy, sell, strict=True))
    if not problem.recourse:
        cases = [tuple(np.tensordot(problem.probability, part, 1) for part in (rest_kw, buy, sell))]
    batteries, meter_kw = pools.kinds[name].take(rows), meter_kw.copy()
    assert isinstance(batteries, Batteries)
    meter_kw[:, sites] = rest_kw + [_best_kw(batteries, problem.horizon, *case) for case in cases]
    return meter_kw


def _best_kw(batteries: Batteries, horizon: Horizon, rest_kw: Array, buy: Array, sell: Array) -> Array:
    """Returns each battery's cheapest power, [battery, step], by dynamic programming over its stored energy.

        V[t](stored) = min over set-points of (meter cost + wear + V[t + 1](stored after the step))

    `rest_kw` is all other power at the battery's meter. Prices are in EUR/kWh.
    """
    count, own = len(batteries), np.arange(len(batteries))[:, None, None]
    levels_kwh = np.linspace(batteries.min_kwh, batteries.capacity_kwh, _LEVELS).T
    spacing_kwh = np.maximum(levels_kwh[:, 1] - levels_kwh[:, 0], 1e-9)[own]

    def cost_eur(moves: Array, t: int, later_eur: Array) -> Array:
        power_kw, stored_kwh, wear_eur = moves
        meter_kwh = (rest_kw[own, t] + power_kw) * horizon.step_hours
        place = ((stored_kwh - batteries.min_kwh[own]) / spacing_kwh).clip(0, _LEVELS - 1 - 1e-9)
        below, part = place.astype(int), place % 1
        then_eur = (1 - part) * later_eur[own, below] + part * later_eur[own, below + 1]
        return np.where(meter_kwh > 0, buy[t], sell[t]) * meter_kwh + wear_eur + then_eur

    ends = zip(levels_kwh, batteries.initial_kwh, strict=True)
    later_eur = [np.array([[closing_cost_eur(horizon, kwh, 0 * kwh, first) for kwh in each] for each, first in ends])]
    moves = _moves(batteries, levels_kwh, horizon)
    for t in reversed(range(1, len(buy))):
        later_eur.append(cost_eur(moves, t, later_eur[-1]).min(axis=2))
    stored_kwh, power_kw = batteries.stored_kwh, np.zeros_like(rest_kw)
    for t in range(len(buy)):
        moves = _moves(batteries, stored_kwh[:, None], horizon)
        best = cost_eur(moves, t, later_eur.pop())[:, 0].argmin(axis=1)
        power_kw[:, t], stored_kwh, _ = moves[:, np.arange(count), 0, best]
    return power_kw


def _moves(batteries: Batteries, stored_kwh: Array, horizon: Horizon) -> Array:
    """Simulates one step. Returns power, stored energy and wear, each as [battery, level, set-point]."""
    shape = (*stored_kwh.shape, len(_SHARES_OF_POWER))
    row, level, share = np.indices(shape).reshape(3, -1)
    tried = replace(batteries.take(row), stored_kwh=stored_kwh[row, level])
    step = tried.step(horizon.steps[0], tried.power_kw * _SHARES_OF_POWER[share], horizon.step_hours)[1]
    return np.array([step.power_kw, step.stored_kwh, step.cost_eur]).reshape(3, *shape)
