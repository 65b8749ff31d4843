from dataclasses import replace

import numpy as np
import pytest

from hems_tasks.optimize.flexibility import demand_curves, flexibility_offers, request_cost
from tests.problems import EXACT, batteries, problem, solve, tanks


def offers(stated, points=6):
    return {(offer.step, offer.direction): offer for offer in flexibility_offers(stated, EXACT, points)}


def points(offer):
    return np.column_stack([offer.power_kw, offer.payment_eur])


def test_offers_worked_on_paper():
    # The battery buys 1 kWh at 0.10 and sells it at 0.30, as was bid. Every kWh off the position costs 0.03 more.
    store = batteries(capacity_kwh=1.0)
    found = offers(problem([0.1, 0.15, 0.3], 0, store, position_kw=np.array([1.0, 0, -1])))
    assert [found[t, "up"].baseline_kw for t in range(3)] == pytest.approx([1, 0, -1])
    assert len(found[0, "up"].power_kw) == len(found[2, "down"].power_kw) == 0
    assert points(found[0, "down"]) == pytest.approx(np.array([[1, 0.05 + 0.06]]))  # buy an hour later
    assert points(found[1, "down"]) == pytest.approx(np.array([[1, 0.15 + 0.06]]))  # sell an hour early
    # Sell an hour early; for a second kW, also charge again and be left with it.
    assert points(found[2, "up"]) == pytest.approx(np.array([[1, 0.21], [2, 0.21 + 0.33]]))


def test_an_offer_gives_up_neither_hot_water_nor_a_grid_limit():
    stated = problem([0.1, 0.1], 0, tanks([0, 3]), position_kw=np.array([1.5, 1.5]), grid={"high_kw": 1.8})
    found = offers(stated)
    assert found[0, "down"].power_kw[-1] == pytest.approx(found[0, "down"].baseline_kw - 1.2)
    assert found[0, "up"].power_kw[-1] == pytest.approx(1.8 - found[0, "up"].baseline_kw)


def test_a_full_battery_does_not_offer_to_burn_energy():
    full = batteries(initial_kwh=2.0, charge_efficiency=0.8, discharge_efficiency=0.8)
    assert len(offers(problem([-0.05], 0, full, position_kw=np.zeros(1)))[0, "up"].power_kw) == 0


@pytest.mark.parametrize("seed", range(4))
def test_each_payment_is_the_extra_cost_of_a_cold_solve_and_the_chords_cover_what_lies_between(seed):
    rng = np.random.default_rng(seed)
    fleet = batteries(3, capacity_kwh=rng.uniform(1, 5, 3), power_kw=rng.uniform(1, 3, 3), charge_efficiency=0.9)
    stated = problem(rng.uniform(0.02, 0.3, 6), rng.normal(1, 1, 6), fleet, position_kw=rng.normal(1, 2, 6))
    base_eur, checked = solve(stated).report.cost_eur, 0

    def extra_eur(offer, moved_kw):
        low_kw, high_kw = stated.grid.low_kw.copy(), stated.grid.high_kw.copy()
        low_kw[offer.step] = high_kw[offer.step] = offer.baseline_kw + moved_kw * {"up": 1, "down": -1}[offer.direction]
        return (
            solve(replace(stated, grid=replace(stated.grid, low_kw=low_kw, high_kw=high_kw))).report.cost_eur - base_eur
        )

    for offer in offers(stated, points=3).values():
        for moved_kw, payment_eur in points(offer):
            assert extra_eur(offer, moved_kw) == pytest.approx(payment_eur, abs=1e-5)
            chord_eur = np.interp(0.7 * moved_kw, [0, *offer.power_kw], [0, *offer.payment_eur])
            assert extra_eur(offer, 0.7 * moved_kw) <= chord_eur + 1e-5
            checked += 1
    assert checked > 12


def test_a_demand_curve_turns_where_charging_stops_paying():
    stated = problem([0.1, 0.2], 3, batteries(capacity_kwh=1.0, charge_efficiency=0.9))
    swept = np.array([[0.1, 0.17, 0.19], [0.1, 0.12, 0.5]])
    assert demand_curves(stated, EXACT, swept) == pytest.approx(np.array([[4, 4, 3], [3, 2.1, 2.1]]))


def test_a_requests_cost_leaves_out_the_penalty_on_what_cannot_be_met():
    stated = problem([0.1, 0.15, 0.3], 2, batteries(capacity_kwh=1.0))
    found = request_cost(stated, replace(stated.grid, high_kw=np.array([0.5, np.inf, np.inf])), EXACT)
    # Charging an hour later, and the spread on the 1.5 kWh that the bid must leave out.
    assert found.extra_cost_eur == pytest.approx(0.05 + 1.5 * 0.03)
    assert (found.power_kw, found.excess_kw) == (pytest.approx([2, 3, 1]), pytest.approx([1.5, 0, 0]))
