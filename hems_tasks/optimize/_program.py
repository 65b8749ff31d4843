"""A Pyomo model as matrices. Parts that are compiled apart can be joined, so that one of them serves many models."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core import ConcreteModel, Objective
from pyomo.repn.plugins.standard_form import LinearStandardFormCompiler, StandardFormFormat
from scipy import sparse

from hems_tasks.layout import Array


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
    """Linear expressions as a matrix, for when they are evaluated for many solutions."""

    def __init__(self, expressions: Sequence[Any]) -> None:
        m = ConcreteModel()
        m.each = Objective(range(len(expressions)), rule=lambda _, i: expressions[i])
        form = LinearStandardFormCompiler().write(m, format=StandardFormFormat.MIXED_STANDARD_FORM)
        self.variables, self._matrix, self._offset = form.columns, form.c, form.c_offset

    def at(self, values: Array) -> Array:
        """`values` are those of `variables`."""
        return self._matrix @ values + self._offset


def compiled(model: ConcreteModel) -> Program:
    """Pyomo's own solver interfaces hand over row by row, and take several times as long as its matrix compiler."""
    form = LinearStandardFormCompiler().write(model, format=StandardFormFormat.MIXED_STANDARD_FORM)
    bounds = np.array([variable.bounds for variable in form.columns], float).reshape(-1, 2)
    low, high = np.where(np.isnan(bounds), [-np.inf, np.inf], bounds).T.copy()
    rhs, side = np.array(form.rhs, float), np.array([int(row.bound_type) for row in form.rows], int)
    return Program(
        variables=form.columns,
        low=low,
        high=high,
        is_integer=np.array([variable.is_integer() for variable in form.columns], bool),
        cost=form.c.toarray().sum(axis=0),
        offset=float(form.c_offset.sum()),
        constraints=[row.constraint for row in form.rows],
        matrix=form.A,
        row_low=np.where(side <= 0, rhs, -np.inf),
        row_high=np.where(side >= 0, rhs, np.inf),
    )


def joined(parts: Sequence[Program]) -> Program:
    """All parts' constraints, and the sum of their objectives. A variable that several use is one column."""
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
