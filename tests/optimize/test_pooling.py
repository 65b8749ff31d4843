from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from hems_tasks.devices.base import Leeway
from hems_tasks.devices.fleet import Fleet
from hems_tasks.devices.simulate import follow
from hems_tasks.devices.surroundings import HomeLoads
from hems_tasks.optimize.pooling import Grouping
from hems_tasks.optimize.problem import HomeTerms
from hems_tasks.optimize.settings import SolverSettings
from hems_tasks.optimize.split import split
from tests.devices.kinds import car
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


@pytest.mark.parametrize("seed", range(5))
def test_members_shares_add_up_to_their_pools_power_or_its_nearest_limit(seed):
    rng, label = np.random.default_rng(seed), np.arange(60) % 6
    low_kw = rng.normal(0, 2, 60)
    high_kw = low_kw + rng.choice([0, 1, 5], 60) * (label > 0)
    leeway = Leeway(low_kw, high_kw, rng.normal(0, 20, 60), rng.choice([1e-6, 1, 7], 60))
    least_kw, most_kw = np.bincount(label, low_kw), np.bincount(label, high_kw)
    pool_kw = least_kw + rng.uniform(-0.3, 1.3, 6) * (most_kw - least_kw + 1)
    power_kw = batteries(60).share_among(0, leeway, label, pool_kw)
    assert ((low_kw <= power_kw) & (power_kw <= high_kw)).all()
    assert np.bincount(label, power_kw) == approx(pool_kw.clip(least_kw, most_kw), abs=1e-5)


def shared_kw(members, pool_kw, steps):
    grouping = Grouping({"kind": np.zeros(len(members), int)})
    return split(Fleet({"kind": members}), grouping, {"kind": np.array([pool_kw], float)}, steps, 1.0)["kind"].power_kw


def test_a_pools_heat_goes_to_the_tank_that_will_need_it():
    pair = tanks([[0, 0, 0], [0, 0, 3]], initial_kwh=1.0)
    assert shared_kw(pair, [1], range(1))[:, 0] == approx([0, 1])


def test_a_pools_power_goes_to_the_car_that_lacks_charge_for_its_trip():
    # The first is the emptier, but has what it needs.
    one = car(5, range(3, 4))
    pair = replace(one.take(np.array([0, 0])), capacity_kwh=np.array([20.0, 5]), stored_kwh=np.array([4.0, 2]))
    assert shared_kw(pair, [2], range(1))[:, 0] == approx([0, 2])
