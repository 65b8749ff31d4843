"""A home as a member of the market. It keeps its model warm between rounds, and answers prices with quantities."""

from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.core import ConcreteModel, Constraint, Objective, Var, quicksum

from hems_tasks.layout import Array
from hems_tasks.optimize.settings import SolverSettings
from hems_tasks.sharing._search import Search, WarmSolver, relax_integers
from hems_tasks.sharing.household import Household, Terms, add_household
from hems_tasks.sharing.prices import Prices

RESPONSE_KW = 3.0
"""A damped home moves by about this much in one round if a price is off by the whole margin."""
# HiGHS has no warm start for a quadratic, so the damping is a parabola through these distances from the last quantity.
_CORNERS_KW = np.array([0, 0.02, 0.08, 0.3, 1.0, 3.0, 10.0])
# A solver's clock would run on while the other homes have their turn. The rounds are limited by count.
_UNTIMED = SolverSettings(time_limit_s=1e9)


class Member:
    """The market reads `alone_kwh`, `quantity_kwh` and whether a home `accepts`. The costs are only for the report."""

    quantity_kwh: Array
    own_eur: float
    """The expected cost of all but the day-ahead trade: real time, wear and discomfort."""

    def __init__(self, home: Household, terms: Terms) -> None:
        """Plans alone, at retail prices."""
        self.home_id, self._hours = home.home_id, terms.horizon.step_hours
        with PauseGC():
            m = self._model = ConcreteModel()
            flows = add_household(m, home, terms)
            self._slope_eur_kwh, damping_eur = _add_damping(m, terms, flows.power_kw)
            m.cost_eur = Objective(expr=flows.cost_eur + damping_eur)
            switches = relax_integers(m)
            self._solver = WarmSolver(m, (), _UNTIMED)
        self._search = Search(self._solver, switches, flows.either_or)
        self._prices = Prices(*np.zeros((2, len(flows.power_kw))))
        self.withdrawn = False
        self._restate(terms.retail, None)
        objective_eur, self.alone_bound_eur = self._search.branch()
        self._record(objective_eur)
        self.alone_kwh, self._alone_own_eur = self.quantity_kwh, self.own_eur
        self.alone_eur = self.own_eur + float(terms.retail.cost_eur(self.alone_kwh).sum())

    def plan(self, prices: Prices) -> None:
        """A plan made afresh at these prices."""
        if not self.withdrawn:
            self._restate(prices, None)
            self.reopen()
            self._record(self._search.dive())

    def move(self, prices: Prices, firm: bool) -> None:
        """A damped move from the last quantities. A `firm` one takes the on-off decisions, which then stand."""
        if not self.withdrawn:
            self._restate(prices, self.quantity_kwh / self._hours)
            self._record(self._search.dive() if firm else self._solver.relax())

    def reopen(self) -> None:
        """Frees the on-off decisions."""
        self._search.reopen()

    def accepts(self, bill_eur: float) -> bool:
        """Whether the present quantities at this cost leave the home no worse off than alone."""
        return self.withdrawn or self.own_eur + bill_eur <= self.alone_eur + 1e-9

    def withdraw(self) -> None:
        """Goes back to the plan made alone for good. Internal prices can only make that one cheaper."""
        self.withdrawn, self.quantity_kwh, self.own_eur = True, self.alone_kwh, self._alone_own_eur

    def least_cost_eur(self, prices: Prices) -> float:
        """No plan costs less at these prices."""
        self._restate(prices, None)
        self.reopen()
        return self._solver.relax()

    def _restate(self, prices: Prices, centre_kw: Array | None) -> None:
        m, solver = self._model, self._solver
        dearer = self._hours * (prices.buy_eur_kwh - self._prices.buy_eur_kwh)
        cheaper = self._hours * (self._prices.sell_eur_kwh - prices.sell_eur_kwh)
        for t in m.centre_kw:
            solver.add_cost(m.bought_kw[t], dearer[t])
            solver.add_cost(m.sold_kw[t], cheaper[t])
            solver.set_bounds(m.centre_kw[t], *((-np.inf, np.inf) if centre_kw is None else (centre_kw[t],) * 2))
        self._prices = prices

    def _record(self, objective_eur: float) -> None:
        m, values = self._model, self._solver.values
        bought_kwh, sold_kwh = values(m.bought_kw.values()) * self._hours, values(m.sold_kw.values()) * self._hours
        moved_kwh = (values(m.up_kw.values()) + values(m.down_kw.values())).reshape(len(sold_kwh), -1) * self._hours
        trade_eur = bought_kwh @ self._prices.buy_eur_kwh - sold_kwh @ self._prices.sell_eur_kwh
        self.quantity_kwh = bought_kwh - sold_kwh
        self.own_eur = objective_eur - float(trade_eur + (moved_kwh * self._slope_eur_kwh).sum())


def _add_damping(m: ConcreteModel, terms: Terms, quantity_kw: Any) -> tuple[Array, Any]:
    """A cost on leaving `centre_kw`, and its slopes [step, piece]. It is void while the centre is free."""
    steps, pieces, hours = terms.horizon.steps, range(len(_CORNERS_KW) - 1), terms.horizon.step_hours
    width_kw = [*np.diff(_CORNERS_KW[:-1]).tolist(), None]
    slope = np.outer(terms.retail.margin_eur_kwh, _CORNERS_KW[:-1] + _CORNERS_KW[1:]) / 2 / RESPONSE_KW
    m.centre_kw = Var(steps)
    up = m.up_kw = Var(steps, pieces, bounds=lambda _, t, j: (0, width_kw[j]))
    down = m.down_kw = Var(steps, pieces, bounds=lambda _, t, j: (0, width_kw[j]))
    m.moved = Constraint(
        steps, rule=lambda _, t: quantity_kw[t] == m.centre_kw[t] + sum(up[t, j] - down[t, j] for j in pieces)
    )
    price = (slope * hours).tolist()
    return slope, quicksum(price[t][j] * (up[t, j] + down[t, j]) for t in steps for j in pieces)
