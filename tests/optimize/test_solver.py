"""What the solver asks of HiGHS, run by run."""

import highspy
import pytest
from pyomo.core import Binary, ConcreteModel, Constraint, Objective, Var

from hems_tasks.optimize.settings import SolverSettings
from hems_tasks.optimize.solver import Solver


@pytest.fixture
def runs(monkeypatch):
    """For each run: whether it is a MILP, and its time limit. HiGHS claims to have run for 1,000 s before it."""
    found, run = [], highspy.Highs.run

    def noting(highs):
        is_milp = highspy.HighsVarType.kInteger in highs.getLp().integrality_
        found.append((is_milp, highs.getOptionValue("time_limit")[1]))
        return run(highs)

    monkeypatch.setattr(highspy.Highs, "run", noting)
    monkeypatch.setattr(highspy.Highs, "getRunTime", lambda _: 1000.0)
    return found


def knapsack_with_a_pair():
    """The relaxation takes item 0 and 0.4 of item 1, which leaves no use for side 1. The repair keeps item 0 alone.

    Branching finds item 1 alone, with both sides of the pair. With side 0 only, that earns 10.5 + 1.
    """
    m = ConcreteModel()
    m.take, m.side = Var(range(2), domain=Binary), Var(range(2), bounds=(0, 1))
    m.room = Constraint(expr=6 * m.take[0] + 10 * m.take[1] <= 10)
    m.first_side = Constraint(expr=m.side[0] <= m.take[1])
    m.second_side = Constraint(expr=2 * m.side[1] + m.take[0] <= 1)
    m.cost = Objective(expr=-8 * m.take[0] - 10.5 * m.take[1] - m.side[0] - 0.1 * m.side[1])
    return m, [(m.side[0], m.side[1])]


def test_a_milp_gets_the_time_that_is_left_and_an_lp_that_beyond_the_runs_before(runs):
    Solver(*knapsack_with_a_pair(), SolverSettings(time_limit_s=300, gap=0)).solve()
    assert {is_milp for is_milp, _ in runs} == {True, False}
    assert all(0 < limit_s <= 300 if is_milp else 1000 < limit_s <= 1300 for is_milp, limit_s in runs)


def test_a_pair_that_branching_breaks_is_repaired_without_branching_again(runs):
    m, pairs = knapsack_with_a_pair()
    solver = Solver(m, pairs, SolverSettings(gap=0))
    assert solver.solve().cost_eur == pytest.approx(-11.5)
    assert solver.values([*m.take.values(), *m.side.values()]) == pytest.approx([0, 1, 1, 0])
    assert [is_milp for is_milp, _ in runs[-2:]] == [True, False]
    assert solver.relax() == pytest.approx(-8 - 0.4 * 10.5 - 0.4)  # nothing stays held


@pytest.mark.parametrize("name", ["most_binaries", "most_pairs"])
def test_beyond_the_limit_on_binaries_the_repair_stands(name):
    report = Solver(*knapsack_with_a_pair(), SolverSettings(gap=0)).solve(**{name: 1})
    assert (report.status, report.cost_eur) == ("feasible", pytest.approx(-8))
