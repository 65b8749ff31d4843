"""Solves devices as price takers. No scenarios tie them together, so many of them solve quickly."""

from collections.abc import Sequence

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.core import Block, ConcreteModel, Constraint, NonNegativeReals, Objective, Var, value

from hems_tasks.devices.base import Devices, Horizon
from hems_tasks.layout import Array
from hems_tasks.optimize.settings import SolverSettings
from hems_tasks.optimize.solver import Solver


def varies_by_scenario(devices: Devices) -> bool:
    return any(values.shape[1] > 1 for values in devices._drivers().values())


class Traders:
    """A model of `units` as price takers, warm-started from one set of prices to the next.

        aim[site, t] + over[site, t] - under[site, t] = sum of the power[t] of the site's units

    `site` says whose prices each unit pays.
    """

    def __init__(self, units: Sequence[Devices], site: Array, horizon: Horizon, time_limit_s: float) -> None:
        m, self._sites = ConcreteModel(), np.unique(site)
        m.device = Block(range(len(units)))
        with PauseGC():
            self._flows = [unit.block(m.device[row], horizon) for row, unit in enumerate(units)]
        behind = [[self._flows[row] for row in np.flatnonzero(site == each)] for each in self._sites]
        places = range(len(behind)), range(len(horizon.steps))
        m.aim_kw, m.over_kw, m.under_kw = Var(*places), *(Var(*places, domain=NonNegativeReals) for _ in range(2))
        m.total = Constraint(
            *places,
            rule=lambda _, i, t: (
                m.aim_kw[i, t] + m.over_kw[i, t] - m.under_kw[i, t] == sum(one.power_kw[t] for one in behind[i])
            ),
        )
        m.cost_eur = Objective(expr=sum(one.cost_eur for one in self._flows))
        either_or = [pair for one in self._flows for pair in one.either_or]
        self._model, self._solver = m, Solver(m, either_or, SolverSettings(time_limit_s=max(time_limit_s, 1e-9)))

    def least_cost_eur(self, price_eur_kw: Array) -> float:
        """Returns the least cost of the linear relaxation, at prices given as [site, step]."""
        self._set_prices(price_eur_kw[self._sites].ravel(), 0.0)
        return self._solver.relax(interior=False)

    def follow_kw(self, aim_kw: Array, price_eur_kw: Array, miss_eur_kw: Array, most_miss_kw: Array) -> Array:
        """Returns the cheapest power, [unit, step], if the only site pays `miss_eur_kw` for missing `aim_kw`."""
        self._set_prices(price_eur_kw, miss_eur_kw)
        for t, (kw, miss_kw) in enumerate(zip(aim_kw.tolist(), most_miss_kw.tolist(), strict=True)):
            self._solver.set_bounds(self._model.aim_kw[0, t], kw, kw)
            self._solver.set_bounds(self._model.over_kw[0, t], 0, miss_kw)
            self._solver.set_bounds(self._model.under_kw[0, t], 0, miss_kw)
        self._solver.resolve()
        self._solver.load_values()
        return np.array([[value(kw) for kw in one.power_kw] for one in self._flows])

    def _set_prices(self, price_eur_kw: Array, miss_eur_kw: Array | float) -> None:
        self._solver.set_costs(self._model.aim_kw.values(), price_eur_kw)
        self._solver.set_costs(self._model.over_kw.values(), miss_eur_kw + price_eur_kw)
        self._solver.set_costs(self._model.under_kw.values(), miss_eur_kw - price_eur_kw)
