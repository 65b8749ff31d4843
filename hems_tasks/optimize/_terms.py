"""Converts linear Pyomo expressions into a sparse matrix.

Pyomo's own compiler is made for any expression, and takes nearly twice as long. Sums of plain terms are read here, and
whatever else there is goes to Pyomo.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
from pyomo.core.base.var import VarData
from pyomo.core.expr import (
    LinearExpression,
    MonomialTermExpression,
    NegationExpression,
    ProductExpression,
    SumExpression,
)
from pyomo.repn import generate_standard_repn
from scipy import sparse

from hems_tasks.layout import Array

_NUMBERS: set[Any] = {float, int}
_SUMS = {LinearExpression, SumExpression}


def as_matrix(expressions: Iterable[Any]) -> tuple[list[Any], Any, Array]:
    """Returns the free variables in use, their coefficients as [expression, variable], and each constant term."""
    terms, constants, ends = _Terms(), [], [0]
    for expression in expressions:
        constants.append(terms.add((expression,), 1.0))
        ends.append(len(terms.variables))
    # A component's variables stay together and in their order, so that like models have like columns.
    used = dict(zip(map(id, terms.variables), terms.variables, strict=True))
    components = {id(component): component for component in map(VarData.parent_component, used.values())}
    variables = [variable for component in components.values() for variable in component.values()]
    column = dict(zip(map(id, variables), range(len(variables)), strict=True))
    columns = np.fromiter(map(column.__getitem__, map(id, terms.variables)), np.int32, ends[-1])
    data = np.array(terms.factors, float), columns, np.array(ends, np.int32)
    matrix = sparse.csr_array(data, (len(constants), len(variables))).tocsc()
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    counts, fixed = np.diff(matrix.indptr) > 0, np.array([variable.fixed for variable in variables], bool)
    known, free = np.flatnonzero(counts & fixed), np.flatnonzero(counts & ~fixed)
    offset = np.array(constants, float) + matrix[:, known] @ np.array([variables[i].value for i in known], float)
    return [variables[i] for i in free.tolist()], matrix[:, free], offset


class _Terms:
    def __init__(self) -> None:
        self.variables: list[Any] = []
        self.factors: list[float] = []

    def add(self, parts: Iterable[Any], factor: float) -> float:
        """Collects the linear terms of `factor` times the sum of `parts`, and returns the constant term."""
        constant, variables, factors = 0.0, self.variables, self.factors
        for part in parts:
            kind: Any = part.__class__
            if kind is VarData:
                variables.append(part)
                factors.append(factor)
            elif kind is MonomialTermExpression and (args := part.args)[0].__class__ in _NUMBERS:
                variables.append(args[1])
                factors.append(factor * args[0])
            elif kind in _NUMBERS:
                constant += factor * part
            elif kind in _SUMS:
                constant += self.add(part.args, factor)
            elif kind is NegationExpression:
                constant += self.add(part.args, -factor)
            elif kind is ProductExpression and (args := part.args)[0].__class__ in _NUMBERS:
                constant += self.add(args[1:], factor * args[0])
            else:
                constant += self._add_any(part, factor)
        return constant

    def _add_any(self, expression: Any, factor: float) -> float:
        form = generate_standard_repn(expression, quadratic=False)
        if not form.is_linear():
            raise ValueError(f"not linear: {expression}")
        self.variables += form.linear_vars
        self.factors += [factor * coefficient for coefficient in form.linear_coefs]
        return factor * form.constant
