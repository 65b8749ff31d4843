"""What the three cases have in common: a plan for all scenarios, a house in each, and an exact solve."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pyomo.core import (
    Block,
    ConcreteModel,
    ConstraintList,
    NonNegativeIntegers,
    Objective,
    Var,
    quicksum,
    value,
)

from hems_tasks.devices.base import Flows
from hems_tasks.errors import HemsError
from hems_tasks.layout import Array
from hems_tasks.optimize.settings import SolverSettings
from hems_tasks.optimize.solver import Solver, SolverError

_ZERO = 1e-6


@dataclass(frozen=True)
class Solution:
    """Profits, so a cost is negative. Equally good solutions may split the total differently."""

    day_ahead: float
    real_time: float
    day_ahead_sale_kwh: Array
    """[hour]"""
    real_time_sale_kwh: Array
    """[scenario, hour]"""
    probability: Array
    real_time_price: Array
    """[scenario, hour]"""

    @property
    def total(self) -> float:
        return self.day_ahead + self.real_time

    def curves(self) -> list[tuple[Array, Array]]:
        """For each hour, the scenarios' real-time prices in rising order, and the net sale at each."""
        hours = zip(self.real_time_price.T, self.real_time_sale_kwh.T, strict=True)
        return [(price[order], kwh[order]) for price, kwh in hours for order in [np.lexsort((kwh, price))]]


@dataclass(frozen=True)
class Trade:
    """One scenario's real-time part, as expressions."""

    probability: float
    price: Array
    sale_kwh: list[Any]
    profit: Any


@dataclass
class Study:
    """A case's model while it is put together. Steps are an hour long, so kW and kWh are the same numbers."""

    hours: range
    model: ConcreteModel = field(default_factory=ConcreteModel)
    either_or: list[tuple[Any, Any]] = field(default_factory=list)
    promises: dict[str, list[Any]] = field(default_factory=lambda: defaultdict(list))
    """Shortfalls that the pipeline prices and the papers forbid, by what it means if one cannot be avoided."""

    def __post_init__(self) -> None:
        self.model.part, self.model.rules = Block(NonNegativeIntegers, dense=False), ConstraintList()

    def block(self) -> Block:
        return self.model.part[len(self.model.part)]

    def variables(self, low: Array | float, high: Array | float) -> list[Any]:
        """One for each hour."""
        lows, highs = (np.broadcast_to(side, len(self.hours)).tolist() for side in (low, high))
        b = self.block()
        b.amount = Var(self.hours, bounds=lambda _, t: (lows[t], highs[t]))
        return list(b.amount.values())

    def within(self, limit: float, amounts: list[Any]) -> list[Any]:
        """The amounts as variables that stay within plus or minus the limit."""
        bounded = self.variables(-limit, limit)
        for variable, amount in zip(bounded, amounts, strict=True):
            self.model.rules.add(variable == amount)
        return bounded

    def two_prices(self, sale_kwh: list[Any], most_kwh: float, sell: Array, buy: Array) -> Any:
        """The profit on net sales of at most that size, where selling and buying have their own prices."""
        if (sell == buy).all():
            return worth(sell, sale_kwh)
        sold, bought = self.variables(0, most_kwh), self.variables(0, most_kwh)
        for t in self.hours:
            self.model.rules.add(sold[t] - bought[t] == sale_kwh[t])
        self.either_or += [(sold[t], bought[t]) for t in self.hours if sell[t] > buy[t]]
        return worth(sell, sold) - worth(buy, bought)

    def take(self, flows: Flows, failure: str | None = None) -> Flows:
        """Adopts a device's rules. With `failure`, it may have no shortfall."""
        self.either_or += flows.either_or
        if failure:
            self.promises[failure].append(flows.shortfall_kwh)
        return flows

    def count_hours(self, pairs: list[tuple[Any, Any]]) -> None:
        """Decides either-or pairs by how many of them so far take the first side, rather than one by one.

        Where many hours are alike, it is that count which matters, and branching on it settles them all at once.
        """
        b = self.block()
        b.so_far = Var(range(len(pairs)), domain=NonNegativeIntegers, bounds=(0, len(pairs)))
        for i, (first, second) in enumerate(pairs):
            on = b.so_far[i] - (b.so_far[i - 1] if i else 0)
            self.model.rules.add(first <= first.ub * on)
            self.model.rules.add(second <= second.ub * (1 - on))

    def maximise(self, profit: Any) -> None:
        """Leaves the optimum in the model's variables."""
        m = self.model
        m.missed = Var(list(self.promises), bounds=(0, 0))
        for failure, parts in self.promises.items():
            m.rules.add(quicksum(parts) <= m.missed[failure])
        m.cost = Objective(expr=-profit)
        if not self._solve_exactly():
            raise HemsError(f"the case has no solution with these inputs: {self._why_not()}")

    def _solve_exactly(self) -> bool:
        """The relaxation and its repair prove most optima. Where they do not, HiGHS gets every binary."""
        for settings in (SolverSettings(gap=0), SolverSettings(gap=0, binaries="all")):
            solver = Solver(self.model, self.either_or, settings)
            try:
                report = solver.solve()
            except SolverError as error:
                if settings.binaries == "all" and "nfeasible" not in str(error):
                    raise
                continue
            if report.status == "optimal":
                variables = list(self.model.component_data_objects(Var))
                for variable, found in zip(variables, solver.values(variables).tolist(), strict=True):
                    variable.set_value(found, skip_validation=True)
                return True
            if settings.binaries == "all":
                raise HemsError(f"HiGHS could not prove the optimum within {settings.time_limit_s:g} seconds")
        return False

    def _why_not(self) -> str:
        """Allows the shortfalls, and names those that remain at their least."""
        m = self.model
        m.missed.setub(None)
        m.cost.expr = quicksum(m.missed.values())
        if not self._solve_exactly():
            return (
                "a position or the must-run load exceeds line_limit_kw, the weather warms the house beyond "
                "indoor_band_degc, or the battery starts too far below its minimum"
            )
        missed = [failure for failure, amount in m.missed.items() if amount.value > _ZERO]
        return "; ".join(missed) + ", given its power and line_limit_kw"


def expected(trades: list[Trade]) -> Any:
    return quicksum(trade.probability * trade.profit for trade in trades)


def solution(sale_kwh: list[Any], day_ahead: Any, trades: list[Trade]) -> Solution:
    """Reads the expressions of a solved study."""
    return Solution(
        day_ahead=float(value(day_ahead)),
        real_time=float(value(expected(trades))),
        day_ahead_sale_kwh=np.array([value(kwh) for kwh in sale_kwh]),
        real_time_sale_kwh=np.array([[value(kwh) for kwh in trade.sale_kwh] for trade in trades]),
        probability=np.array([trade.probability for trade in trades]),
        real_time_price=np.array([trade.price for trade in trades]),
    )


def worth(price: Array, amounts: list[Any]) -> Any:
    return quicksum(each * amount for each, amount in zip(price.tolist(), amounts, strict=True))


def band(forecast: Array, error_down: Array, error_up: Array, optimism: float) -> tuple[Array, Array]:
    """The papers' interval: below the forecast at optimism 0, and above it at 1."""
    return forecast - (1 - optimism) * error_down, forecast + optimism * error_up
