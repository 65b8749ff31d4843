"""Seeded random homes with every kind of device, in any state, at several step lengths and on clock-change days."""

import datetime as dt
from dataclasses import replace

import numpy as np
import pytest
from pyomo.core import value
from pytest import approx

from hems_tasks.devices import KINDS, kind
from hems_tasks.devices.fleet import Dispatch, Fleet
from hems_tasks.devices.simulate import follow
from hems_tasks.optimize import rules
from hems_tasks.optimize.plan import solve_pooled
from hems_tasks.optimize.settings import SolverSettings
from tests.devices import kinds
from tests.problems import devices, problem, solve

_DAYS = [
    kinds.day(60),
    kinds.day(60, dt.date(2024, 3, 31)),
    kinds.day(30, dt.date(2024, 10, 27)),
    kinds.day(60, dt.date(2024, 10, 27)),
    kinds.day(15, dt.date(2024, 3, 31)),
]
_SINGLY, _POOLED = SolverSettings(pools=0, gap=0.02), SolverSettings(pools=1, gap=0.02)


def random_fleet(rng, count):
    def some(low, high):
        return rng.uniform(low, high, count)

    def one_of(*choices):
        return rng.choice(choices, count)

    windows, size_kwh = ("", "08:00-20:00", "22:00-06:30", "6-11; 15-19"), some(10, 80)
    losses = {"charge_efficiency": some(0.85, 1), "discharge_efficiency": some(0.85, 1)}
    tables = {
        "batteries": {"capacity_kwh": some(5, 10), "power_kw": some(1, 5), "min_kwh": 1.0, "initial_kwh": 2.0} | losses,
        "cars": losses
        | {"capacity_kwh": size_kwh, "departure_kwh": 0.8 * size_kwh, "min_kwh": 0.2 * size_kwh}
        | {"initial_kwh": size_kwh * some(0, 1), "power_kw": some(2, 11), "feed_back_kw": one_of(0, 2.0)}
        | {"distance_km": some(5, 150), "wear_eur_per_kwh": some(0, 0.03), "ramp_kwh_per_h": one_of(np.inf, 3)},
        "heat_pumps": {"power_kw": some(0.5, 4), "cop": some(1, 4), "cop_per_c": some(0, 0.1), "band_c": some(0, 2)}
        | {"resistance_c_per_kw": some(4, 18), "capacitance_kwh_per_c": some(0.5, 10), "initial_c": some(-5, 30)},
        "daily_water_heaters": {"power_kw": some(1, 3), "daily_kwh": some(0, 20), "allowed_hours": one_of(*windows)},
        "pool_pumps": {"power_kw": some(0.5, 2), "daily_hours": some(0, 12), "allowed_hours": one_of(*windows)},
        "appliances": {"power_kw": some(0.5, 2), "duration_hours": some(0.2, 3), "comfort_eur": some(0, 0.3)}
        | {"allowed_hours": one_of(*windows), "preferred_hours": one_of("", "9-10", "17:30-19:00")},
        "wind_turbines": {"power_kw": some(1, 3), "spill_eur_kwh": one_of(np.nan, 0, 0.03)},
        "curtailable_pv": {"power_kw": some(1, 5), "spill_eur_kwh": some(0, 0.05)},
        "sheddable_loads": {"power_kw": some(0, 1), "lost_load_eur_kwh": some(0.1, 1), "hourly_eur_kwh": "17-21=3"},
    }
    assert set(KINDS) - set(tables) == {"water_heaters"}
    fleet = {name: devices(kind(name), count, **columns) for name, columns in tables.items()}
    return Fleet(fleet | {"batteries": replace(fleet["batteries"], stored_kwh=some(0, 12))})


def random_problem(seed, count, scenarios=1):
    rng, day = np.random.default_rng(seed), _DAYS[seed % len(_DAYS)]
    weather = kinds.weather_of(rng.uniform(-15, 25), rng.uniform(2, 9))
    outlook = kinds.outlook(day, count, scenarios, weather=weather, seed=seed)
    fleet = random_fleet(rng, count).map(lambda some: some.foresee(outlook))
    price = rng.normal(0.08, 0.06, (scenarios, len(day))) + 0.12 * np.sin(np.linspace(0, 11, len(day)) + seed)
    ending = {"leftover_eur_kwh": 0.07, "end_of_day": "initial" if seed % 3 == 2 else "value"}
    stated = problem(price, outlook.load_kw - outlook.pv_kw, hours=day.step_hours, horizon=ending, fleet=fleet)
    return stated, outlook


def later(stated, outlook, first):
    """A re-solve, after random set-points have put the devices into any state."""
    fleet = stated.fleet.map(lambda some: some.observe(kinds.readings(outlook.day, first, weather=outlook.weather)))
    setpoint_kw = np.random.default_rng(first).normal(-1, 1.2, (len(fleet), len(outlook.day)))
    fleet = follow(fleet, setpoint_kw, range(first), outlook.day.step_hours).end
    return replace(stated, fleet=fleet, horizon=replace(stated.horizon, steps=range(first, len(outlook.day))))


