import itertools

import numpy as np
import pandas as pd
import pytest

from hems_tasks.devices.surroundings import HomeLoads
from hems_tasks.optimize.flexibility import flexibility_offers
from hems_tasks.optimize.homes import meter_cost_eur
from hems_tasks.optimize.problem import HomeTerms, PeakOutlook
from tests.problems import EXACT, batteries, problem, solve


def homes_problem(price, home_kw, fleet, buy=0.0, sell=0.0, **peak):
    home_kw = np.array(home_kw, float)
    homes, steps = home_kw.shape
    loads = HomeLoads(pd.Index([f"h{i}" for i in range(homes)]), home_kw.clip(min=0), (-home_kw).clip(min=0))
    terms = HomeTerms(loads, np.full((1, steps), buy), np.full((1, steps), sell), *np.full((2, homes), np.inf), **peak)
    return problem(price, home_kw.sum(axis=0), fleet, homes=terms)


def at_homes(*arguments, **terms):
    return solve(homes_problem(*arguments, **terms))


def test_with_an_import_fee_a_battery_serves_its_own_home_before_a_dearer_neighbour():
    home_kw, full = [[1, 0], [0, 1]], batteries(capacity_kwh=1.0, initial_kwh=1.0)
    assert at_homes([0.1, 0.15], home_kw, full).schedule.power_kw[0] == pytest.approx([0, -1])
    assert at_homes([0.1, 0.15], home_kw, full, buy=0.1).schedule.power_kw[0] == pytest.approx([-1, 0])


@pytest.mark.parametrize(("so_far_kw", "expected_kw"), [(0.0, [1, -1]), (3.0, [0, 0])])
def test_a_peak_is_shaved_only_above_the_months_peak_so_far(so_far_kw, expected_kw):
    plan = at_homes([0.2, 0.1], [[1, 3]], batteries(), peak_eur_kw=2.0, peak_kw=np.array([so_far_kw]))
    assert plan.schedule.power_kw[0] == pytest.approx(expected_kw)


@pytest.mark.parametrize("seed", range(8))
def test_when_selling_pays_more_than_buying_the_plan_is_the_best_real_one(seed):
    rng = np.random.default_rng(seed)
    home_kw, buy, sell = rng.integers(-1, 2, 5).astype(float), rng.uniform(0.05, 0.2, 5), rng.uniform(0.1, 0.3, 5)

    def cost_eur(battery_kw):
        meter_kw = home_kw + battery_kw
        return buy @ meter_kw.clip(min=0) + sell @ meter_kw.clip(max=0)

    # With whole numbers for every size, some best plan has whole powers too.
    plans = np.array(list(itertools.product(range(-2, 3), repeat=5)))
    feasible = plans[((plans.cumsum(axis=1) >= 0) & (plans.cumsum(axis=1) <= 3)).all(axis=1)]
    plan = at_homes(np.zeros(5), [home_kw], batteries(capacity_kwh=3.0, power_kw=2.0), buy, sell)
    assert plan.report.cost_eur == pytest.approx(cost_eur(plan.schedule.power_kw[0]), abs=1e-5)
    assert plan.report.cost_eur == pytest.approx(min(map(cost_eur, feasible)), abs=1e-5)


def test_when_selling_pays_more_each_of_many_batteries_finds_its_own_best_swings():
    rng = np.random.default_rng(1)
    home_kw, buy = rng.integers(-1, 2, (12, 24)).astype(float), rng.uniform(0.05, 0.2, 24)
    best_eur = np.zeros((12, 5))  # from each home's whole kWh in store to the day's end
    for t in reversed(range(24)):
        battery_kw = np.arange(5) - np.arange(5)[:, None]
        meter_kw = home_kw[:, t, None, None] + battery_kw
        step_eur = np.where(np.abs(battery_kw) <= 2, (buy[t] + 0.05 * (meter_kw < 0)) * meter_kw, np.inf)
        best_eur = (step_eur + best_eur[:, None]).min(axis=2)
    plan = at_homes(np.zeros(24), home_kw, batteries(12, capacity_kwh=4.0, power_kw=2.0), buy, buy + 0.05)
    meter_kw = home_kw + plan.schedule.power_kw
    assert ((buy + 0.05 * (meter_kw < 0)) * meter_kw).sum() == pytest.approx(best_eur[:, 0].sum(), abs=1e-4)
    assert plan.report.bound_eur <= plan.report.cost_eur == pytest.approx(best_eur[:, 0].sum(), abs=1e-4)


