"""Computes the value of perfect information and of the stochastic solution (Birge and Louveaux, chapter 4)."""

from dataclasses import dataclass, replace

import numpy as np
from pyomo.core import ConstraintList, is_constant, value

from hems_tasks.devices.fleet import Fleet
from hems_tasks.layout import Array
from hems_tasks.optimize import pooling
from hems_tasks.optimize.model import Model, build
from hems_tasks.optimize.plan import Solved
from hems_tasks.optimize.pooling import Grouping
from hems_tasks.optimize.problem import Problem
from hems_tasks.optimize.settings import SolverSettings
from hems_tasks.optimize.solver import Solver


@dataclass(frozen=True)
class Values:
    """Three expected costs over the same scenarios and pools. Up to `tolerance_eur`, WS <= RP <= EEV."""

    wait_and_see_eur: float
    """WS: each scenario is known before the bid."""
    recourse_eur: float
    """RP: one bid for all scenarios, made with all in mind."""
    expected_value_eur: float
    """EEV: the bid that is best for the mean scenario, evaluated in every scenario."""
    tolerance_eur: float
    """How far any of the three may be above its optimum, where there are on-off decisions."""

    @property
    def evpi_eur(self) -> float:
        """The expected value of perfect information."""
        return self.recourse_eur - self.wait_and_see_eur

    @property
    def vss_eur(self) -> float:
        """The value of the stochastic solution."""
        return self.expected_value_eur - self.recourse_eur


def value_of_information(problem: Problem, settings: SolverSettings) -> Values:
    """Solves for WS, RP and EEV.

    Risk aversion is left out, since the three compare only as expectations. Each scenario's imbalance is priced on its
    own net load.
    """
    surprise = replace(problem.surprise, day_ahead_kw=None)
    problem = replace(problem, risk_weight=0.0, position_range_kw=problem.physical_range_kw(), surprise=surprise)
    grouping, probability = pooling.group(problem, settings), problem.probability
    kinds = problem.fleet.kinds
    first_stage = [name for name, devices in kinds.items() if devices.fixed_day_ahead or not problem.recourse]
    pools = pooling.pooled(problem.fleet.plannable(problem.horizon), grouping)
    pools = Fleet({name: d.expected(probability) if name in first_stage else d for name, d in pools.kinds.items()})

    def solve(model: Model) -> Solved:
        solver = Solver(model.pyomo, model.either_or, settings)
        return Solved(model, solver, solver.solve())

    known = [solve(_foreseen(problem, pools, grouping, s)).report for s in range(len(probability))]
    mean = solve(build(_blend(problem, probability), pools.map(lambda d: d.expected(probability)), grouping))
    model = build(problem, pools, grouping)
    recourse = solve(model).report
    _commit(model, mean, first_stage)
    expected = solve(model).report
    known_eur, known_gap_eur = probability @ np.array([(one.cost_eur, one.gap_eur) for one in known])
    tolerance_eur = max(float(known_gap_eur), recourse.gap_eur or 0.0, expected.gap_eur or 0.0)
    return Values(float(known_eur), recourse.cost_eur, expected.cost_eur, tolerance_eur)


def _foreseen(problem: Problem, pools: Fleet, grouping: Grouping, s: int) -> Model:
    certain = _blend(problem, np.eye(len(problem.probability))[s])
    return build(certain, pools.map(lambda devices: devices.in_scenario(s)), grouping)


def _blend(problem: Problem, weight: Array) -> Problem:
    """Returns the problem with one scenario, the weighted mean. The fleet is unchanged, as `build` uses its pools."""
    row, homes = weight[None], problem.homes
    if homes is not None:
        homes = replace(homes, import_eur_kwh=row @ homes.import_eur_kwh, export_eur_kwh=row @ homes.export_eur_kwh)
    return replace(
        problem,
        probability=np.ones(1),
        price_eur_kwh=row @ problem.price_eur_kwh,
        net_load_kw=row @ problem.net_load_kw,
        homes=homes,
    )


def _commit(model: Model, mean: Solved, first_stage: list[str]) -> None:
    """Fixes the model's first stage to the mean scenario's plan: its bid and its day-ahead schedules."""
    curves, m = mean.curves(), model.pyomo
    assert curves is not None
    mean.solver.load_values()
    m.committed = ConstraintList()
    for (t, _), bid in m.bids.bid_kw.items():
        m.committed.add(bid == float(curves.power_kw[t, 0]))
    for name in first_stage:
        for pool, planned in zip(model.flows[0][name], mean.model.flows[0][name], strict=True):
            for power_kw, planned_kw in zip(pool.power_kw, planned.power_kw, strict=True):
                if not is_constant(power_kw):
                    m.committed.add(power_kw == value(planned_kw))
