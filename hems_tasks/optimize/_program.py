"""Compiles a Pyomo model to matrices. Compiled parts can be joined, so that one part serves many models."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.core import ConcreteModel, Constraint, Objective, value
from scipy import sparse

from hems_tasks.layout import Array
from hems_tasks.optimize._terms import as_matrix


@dataclass(frozen=True)
class Program:
    """Minimise `cost @ x + offset`, with `low <= x <= high` and `row_low <= matrix @ x <= row_high`."""

    variables: list[Any]
    low: Array
    high: Array
    is_integer: Array
    cost: Array
    offset: float
    constraints: list[Any]
    matrix: Any
    row_low: Array
    row_high: Array


class Readout:
    """Evaluates the same linear expressions quickly for many solutions."""

    def __init__(self, expressions: Sequence[Any]) -> None:
        self.variables, self._matrix, self._offset = as_matrix(expressions)

    def at(self, values: Array) -> Array:
        """Returns the expressions' values, given the values of `variables`."""
        return self._matrix @ values + self._offset


def compiled(model: ConcreteModel) -> Program:
    """Compiles the active constraints, with the sum of the active objectives as the cost."""
    with PauseGC():
        objectives = list(model.component_data_objects(Objective, active=True))
        rows, constraints = [], []
        for constraint in model.component_data_objects(Constraint, active=True):
            least, body, most = constraint.to_bounded_expression()
            least, most = -np.inf if least is None else value(least), np.inf if most is None else value(most)
            if (least, most) != (-np.inf, np.inf):
                rows.append((least, body, most))
                constraints.append(constraint)
        variables, matrix, constant = as_matrix([*(one.expr for one in objectives), *(row[1] for row in rows)])
        bounds = np.array([variable.bounds for variable in variables], float).reshape(-1, 2)
        low, high = np.where(np.isnan(bounds), [-np.inf, np.inf], bounds).T.copy()
        row_low, row_high = np.array([row[::2] for row in rows], float).reshape(-1, 2).T - constant[len(objectives) :]
        sense = np.array([int(objective.sense) for objective in objectives], float)
        return Program(
            variables=variables,
            low=low,
            high=high,
            is_integer=np.array([variable.is_integer() for variable in variables], bool),
            cost=sense @ matrix[: len(objectives)].toarray(),
            offset=float(sense @ constant[: len(objectives)]),
            constraints=constraints,
            matrix=matrix[len(objectives) :],
            row_low=row_low,
            row_high=row_high,
        )


def joined(parts: Sequence[Program]) -> Program:
    """Joins programs into one, adding up their objectives. A variable that several of them use is one column."""
    variables = {id(variable): variable for part in parts for variable in part.variables}
    index, count = dict(zip(variables, range(len(variables)), strict=True)), len(variables)
    low, high, cost = np.zeros((3, count))
    is_integer, matrices = np.zeros(count, bool), []
    for part in parts:
        columns, matrix = np.array([index[id(variable)] for variable in part.variables], int), part.matrix.tocoo()
        low[columns], high[columns], is_integer[columns] = part.low, part.high, part.is_integer
        cost[columns] += part.cost
        matrices.append(sparse.coo_array((matrix.data, (matrix.row, columns[matrix.col])), (matrix.shape[0], count)))
    return Program(
        variables=list(variables.values()),
        low=low,
        high=high,
        is_integer=is_integer,
        cost=cost,
        offset=sum(part.offset for part in parts),
        constraints=[constraint for part in parts for constraint in part.constraints],
        matrix=sparse.vstack(matrices, format="csc"),
        row_low=np.concatenate([part.row_low for part in parts]),
        row_high=np.concatenate([part.row_high for part in parts]),
    )
