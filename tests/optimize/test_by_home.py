"""The dynamic programme of each home, against the exact Pyomo model of the same day."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from hems_tasks.devices.fleet import Fleet
from hems_tasks.optimize._by_home.bid import bid_by_home
from hems_tasks.optimize._by_home.outlook import HomeOutlook, RealTimePrices, Tomorrow
from hems_tasks.optimize._by_home.resolve import resolve_by_home
from tests.optimize.test_home_terms import homes_problem
from tests.problems import EXACT, batteries, problem, solve, tanks

pytestmark = pytest.mark.slow  # the first use compiles the kernel


def by_home(stated, net_kw, prices=None):
    steps = len(net_kw)
    outlook = HomeOutlook(
        pd.Index(["h0"]),
        np.tile(net_kw, 2)[None],
        np.zeros((1, 1, 7)),
        np.zeros(2 * steps, int),
        np.ones(2 * steps),
        False,
        real_time=prices,
    )
    return resolve_by_home(stated, outlook, EXACT, steps).schedule


def test_a_battery_buys_cheap_and_sells_dear():
    stated = problem([0.1, 0.1, 0.5, 0.5], 0.0, batteries(), spread=0)
    assert by_home(stated, np.zeros(4)).power_kw[0] == pytest.approx([1, 1, -1, -1], abs=1e-4)


def test_a_bid_sells_in_the_evening_what_the_next_days_sun_will_replace():
    """A kWh is valued at 0.25 where the horizon ends. But it sells for 0.2 at 23:00, and is free again at noon."""
    hour, nothing = np.arange(24), np.zeros(24)
    price = np.select([hour == 23, (hour > 9) & (hour < 15)], [0.2, 0.0], 0.1)
    horizon = {"end_of_day": "value", "leftover_eur_kwh": 0.25}
    stated = problem(price, 0.0, batteries(capacity_kwh=1.0, initial_kwh=1.0), spread=0, horizon=horizon)
    tomorrow = Tomorrow(stated.fleet, price, import_eur_kwh=0.2 * (price > 0), export_eur_kwh=nothing)
    outlook = HomeOutlook(
        pd.Index(["h0"]), np.zeros((1, 48)), np.zeros((1, 1, 7)), np.zeros(48, int), np.ones(48), False, tomorrow
    )
    assert bid_by_home(stated, outlook, EXACT).schedule.power_kw[0, 23] == pytest.approx(-1, abs=1e-3)


def test_a_tank_heats_in_the_cheap_hour_before_its_draw():
    stated = problem([0.3, 0.1, 0.4, 0.5], 0.0, tanks([0, 0, 0, 2]), spread=0)
    schedule = by_home(stated, np.zeros(4))
    assert schedule.power_kw[0] == pytest.approx([0, 2, 0, 0], abs=1e-3)
    assert schedule.unserved_kwh.sum() == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_a_battery_earns_within_two_percent_of_the_exact_optimum(seed):
    price = np.random.default_rng(seed).uniform(0.02, 0.3, 24)
    battery = batteries(capacity_kwh=9.0, power_kw=3.1, charge_efficiency=0.95, discharge_efficiency=0.92)
    stated = problem(price, 0.0, battery, spread=0)
    best_eur = -price @ solve(stated).schedule.power_kw[0]
    assert 0.98 * best_eur <= -price @ by_home(stated, np.zeros(24)).power_kw[0] <= best_eur + 1e-4


def own_cost_eur(stated, power_kw):
    """Of one home, at its own meter."""
    terms, meter_kw = stated.homes, stated.net_load_kw[0] + power_kw.sum(axis=0)
    own_eur = terms.import_eur_kwh[0] @ meter_kw.clip(min=0) + terms.export_eur_kwh[0] @ meter_kw.clip(max=0)
    return stated.price_eur_kwh[0] @ meter_kw + own_eur + terms.peak_eur_kw * max(meter_kw.max(), 0)


def one_home(seed, *kinds, **terms):
    rng, hour = np.random.default_rng(seed), np.arange(24)
    net_kw = rng.gamma(2, 0.4, 24) - 3 * np.sin((hour - 6) / 12 * np.pi).clip(min=0)
    battery = batteries(capacity_kwh=9.0, power_kw=3.1, charge_efficiency=0.95, discharge_efficiency=0.92)
    stated = homes_problem(rng.uniform(0.02, 0.25, 24), [net_kw], battery, **({"buy": 0.12} | terms))
    fleet = Fleet({type(kind).__name__: kind for kind in (battery, *kinds)})
    return replace(stated, fleet=fleet, spread_eur_kwh=0.0), net_kw


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "terms",
    [{}, {"buy": 0.0, "sell": 0.03}, {"peak_eur_kw": 0.5, "peak_kw": np.zeros(1)}],
    ids=["fee", "premium", "peak"],
)
def test_on_a_homes_own_terms_a_battery_earns_within_five_percent_of_the_exact_optimum(seed, terms):
    stated, net_kw = one_home(seed, **terms)
    idle_eur, best_eur = (own_cost_eur(stated, kw) for kw in (np.zeros((1, 24)), solve(stated).schedule.power_kw))
    assert own_cost_eur(stated, by_home(stated, net_kw).power_kw) - best_eur < 0.05 * (idle_eur - best_eur)


@pytest.mark.parametrize("seed", range(3))
def test_a_battery_and_a_tank_in_one_home_come_within_five_percent_of_the_exact_optimum(seed):
    draw_kw = np.isin(np.arange(24), (7, 19, 21)) * 1.5
    stated, net_kw = one_home(seed, tanks(draw_kw))
    idle_eur, best_eur = (own_cost_eur(stated, kw) for kw in (draw_kw[None], solve(stated).schedule.power_kw))
    schedule = by_home(stated, net_kw)
    assert schedule.unserved_kwh.sum() < 1e-4
    assert own_cost_eur(stated, schedule.power_kw) - best_eur < 0.05 * (idle_eur - best_eur)


@pytest.mark.parametrize("seed", range(3))
def test_a_home_stays_within_its_own_limits(seed):
    stated, net_kw = one_home(seed, buy=0.0)
    assert np.abs(net_kw + by_home(stated, net_kw).power_kw[0]).max() > 3
    limited = replace(stated.homes, max_import_kw=np.array([2.5]), max_export_kw=np.array([2.5]))
    assert np.abs(net_kw + by_home(replace(stated, homes=limited), net_kw).power_kw[0]).max() < 2.5 + 1e-3


def test_a_battery_keeps_energy_for_a_swing_that_the_mean_price_does_not_show():
    """It can sell at 0.22 now. The next hour pays 0, 0.2 or 0.4, and the last one 0.2: waiting is worth 0.267."""
    stated = problem(
        [0.22, 0.2, 0.2], 0.0, batteries(capacity_kwh=1.0, initial_kwh=1.0, wear_eur_per_kwh=0.15), spread=0
    )
    swings = np.zeros((6, 3))
    swings[1] = -0.2, 0, 0.2
    for swings_eur_kwh, expected_kw in ((0 * swings, -1), (swings, 0)):
        prices = RealTimePrices(np.zeros(6), swings_eur_kwh, np.empty(0))
        assert by_home(stated, np.zeros(3), prices).power_kw[0, 0] == pytest.approx(expected_kw, abs=1e-4)


def test_a_tank_leaves_the_sun_to_a_battery_that_uses_it_better():
    """A kWh is worth 0.15 left in the tank, and saves 0.3 if the battery covers the evening with it."""
    net_kw, battery = np.array([-1.0, 1.0]), batteries(capacity_kwh=2.0, power_kw=2.0)
    stated = homes_problem([0.1, 0.1], [net_kw], battery, buy=0.2)
    fleet = Fleet({"batteries": battery, "tanks": tanks([0, 0])})
    stated = replace(stated, fleet=fleet, spread_eur_kwh=0.0, horizon=replace(stated.horizon, leftover_eur_kwh=0.15))
    assert by_home(stated, net_kw).power_kw.ravel() == pytest.approx([1, -1, 0, 0], abs=1e-3)
