"""Pooled plans against the same problems solved device by device."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from hems_tasks.devices.fleet import Fleet
from hems_tasks.devices.simulate import follow
from hems_tasks.optimize import pooling
from hems_tasks.optimize.plan import solve_pooled
from hems_tasks.optimize.problem import Surprise
from hems_tasks.optimize.refine import refine
from hems_tasks.optimize.settings import SolverSettings
from hems_tasks.optimize.traders import Traders
from tests.devices.test_random_homes import random_problem
from tests.problems import batteries, problem, solve, tanks

STEPS = 12
SINGLY, ONE_POOL = SolverSettings(pools=0), SolverSettings(pools=1)


def unlike_batteries(rng, count, **columns):
    capacity, efficiency = rng.uniform(3, 12, count), rng.uniform(0.88, 0.98, count)
    stated = {
        "capacity_kwh": capacity,
        "power_kw": capacity * rng.uniform(0.2, 0.7, count),
        "charge_efficiency": efficiency,
        "discharge_efficiency": efficiency,
        "initial_kwh": capacity * rng.uniform(0.3, 0.9, count),
        "wear_eur_per_kwh": rng.uniform(0, 0.03, count),
    }
    return batteries(count, **(stated | columns))


def unlike_tanks(rng, count):
    draw_kw = rng.uniform(0, 1, (count, STEPS)) * rng.uniform(0, 1.5, (count, 1))
    return tanks(draw_kw, 0.5, resistance_c_per_kw=rng.uniform(50, 200, count), initial_kwh=rng.uniform(1, 3, count))


def prices(rng, scenarios, mean=0.12):
    return mean + 0.08 * np.sin(np.arange(STEPS) * 0.9) + rng.normal(0, 0.02, (scenarios, STEPS))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "mean_price", "more"),
    [
        (0, 0.12, {}),
        (1, -0.02, {}),
        (2, 0.12, {"horizon": {"end_of_day": "initial"}}),
        (3, 0.03, {"recourse": False}),
        (4, 0.12, {"risk_weight": 0.5, "risk_level": 0.6}),
        (5, 0.12, {"grid": {"high_kw": 30, "ramp_kw": 40}}),
    ],
)
def test_no_bound_on_many_members_exceeds_their_relaxed_optimum(seed, mean_price, more):
    rng = np.random.default_rng(seed)
    apart = {"discharge_efficiency": rng.uniform(0.8, 1, 14), "ramp_kwh_per_h": rng.choice([2, np.inf], 14)}
    kinds = unlike_batteries(rng, 14, **(apart if seed % 2 else {})), unlike_tanks(rng, 9)
    stated = problem(prices(rng, 3, mean_price), 5, *kinds, **({"horizon": {"leftover_eur_kwh": 0.08}} | more))
    pooled, optimum_eur = solve(stated, ONE_POOL).report, solve(stated, SINGLY).report.relaxed_eur
    assert pooled.bound_eur - 1e-6 <= optimum_eur <= pooled.cost_eur + 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["cars", "heat_pumps"])
@pytest.mark.parametrize("seed", range(3))
def test_the_bound_holds_for_kinds_that_differ_by_scenario_or_with_the_weather(kind, seed):
    stated = random_problem(seed, 9, scenarios=2)[0]
    stated = replace(stated, fleet=Fleet({kind: stated.fleet.kinds[kind]}))
    pooled, optimum_eur = solve(stated, ONE_POOL).report, solve(stated, SINGLY).report.relaxed_eur
    assert pooled.bound_eur - 1e-6 <= optimum_eur <= pooled.cost_eur + 1e-6


def test_a_hundred_batteries_are_planned_and_bounded_within_three_percent_of_their_earnings():
    rng = np.random.default_rng(0)
    stated = problem(prices(rng, 1), 0, unlike_batteries(rng, 100), horizon={"leftover_eur_kwh": 0.08})
    pooled, optimum_eur = solve(stated, SolverSettings()).report, solve(stated, SINGLY).report.cost_eur
    assert (pooled.bound_eur, pooled.cost_eur) == approx((optimum_eur,) * 2, rel=0.03)


@pytest.mark.parametrize("known_at_the_bid_kw", [None, np.outer([10, 12, 14], np.ones(STEPS))])
def test_a_small_fleets_bid_on_one_pool_comes_within_a_percent_of_the_optimum(known_at_the_bid_kw):
    rng = np.random.default_rng(0)
    load_kw = rng.normal(12, 2, (6, STEPS))
    stated = problem(prices(rng, 6), load_kw, unlike_batteries(rng, 4), unlike_tanks(rng, 4), curve_points=2)
    stated = replace(stated, surprise=Surprise(np.zeros((1, STEPS)), day_ahead_kw=known_at_the_bid_kw))
    assert solve(stated, ONE_POOL).report.cost_eur == approx(solve(stated, SINGLY).report.cost_eur, rel=0.01)


@pytest.mark.parametrize("kind", ["batteries", "water_heaters", "heat_pumps", "cars"])
def test_each_member_of_a_pool_ends_at_its_own_initial_level(kind):
    rng, stated = np.random.default_rng(1), random_problem(5, 12)[0]
    if kind in ("batteries", "water_heaters"):
        members = unlike_batteries(rng, 12) if kind == "batteries" else unlike_tanks(rng, 12)
        stated = problem(prices(rng, 1), 0, members, horizon={"end_of_day": "initial"})
    else:
        stated = replace(stated, fleet=Fleet({kind: stated.fleet.kinds[kind]}))
    (members,) = stated.fleet
    # A heat pump's store is the warmth above its band's bottom. Those that cannot get there must come as near.
    wanted_kwh = members.initial_kwh
    if kind == "heat_pumps":
        above_c = np.clip(members.initial_c - members.desired_c + members.band_c, 0, 2 * members.band_c)
        wanted_kwh = above_c * members.capacitance_kwh_per_c
    reachable_kwh = np.minimum(wanted_kwh, solve(stated, SINGLY).schedule.stored_kwh[:, -1])
    assert (solve(stated, ONE_POOL).schedule.stored_kwh[:, -1] >= reachable_kwh - 1e-6).all()


def test_others_make_room_when_a_member_would_take_a_resolve_over_a_limit():
    # Their pool has heat enough and takes no power, but the empty one must heat 1 kW at once.
    pair = tanks([[1, 0, 0], [0, 0, 0]], initial_kwh=[0, 4])
    stated = problem([0.1, 0.3, 0.2], 0, pair, batteries(power_kw=2.0), grid={"high_kw": 2}, position_kw=np.zeros(3))
    plan = solve(stated, ONE_POOL)
    assert plan.schedule.power_kw[:, 0] == approx([1, 0, 1])
    assert not plan.excess_kw.any()


def test_a_bid_keeps_a_limit_that_the_first_split_breaks():
    heaters = tanks([[1, 0, 0]] + [[0, 0, 0]] * 4, initial_kwh=[0, 4, 4, 4, 4])
    stated = problem([0.1, 0.3, 0.2], 0, heaters, batteries(power_kw=2.0), grid={"high_kw": 2})
    plan = solve(stated, ONE_POOL)
    assert plan.schedule.power_kw[[0, -1], 0] == approx([1, 1])
    assert plan.report.cost_eur == approx(2 * 0.1 - 0.3)


def test_a_large_fleets_resolve_takes_smaller_pools_and_a_small_ones_does_not():
    rng = np.random.default_rng(0)
    resolves = [problem(prices(rng, 1), 0, unlike_batteries(rng, n), position_kw=np.zeros(STEPS)) for n in (25, 100)]
    groups = [pooling.group_for_plan(stated, SolverSettings()) for stated in resolves]
    assert [len(set(grouping.pool["Batteries"])) for grouping in groups] == [4, 16]


def test_refining_gives_every_device_a_power_that_it_can_follow():
    rng = np.random.default_rng(0)
    stated = problem(prices(rng, 2), 3, unlike_batteries(rng, 6))
    solved, grouping = solve_pooled(stated, ONE_POOL)
    _, power_kw = refine(stated, stated.fleet, grouping, solved.pool_kw(), solved.metered_kw(), ONE_POOL)
    for scenario_kw in power_kw["Batteries"]:
        assert scenario_kw.any()
        assert follow(stated.fleet, scenario_kw, range(STEPS), 1.0).power_kw == approx(scenario_kw)


def test_traders_follow_an_aim_as_far_as_they_can():
    stated = problem([0.1, 0.1], 0, batteries(2, capacity_kwh=1.5))
    (both,) = stated.fleet
    traders = Traders([both.unit(0), both.unit(1)], np.zeros(2, int), stated.horizon, 10)
    power_kw = traders.follow_kw(np.array([2.0, 2.0]), np.zeros(2), np.array([2.0, 1.0]), np.full(2, np.inf))
    assert power_kw == approx(np.array([[1, 0.5], [1, 0.5]]))
