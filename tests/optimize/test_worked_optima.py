"""Each expected value is worked out in the comment above it."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from hems_tasks.devices.surroundings import HomeLoads
from hems_tasks.optimize.problem import HomeTerms, Surprise
from hems_tasks.optimize.settings import SolverSettings
from tests.problems import band, batteries, cost, problem, solve, tanks

LOSSY = {"charge_efficiency": 0.9, "discharge_efficiency": 0.9}


def test_a_battery_buys_low_and_sells_what_its_losses_leave():
    # 1 kWh bought at 0.10 stores 0.9 and returns 0.81, sold at 0.30.
    plan = solve(problem([0.10, 0.30], 0, batteries(**LOSSY)))
    assert plan.report.cost_eur == approx(0.10 - 0.81 * 0.30)
    assert plan.schedule.power_kw[0] == approx([1, -0.81])


def test_quarter_hours_move_a_quarter_of_the_energy():
    assert cost(problem([0.10, 0.30], 0, batteries(), hours=0.25)) == approx(-0.20 / 4)


@pytest.mark.parametrize(("wear", "expected"), [(0.15, -0.05), (0.25, 0)])
def test_wear_stops_a_cycle_that_earns_less(wear, expected):
    assert cost(problem([0.10, 0.30], 0, batteries(wear_eur_per_kwh=wear))) == approx(expected)


@pytest.mark.parametrize("binaries", ["as_needed", "all"])
def test_a_full_battery_does_not_burn_energy_at_a_negative_price(binaries):
    # Charging and discharging at once would be paid for the losses. It may only make room first: 0.81 out, 1 in.
    stated = problem([-1.0, -1.0], 0, batteries(initial_kwh=2.0, **LOSSY))
    plan = solve(stated, SolverSettings(gap=0, binaries=binaries))
    assert plan.report.cost_eur == approx(0.81 - 1)
    assert plan.schedule.power_kw[0] == approx([-0.81, 1])


def test_a_tank_heats_ahead_unless_its_standing_loss_eats_the_gain():
    # R C = 5 h keeps 0.8 an hour: 1 kWh in the last hour takes 1.25 an hour before, or 1.5625 two hours before.
    tank = tanks([0, 0, 1], resistance_c_per_kw=10.0, capacitance_kwh_per_c=0.5)
    assert cost(problem([0.10, 0.12, 0.20], 0, tank)) == approx(1.25 * 0.12)
    assert cost(problem([0.05, 0.12, 0.20], 0, tank)) == approx(1.5625 * 0.05)


def test_hot_water_that_cannot_be_made_is_priced_and_reported():
    # The 2 kW element makes 2 of the 3 kWh.
    plan = solve(problem([0.10], 0, tanks([3])))
    assert (plan.report.cost_eur, plan.shortfall_kwh) == approx((0.2 + 10, 1))


def test_energy_left_at_midnight_has_its_worth():
    assert cost(problem([0.10], 0, batteries(), horizon={"leftover_eur_kwh": 0.25})) == approx(0.10 - 0.25)


def test_a_fixed_end_state_buys_back_what_was_sold():
    stated = problem([0.30, 0.10], 0, batteries(initial_kwh=2.0), horizon={"end_of_day": "initial"})
    assert cost(stated) == approx(-0.30 + 0.10)


def test_the_bid_is_the_median_of_the_load():
    # Loads 1, 2 and 6: the mean of 3 kWh costs 0.30, and bidding 2 misses by (1 + 0 + 4) / 3.
    plan = solve(problem([[0.1]] * 3, [[1], [2], [6]]))
    assert plan.curves.power_kw[0] == approx([2])
    assert plan.report.cost_eur == approx(0.30 + 0.03 * 5 / 3)


def test_a_surprise_costs_its_mean_miss():
    # Offsets -1, 0 and 4 from a load of 2 against a position of 1: energy 3 kWh, misses 0, 1 and 5.
    stated = problem([0.1], 2, surprise=Surprise(np.array([[-1.0], [0.0], [4.0]])), position_kw=np.array([1.0]))
    assert cost(stated) == approx(0.3 + 0.03 * 2)


def test_a_battery_earns_nothing_from_an_error_that_only_its_scenario_foresees():
    # Loads of 1 then 3, or 3 then 1. Foreseeing which, a battery would level both to 2 and leave no imbalance.
    stated = {"horizon": {"end_of_day": "initial"}}
    days = [[0.1, 0.1]] * 2, [[1, 3], [3, 1]], batteries(initial_kwh=1.0)
    known_at_the_bid = Surprise(np.zeros((1, 2)), day_ahead_kw=np.array([[1.0, 1.0], [3.0, 3.0]]))
    assert cost(problem(*days, **stated)) == approx(0.4)
    assert cost(problem(*days, surprise=known_at_the_bid, **stated)) == approx(0.4 + 2 * 0.03)


@pytest.mark.parametrize(("handed_on_kwh", "power_kw"), [(None, 1), (0.0, 0)])
def test_a_surplus_is_not_stored_past_midnight_to_be_the_next_days_imbalance(handed_on_kwh, power_kw):
    # 1 kWh too much sells now for 0.10 - 0.03. Kept, it is worth 0.09, less the same spread if tomorrow's bid is out.
    stated = {"horizon": {"leftover_eur_kwh": 0.09}, "position_kw": np.zeros(1), "handed_on_kwh": handed_on_kwh}
    assert solve(problem([0.10], -1, batteries(), **stated)).schedule.power_kw[0] == approx([power_kw])


def test_a_curve_earns_what_one_quantity_cannot():
    # The cheap hour is the first or the second. A curve buys in it and sells in the dear one; one quantity pays the
    # spread on both kWh in either case.
    stated = {"horizon": {"end_of_day": "initial"}}
    prices, battery = [[0.1, 0.3], [0.3, 0.1]], batteries(initial_kwh=1.0)
    assert cost(problem(prices, 0, battery, curve_points=2, **stated)) == approx(-0.2)
    assert cost(problem(prices, 0, battery, curve_points=1, **stated)) == approx(-0.2 + 2 * 0.03)
    assert cost(problem(prices, 0, battery, curve_points=2, recourse=False, **stated)) == approx(0)


@pytest.mark.parametrize(("caution", "span_kw"), [(0.4, 2), (0.6, 0)])
def test_a_cautious_curve_slopes_only_where_that_earns_enough(caution, span_kw):
    # Loads of 3 and 1 at the low and the high price: each kW of slope spares half a kWh of imbalance on average.
    curves = solve(problem([[0.1], [0.3]], [[3], [1]], curve_points=2, curve_caution=caution)).curves
    assert np.ptp(curves.power_kw) == approx(span_kw)


def test_the_robust_bid_adds_the_margin_at_positive_prices_and_takes_it_off_at_negative_ones():
    plan = solve(problem([0.1, -0.1], 5, surprise=band([2, 2])))
    assert plan.curves.power_kw[:, 0] == approx([7, 3])
    assert plan.report.cost_eur == approx(0.7 - 0.3)


@pytest.mark.parametrize(("budget", "expected"), [(0, 0), (1, 0.3), (1.5, 0.4), (3, 0.6)])
def test_a_budget_across_steps_pays_for_the_costliest_ones(budget, expected):
    assert cost(problem([0.1, 0.3, 0.2], 0, spread=0, surprise=band([1, 1, 1], budget))) == approx(expected, abs=1e-4)


def test_an_import_limit_moves_energy_to_the_dearer_hour():
    # The tank needs 2 kWh by the second hour, and only 0.5 fits under the limit in the first.
    assert cost(problem([0.1, 0.3], [1, 0], tanks([0, 2]), grid={"high_kw": 1.5})) == approx(0.15 + 1.5 * 0.3)


def test_a_ramp_limit_holds_from_the_day_before():
    # From 0 the battery may only reach 0.5 kW, and then fall by 0.5 a step: 0.5, 0, -0.5.
    grid = {"ramp_kw": 0.5, "previous_position_kw": 0.0, "previous_metered_kw": 0.0}
    plan = solve(problem([0.1, 0.2, 0.5], 0, batteries(), grid=grid))
    assert plan.curves.power_kw[:, 0] == approx([0.5, 0, -0.5])


def test_a_limit_that_cannot_be_kept_is_reported_and_the_bid_keeps_it():
    plan = solve(problem([0.1], 5, batteries(initial_kwh=2.0), grid={"high_kw": 3}))
    assert (plan.excess_kw[0], plan.curves.power_kw[0, 0]) == approx((1, 3))


def test_a_battery_below_its_minimum_is_charged_back_to_it_although_later_power_is_cheaper():
    plan = solve(problem([0.5, 0.1], 0, batteries(min_kwh=1.0, initial_kwh=0.2)))
    assert plan.schedule.power_kw[0] == approx([0.8, 0])


def test_cvar_weighs_the_worst_scenarios():
    # Costs 1, 2, 3 and 10: the mean is 4, and the worst half averages 6.5.
    stated = problem([[1.0], [2.0], [3.0], [10.0]], 1, risk_weight=0.4, risk_level=0.5)
    assert cost(stated) == approx(0.6 * 4 + 0.4 * 6.5)


def test_with_an_import_fee_a_battery_serves_its_own_home_first():
    # One stored kWh is worth 0.20 exported in the first hour, or 0.15 plus the fee of 0.10 at home in the second.
    loads = HomeLoads(pd.Index(["h0"]), np.array([[0.0, 1.0]]), np.zeros((1, 2)))
    terms = HomeTerms(loads, np.full((1, 2), 0.1), np.zeros((1, 2)), np.array([np.inf]), np.array([np.inf]))
    stated = [0.20, 0.15], [0, 1], batteries(initial_kwh=1.0)
    assert solve(problem(*stated)).schedule.power_kw[0] == approx([-1, 0])
    assert solve(problem(*stated, homes=terms)).schedule.power_kw[0] == approx([0, -1])
