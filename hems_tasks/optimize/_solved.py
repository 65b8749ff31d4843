"""A solved model, and what can be read from it."""

from dataclasses import dataclass

import numpy as np

from hems_tasks.layout import Array
from hems_tasks.optimize._following import power_of
from hems_tasks.optimize.model import Model
from hems_tasks.optimize.problem import Curves, SolveReport
from hems_tasks.optimize.settings import SolverSettings
from hems_tasks.optimize.solver import Solver


@dataclass(frozen=True)
class Solved:
    """A solved model with its solver, which can answer further questions from a warm start."""

    model: Model
    solver: Solver
    report: SolveReport

    def metered_kw(self) -> Array:
        """Returns the power at the connection point, as [scenario, step of the horizon]."""
        return np.array([self.solver.values(b.metered_kw.values()) for b in self.model.pyomo.scenario.values()])

    def curves(self) -> Curves | None:
        prices = self.model.curve_prices
        if prices is None:
            return None
        power_kw = self.solver.values(self.model.pyomo.bids.bid_kw.values()).reshape(prices.shape)
        return Curves(prices, np.minimum.accumulate(power_kw, axis=1))

    def pool_kw(self) -> dict[str, Array]:
        """Returns the pools' power by kind, as [scenario, pool, step of the horizon]."""
        self.solver.load_values()
        flows = self.model.flows
        return {name: np.array([power_of(scenario[name]) for scenario in flows]) for name in flows[0]}

    def allow_for(self, miss_kw: Array, time_limit_s: float) -> None:
        """Solves again as if the devices took `miss_kw` more than their pools, [scenario, step of the horizon]."""
        rows = [row for b in self.model.pyomo.scenario.values() for row in b.balance.values()]
        self.solver.shift(rows, miss_kw.ravel())
        self.solver.resolve(time_limit_s)

    def beyond_limits_kw(self) -> Array:
        """Returns each scenario's violation of the grid's caps and ramps, summed over the steps."""
        missed = ([*b.excess_kw.values(), *b.too_steep_kw.values()] for b in self.model.pyomo.scenario.values())
        return np.array([self.solver.values(variables).sum() for variables in missed])


def solve(model: Model, settings: SolverSettings, binaries: int | None = None) -> Solved:
    solver = Solver(model.pyomo, model.either_or, settings)
    return Solved(model, solver, solver.solve(binaries))
