"""Hands a Pyomo model to HiGHS: the relaxation first, and binaries only where it breaks a rule."""

import time
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

import highspy
import numpy as np
from pyomo.core import ConcreteModel
from pyomo.repn.plugins.standard_form import LinearStandardFormCompiler, StandardFormFormat

from hems_tasks.errors import HemsError
from hems_tasks.layout import Array
from hems_tasks.optimize.problem import SolveReport
from hems_tasks.optimize.settings import SolverSettings

_ZERO = 1e-6
_SLACK = 1e-5
_NEGLIGIBLE_EUR = 0.01
# Limits by count, not by time, so that the same inputs give the same plan on any machine.
_MOST_REPAIR_BINARIES = 150
_MOST_REPAIR_NODES = 100
# Beyond this the interior-point method is the quicker way to a first basis.
_MOST_SIMPLEX_VARIABLES = 22_000


class SolverError(HemsError):
    """HiGHS found no solution."""


class Solver:
    """A compiled model. After `set_bounds` or `add_cost`, `solve` starts from the last basis.

    Pyomo's own solver interfaces hand over row by row and take several times as long as its matrix compiler.
    """

    def __init__(self, model: ConcreteModel, either_or: Sequence[tuple[Any, Any]], settings: SolverSettings) -> None:
        self._settings, self._started = settings, time.perf_counter()
        form = LinearStandardFormCompiler().write(model, format=StandardFormFormat.MIXED_STANDARD_FORM)
        self._variables = form.columns
        self._index = {id(variable): i for i, variable in enumerate(form.columns)}
        bounds = np.array([variable.bounds for variable in form.columns], float).reshape(-1, 2)
        self._low, self._high = np.where(np.isnan(bounds), [-np.inf, np.inf], bounds).T.copy()
        self._integers = np.flatnonzero([variable.is_integer() for variable in form.columns])
        pairs = [(self._index.get(id(first), -1), self._index.get(id(second), -1)) for first, second in either_or]
        self._pairs = np.array([pair for pair in pairs if -1 not in pair], int).reshape(-1, 2)
        self._switch = np.full(len(self._pairs), -1)
        self._cost = form.c.toarray()[0]
        self._x = np.zeros(len(form.columns))
        rhs, side = np.array(form.rhs, float), np.array([int(row.bound_type) for row in form.rows], int)
        if not all(np.isfinite(part).all() for part in (self._cost, form.A.data, rhs)):
            raise SolverError("the model holds a value that is not a number")
        self._matrix = form.A
        self._row_low, self._row_high = np.where(side <= 0, rhs, -np.inf), np.where(side >= 0, rhs, np.inf)
        self._highs, self._rows, self._duals = self._load(form), form.rows, np.empty(0)
        self.relaxed_eur: float | None = None
        """The optimum of the relaxation in the last `solve`, if it began with one."""

    @property
    def has_integers(self) -> bool:
        return bool(len(self._integers))

    def set_bounds(self, variable: Any, low: float, high: float) -> None:
        i = self._index[id(variable)]
        self._low[i], self._high[i] = low, high
        self._highs.changeColBounds(i, low, high)

    def add_cost(self, variable: Any, change: float) -> None:
        i = self._index[id(variable)]
        self._cost[i] += change
        self._highs.changeColCost(i, self._cost[i])

    def set_costs(self, variables: Iterable[Any], costs: Array) -> None:
        columns = np.array([self._index[id(variable)] for variable in variables])
        self._cost[columns] = costs
        self._highs.changeColsCost(len(columns), columns, self._cost[columns])

    def hold_integers(self) -> None:
        """Keeps the model's integer decisions as they are now, so that later solves are linear."""
        columns = self._integers
        self._low[columns] = self._high[columns] = self._x[columns].round()
        self._bound(columns, self._low[columns], self._high[columns])

    def resolve(self) -> float:
        """The cost of a feasible solution near the last basis, without the search for a better one."""
        self._started = time.perf_counter()
        try:
            relaxed = self.relax()
        except SolverError:  # after hundreds of warm starts, HiGHS can stop short of proving a basis optimal
            self._highs.clearSolver()
            relaxed = self.relax()
        return self._repair(relaxed)[0]

    def cost_of(self, variables: Iterable[Any]) -> float:
        columns = [self._index[id(variable)] for variable in variables if id(variable) in self._index]
        return float(self._cost[columns] @ self._x[columns])

    def values(self, variables: Iterable[Any]) -> Array:
        """A variable that no equation uses is at the bound nearest zero."""
        return np.array([self._x[self._index[id(v)]] if id(v) in self._index else _unused(v) for v in variables])

    def duals(self, constraints: Iterable[Any]) -> Array:
        """The shadow prices that go with `relaxed_eur`."""
        dual = {id(row.constraint): price for row, price in zip(self._rows, self._duals.tolist(), strict=False)}
        return np.array([dual.get(id(constraint), 0.0) for constraint in constraints])

    def load_values(self) -> None:
        """Writes the solution into the Pyomo model, so that its expressions can be evaluated."""
        for variable, value in zip(self._variables, self._x.tolist(), strict=True):
            variable.set_value(value, skip_validation=True)

    def relax(self, interior: bool = True) -> float:
        """The optimum without integrality or either-or rules, which no solution can beat."""
        self._set_integrality(self._all_integers(), False)
        from_scratch = interior and len(self._variables) > _MOST_SIMPLEX_VARIABLES and not self._highs.getBasis().valid
        self._highs.setOptionValue("solver", "ipm" if from_scratch else "choose")
        try:
            cost = self._run()
        finally:
            self._highs.setOptionValue("solver", "choose")
        if (status := self._highs.getModelStatus()) != highspy.HighsModelStatus.kOptimal:
            raise SolverError(f"HiGHS did not finish the relaxation: {self._highs.modelStatusToString(status)}")
        return cost

    def solve(self, most_binaries: int | None = None) -> SolveReport:
        """A repaired relaxation is improved by branching only if that takes at most `most_binaries`."""
        if self._settings.binaries == "all":
            self._add_switches(np.arange(len(self._pairs)))
            cost, bound = self._branch()
        else:
            bound = self.relaxed_eur = self.relax()
            self._duals = np.array(self._highs.getSolution().row_dual)
            cost, touched = self._repair(bound)
            if not self._close(cost, bound) and len(touched) + len(self._integers) <= (
                most_binaries or _MOST_REPAIR_BINARIES
            ):
                cost, bound = self._improve(cost, bound, touched)
        self._check_equations()
        seconds, self._started = time.perf_counter() - self._started, time.perf_counter()
        status = "optimal" if self._close(cost, bound) else "feasible"
        return SolveReport(
            status, cost, min(bound, cost), seconds, len(self._variables), len(self._all_integers()), self.relaxed_eur
        )

    def _check_equations(self) -> None:
        """Recomputes every balance and limit, rather than taking the solver's word for them."""
        rows, slack = self._matrix @ self._x, _SLACK * (1 + abs(self._matrix) @ np.abs(self._x))
        if not ((rows >= self._row_low - slack) & (rows <= self._row_high + slack)).all():
            raise SolverError("the solution that HiGHS returned breaks the model's equations")

    def _close(self, cost: float, bound: float) -> bool:
        gap = self._settings.gap
        return cost - bound <= max(gap * abs(cost), _NEGLIGIBLE_EUR if gap else _ZERO)

    def _repair(self, cost: float) -> tuple[float, Array]:
        """Makes the present solution feasible by deciding what it left open. Returns the pairs that needed it."""
        touched, held = np.empty(0, int), np.empty(0, int)
        try:
            while True:
                broken = np.flatnonzero(self._x[self._pairs].min(axis=1, initial=np.inf) > _ZERO)
                if len(broken):
                    pairs = self._pairs[broken]
                    smaller = pairs[np.arange(len(pairs)), self._x[pairs].argmin(axis=1)]
                    self._bound(smaller, np.zeros(len(smaller)), np.zeros(len(smaller)))
                    touched, held = np.union1d(touched, broken), np.union1d(held, smaller)
                    cost = self._run()
                elif (np.abs(self._x[self._integers] - self._x[self._integers].round()) > _ZERO).any():
                    held = np.union1d(held, self._integers)
                    cost = self._round()
                else:
                    return cost, touched
        finally:
            self._bound(held, self._low[held], self._high[held])

    def _round(self) -> float:
        """Holds the integers at whole values, and searches for some only if the nearest break a constraint.

        Rounding each variable's running total keeps its sum over the steps, and any limit on its total so far.
        """
        columns, series = self._integers, dict[int, list[int]]()
        for i in sorted(columns.tolist(), key=lambda i: np.ravel(self._variables[i].index() or 0).tolist()):
            series.setdefault(id(self._variables[i].parent_component()), []).append(i)
        for one in series.values():
            whole = np.diff(np.floor(self._x[one].cumsum() + 0.5 + _SLACK), prepend=0)
            self._bound(np.array(one), whole, whole)
        with suppress(SolverError):
            return self._run()
        self._bound(columns, self._low[columns], self._high[columns])
        self._set_integrality(columns, True)
        cost = self._run()
        self._set_integrality(columns, False)
        self._bound(columns, self._x[columns].round(), self._x[columns].round())
        return cost

    def _improve(self, cost: float, bound: float, pairs: Array) -> tuple[float, float]:
        """Branches on the pairs that the relaxation broke, and keeps the repaired solution unless that beats it."""
        repaired = self._x
        self._add_switches(pairs)
        self._highs.setOptionValue("mip_max_nodes", _MOST_REPAIR_NODES)
        try:
            found, proven = self._branch()
            bound = max(bound, proven)
            found = self._repair(found)[0]
        except SolverError:
            found = np.inf
        finally:
            self._highs.setOptionValue("mip_max_nodes", highspy.kHighsIInf)
        if found >= cost:
            self._x = repaired
        return min(found, cost), bound

    def _branch(self) -> tuple[float, float]:
        integers = self._all_integers()
        self._set_integrality(integers, True)
        cost = self._run()
        return cost, self._highs.getInfo().mip_dual_bound if len(integers) else cost

    def _add_switches(self, pairs: Array) -> None:
        """One binary for each pair: first <= its limit * on, second <= its limit * (1 - on)."""
        for pair in pairs[self._switch[pairs] < 0]:
            (first, second), on = self._pairs[pair], self._highs.getNumCol()
            self._switch[pair] = on
            self._highs.addVar(0, 1)
            self._highs.addRow(-np.inf, 0, 2, np.array([first, on]), np.array([1, -self._high[first]]))
            limit = self._high[second]
            self._highs.addRow(-np.inf, limit, 2, np.array([second, on]), np.array([1, limit]))

    def _all_integers(self) -> Array:
        return np.concatenate([self._integers, self._switch[self._switch >= 0]])

    def _set_integrality(self, columns: Array, integer: bool) -> None:
        if len(columns):
            self._highs.changeColsIntegrality(len(columns), columns, np.full(len(columns), integer, np.uint8))

    def _bound(self, columns: Array, low: Array, high: Array) -> None:
        if len(columns):
            self._highs.changeColsBounds(len(columns), columns, low, high)

    def _run(self) -> float:
        left_s = self._settings.time_limit_s - (time.perf_counter() - self._started)
        # HiGHS counts its limit over all runs of one model.
        self._highs.setOptionValue("time_limit", self._highs.getRunTime() + max(left_s, 0.0))
        self._highs.run()
        info = self._highs.getInfo()
        if info.primal_solution_status != highspy.kSolutionStatusFeasible:
            raise SolverError(
                f"HiGHS found no solution: {self._highs.modelStatusToString(self._highs.getModelStatus())}"
            )
        self._x = np.array(self._highs.getSolution().col_value)[: len(self._variables)]
        return info.objective_function_value

    def _load(self, form: Any) -> highspy.Highs:
        highs = highspy.Highs()
        for option, value in {"output_flag": False, "threads": 1, "mip_rel_gap": self._settings.gap}.items():
            highs.setOptionValue(option, value)
        lp = highspy.HighsLp()
        lp.num_row_, lp.num_col_ = form.A.shape
        lp.col_cost_, lp.offset_ = self._cost, float(form.c_offset[0])
        lp.col_lower_, lp.col_upper_ = self._low, self._high
        lp.row_lower_, lp.row_upper_ = self._row_low, self._row_high
        lp.a_matrix_.start_, lp.a_matrix_.index_, lp.a_matrix_.value_ = form.A.indptr, form.A.indices, form.A.data
        if highs.passModel(lp) == highspy.HighsStatus.kError:
            raise SolverError("HiGHS refused the model")
        return highs


def _unused(variable: Any) -> float:
    if variable.fixed:
        return variable.value
    low, high = variable.bounds
    return float(np.clip(0, -np.inf if low is None else low, np.inf if high is None else high))