def assert_physical(fleet, done, hours):
    for name, some, rows in fleet.with_rows():
        power_kw, stored_kwh, (low_kw, high_kw) = done.power_kw[rows], done.stored_kwh[rows], some.reach_kw()
        assert (power_kw >= low_kw[:, None] - 1e-6).all() and (power_kw <= high_kw[:, None] + 1e-6).all(), name
        if name == "cars":
            gain_kw = np.minimum(power_kw.T * some.charge_efficiency, power_kw.T / some.discharge_efficiency).T
            before_kwh = np.column_stack([some.stored_kwh, stored_kwh[:, :-1]])
            assert stored_kwh == approx(np.maximum(before_kwh + gain_kw * hours - some.trip_kwh[:, 0], 0))
            assert (stored_kwh <= some.capacity_kwh[:, None] + 1e-6).all()
            assert not power_kw[some.plugged[:, 0] == 0].any()
        if name in ("daily_water_heaters", "pool_pumps"):
            assert not power_kw[some.allowed[:, 0] == 0].any(), name
            most_kwh = some.allowed[:, 0].sum(axis=1) * hours * some.power_kw
            on_pump = name == "pool_pumps"
            need_kwh = np.ceil(some.daily_hours / hours) * hours * some.power_kw if on_pump else some.daily_kwh
            assert power_kw.sum(axis=1) * hours == approx(np.minimum(need_kwh, most_kwh)), name
        if name == "appliances":
            on = np.pad(power_kw > 0, ((0, 0), (1, 0)))
            assert ((on[:, 1:] & ~on[:, :-1]).sum(axis=1) == 1).all()
            assert some.may_start[np.arange(len(some)), 0, on[:, 1:].argmax(axis=1)].all()
            assert power_kw.sum(axis=1) * hours == approx(some.power_kw * some.duration_hours)


@pytest.mark.parametrize("seed", range(10))
def test_the_simulator_follows_each_block_to_the_same_power_and_cost(seed):
    stated, outlook = random_problem(seed, 2)
    stated = later(stated, outlook, seed * 2) if seed % 2 else stated
    horizon, solved = stated.horizon, solve_pooled(stated, _SINGLY)[0]
    solved.solver.load_values()
    for name, some in stated.fleet.plannable(horizon).kinds.items():
        blocks = solved.model.flows[0][name]
        planned_kw = np.zeros((len(some), len(outlook.day)))
        planned_kw[:, horizon.steps] = [[value(kw) for kw in block.power_kw] for block in blocks]
        done = follow(Fleet({name: some}), planned_kw, horizon.steps, horizon.step_hours)
        assert done.power_kw == approx(planned_kw[:, horizon.steps], abs=1e-5), name
        assert some.plan_cost_eur(done, horizon) == approx(sum(value(b.cost_eur) for b in blocks), abs=1e-4), name


@pytest.mark.parametrize("seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (2, 3, 5, 8))])
def test_pooled_devices_keep_their_limits_and_the_bound_holds(seed):
    stated, _ = random_problem(seed, 3, scenarios=2)
    pooled, singly = solve(stated, _POOLED), solve(stated, _SINGLY)
    expected = stated.fleet.map(lambda some: some.expected(stated.probability))
    for plan in (pooled, singly):
        assert_physical(expected, plan.schedule, stated.horizon.step_hours)
    assert pooled.report.bound_eur <= singly.report.cost_eur + 1e-6
    assert pooled.report.cost_eur >= singly.report.bound_eur - 1e-6


@pytest.mark.parametrize("seed", range(5))
def test_rules_and_uncontrolled_devices_keep_their_limits_and_daily_needs(seed):
    stated, outlook = random_problem(seed, 6)
    steps, hours = stated.horizon.steps, stated.horizon.step_hours
    by_rules = rules.by_rules(stated.fleet, steps, hours, outlook.homes, stated.net_load_kw[0])
    for traces in (by_rules, rules.uncontrolled(stated.fleet, steps, hours)):
        assert_physical(stated.fleet, Dispatch.of(traces, len(steps)), hours)
        assert not any(traces[name].cost_eur.any() for name in ("wind_turbines", "curtailable_pv", "sheddable_loads"))


@pytest.mark.parametrize("seed", range(3))
def test_there_is_a_plan_when_the_connection_allows_nothing(seed):
    stated, _ = random_problem(seed, 2)
    closed = replace(stated.grid, low_kw=np.zeros_like(stated.grid.low_kw), high_kw=np.zeros_like(stated.grid.low_kw))
    plan = solve(replace(stated, grid=closed), _SINGLY)
    assert plan.excess_kw.max() > 0
    assert np.isfinite(plan.schedule.power_kw).all()
