import numpy as np
import pytest
from pyomo.core import ConcreteModel, Constraint, Expression, Objective, Param, Var
from pyomo.repn.plugins.standard_form import LinearStandardFormCompiler, StandardFormFormat
from pytest import approx

from hems_tasks.optimize import pooling
from hems_tasks.optimize._program import compiled
from hems_tasks.optimize.model import build
from hems_tasks.optimize.settings import SolverSettings
from hems_tasks.optimize.solver import Solver, SolverError
from tests.devices.test_random_homes import random_problem


def test_every_kinds_block_compiles_to_the_matrix_that_pyomo_makes():
    stated = random_problem(2, 2, scenarios=2)[0]
    m = build(stated, stated.fleet.plannable(stated.horizon), pooling.group(stated, SolverSettings(pools=0))).pyomo
    ours, theirs = compiled(m), LinearStandardFormCompiler().write(m, format=StandardFormFormat.MIXED_STANDARD_FORM)
    column, row = ({id(one): i for i, one in enumerate(part)} for part in (ours.variables, ours.constraints))
    columns, rows = [column[id(v)] for v in theirs.columns], [row[id(one.constraint)] for one in theirs.rows]
    assert len(columns) == len(column)
    assert abs(ours.matrix[rows][:, columns] - theirs.A).max() < 1e-12
    assert ours.cost[columns] == approx(theirs.c.toarray()[0])
    assert ours.offset == approx(theirs.c_offset[0])
    lower = np.array([int(one.bound_type) < 0 for one in theirs.rows])
    assert np.where(lower, ours.row_low[rows], ours.row_high[rows]) == approx(np.array(theirs.rhs))


def test_parameters_named_expressions_ranges_and_fixed_variables_are_read():
    m = ConcreteModel()
    m.x, m.y, m.two = Var(bounds=(0, 10)), Var(), Param(initialize=2, mutable=True)
    m.y.fix(3)
    m.half = Expression(expr=(m.x + m.y) / m.two)
    m.between, m.free = Constraint(expr=(2, m.half, 4)), Constraint(expr=m.x <= np.inf)
    m.cost = Objective(expr=-(m.two * m.x) + 2 * m.y)
    assert Solver(m, (), SolverSettings()).solve().cost_eur == approx(-2 * 5 + 6)


@pytest.mark.parametrize("rule", [lambda x: x >= np.nan, lambda x: np.nan * x >= 1, lambda x: x + np.nan == 2 * x])
def test_a_value_that_is_not_a_number_is_refused(rule):
    m = ConcreteModel()
    m.x = Var(bounds=(0, 1))
    m.cost, m.rule = Objective(expr=m.x), Constraint(expr=rule(m.x))
    with pytest.raises(SolverError, match="not a number"):
        Solver(m, (), SolverSettings())
