"""Holds a compiled model in HiGHS, and changes and reads it by its Pyomo variables."""

import time
from collections.abc import Iterable
from typing import Any

import highspy
import numpy as np
from pyomo.core import ConcreteModel

from hems_tasks.errors import HemsError
from hems_tasks.layout import Array
from hems_tasks.optimize._program import Program, compiled
from hems_tasks.optimize.settings import SolverSettings

SLACK = 1e-5
_PRIMAL_SIMPLEX = 4
# Beyond this the interior-point method is the quicker way to a first basis.
_MOST_SIMPLEX_VARIABLES = 22_000


class SolverError(HemsError):
    """HiGHS found no solution."""


class Highs:
    """A linear program loaded into HiGHS. After a change of bounds or costs, a run starts from the last basis."""

    def __init__(self, model: ConcreteModel | Program, settings: SolverSettings) -> None:
        self._settings = settings
        self._restart_clock()
        program = self._program = model if isinstance(model, Program) else compiled(model)
        limits = np.minimum(np.abs(program.row_low), np.abs(program.row_high))
        if not all(np.isfinite(part).all() for part in (program.cost, program.matrix.data, limits)):
            raise SolverError("the model holds a value that is not a number; check the prices and the device tables")
        self._variables = program.variables
        self._index = {id(variable): i for i, variable in enumerate(program.variables)}
        self._low, self._high, self._cost = program.low.copy(), program.high.copy(), program.cost.copy()
        self._x, self._duals = np.zeros(len(program.variables)), np.empty(0)
        self._highs = self._load(program)
        self._is_milp = False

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

    def shift(self, constraints: Iterable[Any], change: Array) -> None:
        """Sets the right-hand sides of these constraints to their original values plus `change`."""
        row = {id(constraint): i for i, constraint in enumerate(self._program.constraints)}
        for constraint, by in zip(constraints, change.tolist(), strict=True):
            i = row[id(constraint)]
            self._highs.changeRowBounds(i, self._program.row_low[i] + by, self._program.row_high[i] + by)

    def cost_of(self, variables: Iterable[Any]) -> float:
        columns = [self._index[id(variable)] for variable in variables if id(variable) in self._index]
        return float(self._cost[columns] @ self._x[columns])

    def values(self, variables: Iterable[Any]) -> Array:
        """Returns the variables' solved values. A variable that no equation uses takes its value nearest to zero."""
        return np.array([self._x[self._index[id(v)]] if id(v) in self._index else _unused(v) for v in variables])

    def duals(self, constraints: Iterable[Any]) -> Array:
        """Returns the constraints' shadow prices in the last optimum that was kept."""
        dual = dict(zip(map(id, self._program.constraints), self._duals.tolist(), strict=False))
        return np.array([dual.get(id(constraint), 0.0) for constraint in constraints])

    def start_from(self, other: "Highs") -> None:
        """Warm-starts from the basis of a similar solved program. HiGHS repairs what does not fit."""
        basis, rows, columns = other._highs.getBasis(), self._highs.getNumRow(), self._highs.getNumCol()
        if not basis.valid:
            return
        if (other._highs.getNumRow(), other._highs.getNumCol()) != (rows, columns):
            basis.row_status = (basis.row_status + [highspy.HighsBasisStatus.kBasic] * rows)[:rows]
            basis.col_status = (basis.col_status + [highspy.HighsBasisStatus.kNonbasic] * columns)[:columns]
        basis.alien = True
        self._highs.setBasis(basis)

    def expect_cost_changes(self) -> None:
        """Chooses the primal simplex method, as the last basis stays feasible when only a cost changes."""
        self._highs.setOptionValue("simplex_strategy", _PRIMAL_SIMPLEX)
        self._highs.setOptionValue("primal_simplex_bound_perturbation_multiplier", 0.0)

    def load_values(self) -> None:
        """Writes the solution into the Pyomo model, so that its expressions can be evaluated."""
        self._write(self._x)

    def relax(self, interior: bool = True) -> float:
        """Solves the linear program and returns its optimal cost."""
        from_scratch = interior and len(self._variables) > _MOST_SIMPLEX_VARIABLES and not self._highs.getBasis().valid
        self._highs.setOptionValue("solver", "ipm" if from_scratch else "choose")
        try:
            cost = self._run()
        finally:
            self._highs.setOptionValue("solver", "choose")
        if (status := self._highs.getModelStatus()) != highspy.HighsModelStatus.kOptimal:
            raise SolverError(
                f"the solver HiGHS stopped before it had a first solution: {self._highs.modelStatusToString(status)}"
            )
        return cost

    def _restart_clock(self, time_limit_s: float | None = None) -> None:
        self._started = time.perf_counter()
        self._limit_s = self._settings.time_limit_s if time_limit_s is None else time_limit_s

    def _write(self, x: Array) -> None:
        for variable, value in zip(self._variables, x.tolist(), strict=True):
            variable.set_value(value, skip_validation=True)

    def _check_equations(self) -> None:
        """Recomputes every balance and limit, rather than taking the solver's word for them."""
        program = self._program
        rows, slack = program.matrix @ self._x, SLACK * (1 + abs(program.matrix) @ np.abs(self._x))
        if not ((rows >= program.row_low - slack) & (rows <= program.row_high + slack)).all():
            raise SolverError(
                "the solver HiGHS returned a solution that breaks the constraints; "
                "look for extreme values in the inputs"
            )

    def _bound(self, columns: Array, low: Array, high: Array) -> None:
        if len(columns):
            self._highs.changeColsBounds(len(columns), columns, low, high)

    def _run(self) -> float:
        left_s = self._limit_s - (time.perf_counter() - self._started)
        # HiGHS counts an LP's limit over all runs of the model, and a MILP's from the start of this run.
        counted_s = 0.0 if self._is_milp else self._highs.getRunTime()
        self._highs.setOptionValue("time_limit", counted_s + max(left_s, 0.0))
        self._highs.run()
        if self._highs.getModelStatus() == highspy.HighsModelStatus.kUnknown:
            # After many warm starts, HiGHS can stop short of proving a basis optimal. A cold start gets there.
            self._highs.clearSolver()
            self._highs.run()
        info = self._highs.getInfo()
        if info.primal_solution_status != highspy.kSolutionStatusFeasible:
            raise SolverError(
                f"the solver HiGHS found no solution: {self._highs.modelStatusToString(self._highs.getModelStatus())}"
            )
        self._x = np.array(self._highs.getSolution().col_value)[: len(self._variables)]
        return info.objective_function_value

    def _load(self, program: Program) -> highspy.Highs:
        highs = highspy.Highs()
        for option, value in {"output_flag": False, "threads": 1, "mip_rel_gap": self._settings.gap}.items():
            highs.setOptionValue(option, value)
        lp = highspy.HighsLp()
        lp.num_row_, lp.num_col_ = program.matrix.shape
        lp.col_cost_, lp.offset_ = self._cost, program.offset
        lp.col_lower_, lp.col_upper_ = self._low, self._high
        lp.row_lower_, lp.row_upper_ = program.row_low, program.row_high
        matrix = program.matrix
        lp.a_matrix_.start_, lp.a_matrix_.index_, lp.a_matrix_.value_ = matrix.indptr, matrix.indices, matrix.data
        if highs.passModel(lp) == highspy.HighsStatus.kError:
            raise SolverError("the solver HiGHS refused the model; look for extreme values in the inputs")
        return highs


def _unused(variable: Any) -> float:
    if variable.fixed:
        return variable.value
    low, high = variable.bounds
    return float(np.clip(0, -np.inf if low is None else low, np.inf if high is None else high))
