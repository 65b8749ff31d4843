"""Orderings that hold for any data, negative prices included."""

from itertools import pairwise

import numpy as np
import pytest

from tests.problems import band, batteries, cost, problem, tanks

STEPS = 6
pytestmark = pytest.mark.parametrize("seed", range(6))


def random_day(seed):
    rng = np.random.default_rng(seed)
    battery = batteries(charge_efficiency=0.9, discharge_efficiency=0.92, initial_kwh=rng.uniform(0, 2))
    return rng, rng.normal(0.06, 0.1, (3, STEPS)), rng.normal(0.5, 1.5, (3, STEPS)), battery


def assert_never_falls(costs):
    assert all(later >= earlier - 1e-6 for earlier, later in pairwise(costs)), costs
    assert costs[-1] > costs[0] + 1e-6


@pytest.mark.parametrize("budget", [None, 2])
def test_cost_never_falls_as_gamma_rises(seed, budget):
    rng, price, load, battery = random_day(seed)
    width = rng.uniform(0.2, 1, STEPS)
    surprises = [band(gamma * width, budget) for gamma in (0, 0.3, 0.6, 1)]
    assert_never_falls([cost(problem(price, load, battery, grid={"high_kw": 3}, surprise=s)) for s in surprises])


def test_cost_never_falls_as_the_hot_water_reserve_rises(seed):
    rng, price, load, _ = random_day(seed)
    draw = rng.uniform(0, 1, STEPS)
    assert_never_falls([cost(problem(price, load, tanks(draw, reserve))) for reserve in (0, 0.5, 1, 3)])


@pytest.mark.parametrize(("limit", "sign"), [("high_kw", 1), ("low_kw", -1), ("ramp_kw", 1)])
def test_cost_never_falls_as_a_limit_tightens(seed, limit, sign):
    _, price, load, battery = random_day(seed)
    grids = [{limit: sign * kw} for kw in (np.inf, 3, 1.5, 0.2)]
    assert_never_falls([cost(problem(price, load, battery, grid=grid, curve_points=2)) for grid in grids])


def test_cost_never_rises_when_storage_is_added(seed):
    _, price, load, _ = random_day(seed)
    fleets = [[batteries(count, charge_efficiency=0.9, wear_eur_per_kwh=0.01)] for count in (3, 2, 1)] + [[]]
    worth = {"leftover_eur_kwh": 0.05}
    assert_never_falls([cost(problem(price, load, *fleet, grid={"high_kw": 3}, horizon=worth)) for fleet in fleets])