@pytest.mark.parametrize(("days_left", "expected_kw"), [(30, [0, 0]), (10, [1, -1])])
def test_a_peak_that_will_come_anyway_is_shaved_only_if_that_pays_on_every_day_left(days_left, expected_kw):
    # Shaving 1 kW costs EUR 0.10 a day, and saves 2 once.
    outlook = PeakOutlook(np.zeros((1, 2)), np.array([3.0]), days_left)
    plan = at_homes([0.2, 0.1], [[1, 3]], batteries(), peak_eur_kw=2.0, peak_kw=np.zeros(1), peak_outlook=outlook)
    assert plan.schedule.power_kw[0] == pytest.approx(expected_kw)


def test_a_battery_leaves_room_under_the_peak_in_a_step_whose_load_may_spike():
    outlook = PeakOutlook(np.array([[1.5, 0]]), np.zeros(1), 30)
    plan = at_homes([0.1, 0.2], [[1, 1]], batteries(), peak_eur_kw=2.0, peak_kw=np.array([3.0]), peak_outlook=outlook)
    assert plan.schedule.power_kw[0] == pytest.approx([0.5, -0.5])


@pytest.mark.parametrize(("traded_kw", "stored_kwh"), [(None, 1), ([[0.5, -0.5], [-1, 1]], 0.5), ([[0, 0], [0, 0]], 0)])
def test_a_battery_stores_a_neighbours_sun_as_far_as_that_is_shared(traded_kw, stored_kwh):
    # The evening pays 0.05 more, and the fee on charging is 0.10 unless the energy is shared.
    home_kw, traded_kw = np.array([[0.0, 0], [-1, 1]]), traded_kw and np.array(traded_kw, float)
    plan = at_homes([0.1, 0.15], home_kw, batteries(), buy=0.1, sharing=True, traded_kw=traded_kw)
    assert plan.schedule.power_kw[0] == pytest.approx([stored_kwh, -stored_kwh])
    assert plan.report.cost_eur == pytest.approx(0.15 * (1 - stored_kwh), abs=0.0021)


def test_known_flows_cost_what_the_model_charges_for_them():
    rng = np.random.default_rng(2)
    home_kw, outlook = rng.normal(0.5, 1, (4, 6)), PeakOutlook(rng.uniform(0, 1, (4, 6)), np.full(4, 1.5), 9)
    more = {"peak_eur_kw": 2.0, "peak_kw": rng.uniform(0, 2, 4), "peak_outlook": outlook}
    stated = homes_problem(np.zeros(6), home_kw, batteries(4), 0.2, 0.05, sharing=True, traded_kw=home_kw / 2, **more)
    plan = solve(stated)
    charged_eur = meter_cost_eur(stated, stated.homes, 0, home_kw + plan.schedule.power_kw)
    assert plan.report.cost_eur == pytest.approx(charged_eur)


def test_when_selling_pays_more_offers_start_from_the_plan_itself():
    rng = np.random.default_rng(3)
    home_kw, buy = rng.normal(0, 0.5, (12, 12)), rng.uniform(0.05, 0.2, 12)
    stated = homes_problem(np.zeros(12), home_kw, batteries(12, charge_efficiency=0.9), buy, buy + 0.05)
    offers = flexibility_offers(stated, EXACT, points=2)
    planned_kw = (home_kw + solve(stated).schedule.power_kw).sum(axis=0)
    assert [offer.baseline_kw for offer in offers[:12]] == pytest.approx(planned_kw, abs=1e-5)
