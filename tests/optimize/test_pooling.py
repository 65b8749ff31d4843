from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from hems_tasks.devices.simulate import follow
from hems_tasks.devices.surroundings import HomeLoads
from hems_tasks.optimize.problem import HomeTerms
from hems_tasks.optimize.settings import SolverSettings
from tests.problems import batteries, cost, problem, solve, tanks

STEPS, COUNT = 10, 9
UNPOOLED = SolverSettings(pools=0, gap=1e-4)


def unlike_fleet(seed, scenarios=2, fee=None):
    rng = np.random.default_rng(seed)
    capacity = rng.uniform(3, 12, COUNT)
    stores = batteries(
        COUNT,
        capacity_kwh=capacity,
        power_kw=capacity * rng.uniform(0.3, 0.8, COUNT),
        charge_efficiency=rng.uniform(0.88, 0.98, COUNT),
        discharge_efficiency=rng.uniform(0.88, 0.98, COUNT),
        initial_kwh=capacity * rng.uniform(0, 1, COUNT),
        wear_eur_per_kwh=rng.uniform(0, 0.03, COUNT),
    )
    heaters = tanks(rng.uniform(0, 1, (COUNT, STEPS)), 0.5, resistance_c_per_kw=rng.uniform(50, 200, COUNT))
    load = rng.uniform(0, 3, (COUNT, STEPS))
    price = 0.1 + 0.12 * np.sin(np.arange(STEPS)) + rng.normal(0, 0.01, (scenarios, STEPS))
    stated = problem(price, load.sum(axis=0), stores, heaters, horizon={"leftover_eur_kwh": 0.08})
    if fee is None:
        return stated
    loads, limit = HomeLoads(pd.Index(stores.home_id), load, 0 * load), np.full(COUNT, 5.0)
    return replace(stated, homes=HomeTerms(loads, np.full_like(price, fee), 0 * price, limit, limit))


@pytest.mark.parametrize("fee", [None, 0.08])
@pytest.mark.parametrize("seed", range(3))
def test_the_true_optimum_lies_between_the_bound_and_the_pooled_cost(seed, fee):
    stated = unlike_fleet(seed, fee=fee)
    pooled, single = solve(stated, SolverSettings(pools=3, home_groups=3)).report, solve(stated, UNPOOLED).report
    assert pooled.variables < single.variables / 2
    assert pooled.bound_eur <= single.cost_eur + 1e-6
    assert single.bound_eur <= pooled.cost_eur + 1e-6


def test_split_setpoints_can_be_followed_and_add_up_to_the_bid():
    stated = unlike_fleet(0, scenarios=1)
    plan = solve(stated, SolverSettings(pools=2))
    followed = follow(stated.fleet, plan.schedule.power_kw, range(STEPS), 1.0)
    assert followed.power_kw == approx(plan.schedule.power_kw)
    assert stated.net_load_kw[0] + followed.power_kw.sum(axis=0) == approx(plan.curves.power_kw[:, 0])


def test_like_devices_of_any_size_pool_without_loss():
    size = np.arange(1.0, 7)
    alike = batteries(6, capacity_kwh=2 * size, power_kw=size, initial_kwh=size, charge_efficiency=0.9)
    heaters = tanks([[0, 1, 3, 0]] * 6, 0.5, resistance_c_per_kw=50.0)
    stated = problem([0.1, 0.3, 0.05, 0.2], 1, alike, heaters, horizon={"end_of_day": "initial"})
    report = solve(stated, SolverSettings(pools=1)).report
    assert (report.cost_eur, report.bound_eur) == approx((cost(stated),) * 2)


def test_a_pooled_resolve_says_that_it_has_no_bound():
    stated = replace(unlike_fleet(0, scenarios=1), position_kw=np.zeros(STEPS))
    assert solve(stated, SolverSettings(pools=2)).report.bound_eur is None
