"""Solves a Pyomo model: the linear relaxation first, then binaries only where that solution is not allowed."""

import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import highspy
import numpy as np
from pyomo.core import ConcreteModel

from hems_tasks.layout import Array
from hems_tasks.optimize._highs import SLACK, Highs, SolverError
from hems_tasks.optimize._program import Program
from hems_tasks.optimize.problem import SolveReport
from hems_tasks.optimize.settings import SolverSettings

__all__ = ["Solver", "SolverError"]

_ZERO = 1e-6
_NEGLIGIBLE_EUR = 0.01
# Limits by count, not by time, so that the same inputs give the same plan on any machine.
_MOST_REPAIR_BINARIES = 150
_MOST_REPAIR_NODES = 100


class Solver(Highs):
    """Solves a mixed-integer program with complementarity pairs: two variables of which one must be zero."""

    def __init__(
        self, model: ConcreteModel | Program, either_or: Sequence[tuple[Any, Any]], settings: SolverSettings
    ) -> None:
        super().__init__(model, settings)
        self._integers = np.flatnonzero(self._program.is_integer)
        pairs = [(self._index.get(id(first), -1), self._index.get(id(second), -1)) for first, second in either_or]
        self._pairs = np.array([pair for pair in pairs if -1 not in pair], int).reshape(-1, 2)
        self._switch = np.full(len(self._pairs), -1)
        self._relaxed_x = self._x
        self.relaxed_eur: float | None = None
        """The optimum of the relaxation in the last `solve`, if it began with one."""

    @property
    def has_integers(self) -> bool:
        return bool(len(self._integers))

    def hold_integers(self) -> None:
        """Keeps the model's integer decisions as they are now, so that later solves are linear."""
        columns = self._integers
        self._low[columns] = self._high[columns] = self._x[columns].round()
        self._bound(columns, self._low[columns], self._high[columns])

    def load_relaxed_values(self) -> None:
        """Writes the relaxed solution, which goes with `relaxed_eur` and `duals`, into the Pyomo model."""
        self._write(self._relaxed_x)

    def relax(self, interior: bool = True) -> float:
        """Solves without integrality and either-or rules. Returns the cost, which is a lower bound."""
        self._set_integrality(self._all_integers(), False)
        return super().relax(interior)

    def resolve(self, time_limit_s: float | None = None) -> float:
        """Finds a feasible solution from the last basis and returns its cost. It does not search for a better one."""
        self._restart_clock(time_limit_s)
        return self._repair(self.relax())[0]

    def solve(self, most_binaries: int | None = None, most_pairs: int | None = None) -> SolveReport:
        """Repairs the relaxation, and then branches for a better solution if that takes at most `most_binaries`.

        `most_pairs` is an older name for the same limit.
        """
        most_binaries = most_binaries or most_pairs or _MOST_REPAIR_BINARIES
        if self._settings.binaries == "all":
            self._add_switches(np.arange(len(self._pairs)))
            cost, bound = self._branch()
        else:
            bound = self.relaxed_eur = self.relax()
            self._relaxed_x, self._duals = self._x, np.array(self._highs.getSolution().row_dual)
            cost, touched = self._repair(bound)
            if not self._close(cost, bound) and len(touched) + len(self._integers) <= most_binaries:
                cost, bound = self._improve(cost, bound, touched)
        self._check_equations()
        seconds = time.perf_counter() - self._started
        self._restart_clock()
        status = "optimal" if self._close(cost, bound) else "feasible"
        return SolveReport(
            status, cost, min(bound, cost), seconds, len(self._variables), len(self._all_integers()), self.relaxed_eur
        )

    def _close(self, cost: float, bound: float) -> bool:
        gap = self._settings.gap
        return cost - bound <= max(gap * abs(cost), _NEGLIGIBLE_EUR if gap else _ZERO)

    def _repair(self, cost: float) -> tuple[float, Array]:
        """Makes the present solution feasible. Returns its cost and the pairs that needed repair.

        Where both variables of a pair are positive, the smaller is set to zero. Fractional integers are rounded.
        """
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
            whole = np.diff(np.floor(self._x[one].cumsum() + 0.5 + SLACK), prepend=0)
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
            found = self._repair_around_integers(found)
        except SolverError:
            found = np.inf
        finally:
            self._highs.setOptionValue("mip_max_nodes", highspy.kHighsIInf)
        if found >= cost:
            self._x = repaired
        return min(found, cost), bound

    def _repair_around_integers(self, cost: float) -> float:
        """Repairs the pairs that branching newly broke. Its decisions are held, so that each repair is only an LP."""
        columns, switches = self._all_integers(), self._switch[self._switch >= 0]
        whole = np.array(self._highs.getSolution().col_value)[columns].round()
        self._set_integrality(columns, False)
        self._bound(columns, whole, whole)
        try:
            return self._repair(cost)[0]
        finally:
            self._bound(self._integers, self._low[self._integers], self._high[self._integers])
            self._bound(switches, np.zeros(len(switches)), np.ones(len(switches)))

    def _branch(self) -> tuple[float, float]:
        integers = self._all_integers()
        self._set_integrality(integers, True)
        cost = self._run()
        return cost, self._highs.getInfo().mip_dual_bound if len(integers) else cost

    def _add_switches(self, pairs: Array) -> None:
        """Adds a binary `on` for each pair: first <= its limit * on, second <= its limit * (1 - on)."""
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
            self._is_milp = integer
