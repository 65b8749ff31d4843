"""Small cases for each kind of device, with optima worked out on paper. Prices are in EUR/kWh."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from hems_tasks.devices.curtailable_pv import CurtailablePv
from hems_tasks.devices.sheddable_load import SheddableLoads
from hems_tasks.devices.simulate import simulate
from hems_tasks.devices.wind_turbine import WindTurbines
from hems_tasks.layout import Panel
from hems_tasks.optimize.settings import SolverSettings
from tests.devices.kinds import appliances, by_step, car, daily_heater, day, heat_pump, pumps, run
from tests.problems import batteries, cost, devices, problem, solve


def power_kw(stated, *settings):
    return solve(stated, *settings).schedule.power_kw.round(6).tolist()


def from_step(stated, first):
    horizon = replace(stated.horizon, steps=stated.horizon.steps[first:])
    return replace(stated, horizon=horizon, position_kw=np.zeros(horizon.steps.stop), spread_eur_kwh=0)


def test_a_car_charges_in_the_cheapest_hours_before_it_leaves():
    stated = problem([0.3, 0.1, 0.2, 0.0, 0.0], 0, car(5, range(3, 5), charge_efficiency=0.8))
    assert power_kw(stated) == [[1, 2, 2, 0, 0]]
    assert cost(stated) == approx(0.3 + 0.2 + 0.4)


def test_a_car_feeds_back_only_if_it_can_and_never_below_its_minimum():
    def evening(**columns):
        back = car(4, range(1, 2), 1.0, initial_kwh=4.0, min_kwh=1.5, **columns)
        return problem([9, 0.1, 0.2, 0.5], 0, back)

    assert power_kw(evening()) == [[0, 0, 0, 0]]
    assert power_kw(evening(feed_back_kw=2.0)) == [[0, 0, 0.5, -2]]
    assert cost(evening(feed_back_kw=2.0, wear_eur_per_kwh=0.1)) == approx(0.1 - 1.0 + 0.2)


def test_one_schedule_holds_whether_the_car_leaves_early_or_late():
    either = car(6, [range(2, 6), range(5, 6)])
    ready = replace(either, need_kwh=either.need_kwh.max(axis=1, keepdims=True))
    schedule_kw = solve(problem([[0.3, 0.3, 0.1, 0.1, 0.1, 0.1]] * 2, 0, ready, recourse=False)).schedule.power_kw
    assert run(either.in_scenario(0), schedule_kw).unserved_kwh.sum() == 0


def test_a_car_that_cannot_be_charged_in_time_takes_full_power_and_the_rest_is_reported():
    plan = solve(problem([0.5, 0.5, 0.1, 0.1], 0, car(4, range(2, 4), departure_kwh=9.0)))
    assert plan.schedule.power_kw.tolist() == [[2, 2, 0, 0]]
    assert (plan.shortfall_kwh, plan.schedule.unserved_kwh.sum(), plan.report.cost_eur) == approx((5, 5, 2))


def test_a_ramp_limits_the_change_of_a_stores_energy():
    lossy = {"charge_efficiency": 0.5, "discharge_efficiency": 0.5, "ramp_kwh_per_h": 0.4}
    assert power_kw(problem([0.01, 1], 0, batteries(**lossy))) == [[0.8, -0.2]]
    parked = car(2, range(9, 10), feed_back_kw=2.0, departure_kwh=0.0, **lossy)
    assert power_kw(problem([0.01, 1], 0, parked)) == [[0.8, -0.2]]
    assert run(parked, [9, -9]).power_kw.tolist() == run(batteries(**lossy), [9, -9]).power_kw.tolist() == [[0.8, -0.2]]


@pytest.mark.parametrize("share", [0, 0.25, 1])
def test_a_store_earns_in_proportion_to_the_share_that_is_offered(share):
    battery = batteries(capacity_kwh=1.0).offered(share)
    assert cost(problem([0.1, 0.3], 0, battery)) == approx(-0.2 * share)
    full = car(3, range(9, 10), capacity_kwh=6.0, initial_kwh=4.0, min_kwh=4.0, feed_back_kw=2.0).offered(share)
    assert cost(problem([0.1, 0.1, 0.3], 0, full)) == approx(-0.4 * share)


def test_a_car_that_offers_nothing_still_buys_its_driving():
    assert power_kw(problem([0.1, 0.1, 0], 0, car(3, range(2, 3)).offered(0))) == [[2, 2, 0]]


def test_a_house_cools_exponentially_at_any_step_length():
    for steps in (1, 4, 12):
        assert run(heat_pump([0] * steps), [0] * steps, 1 / steps).end.temperature_c == approx(10)


def test_a_measured_temperature_is_what_the_step_reports():
    house = heat_pump([0, 0], capacitance_kwh_per_c=3.0)
    telemetry = Panel(day().times[:2], pd.Index(house.device_id), {"temperature_c": np.array([[15.0, 23.0]])})
    did = simulate(house, lambda *_: np.array([2.0]), range(2), 1.0, telemetry)
    # 5 degrees below the band's bottom of 20, and then 3 above it.
    assert (did.stored_kwh.tolist(), did.unserved_kwh.tolist()) == ([[-15, 9]], [[0.5, 0]])


def test_a_heat_pump_preheats_to_the_top_of_the_band_before_a_dear_hour():
    # 24 = 20 / 2 + 5 * 2.8 and 20 = 24 / 2 + 5 * 1.6, in kW of heat.
    assert power_kw(problem([0.1, 0.3], 0, heat_pump([0, 0], cop=2.0))) == [[1.4, 0.8]]
    # Half of the stored heat is lost, so less than twice the price does not pay.
    assert power_kw(problem([0.1, 0.19], 0, heat_pump([0, 0], cop=2.0))) == [[1, 1]]


def test_the_cop_falls_with_the_outdoor_temperature():
    assert power_kw(problem([0.1], 0, heat_pump([-3], cop=3.0, cop_per_c=0.1))) == [[2.3 / 2]]


def test_a_freezing_house_gets_full_power_and_the_missing_heat_is_reported():
    plan = solve(problem([0.1, 0.1], 0, heat_pump([0, 0], power_kw=1.0, initial_c=-10.0)))
    assert plan.schedule.power_kw.tolist() == [[1, 1]]
    assert plan.schedule.end.kinds["HeatPumps"].temperature_c == approx(5)
    assert plan.shortfall_kwh == approx(2 + 1.5) == plan.schedule.unserved_kwh.sum()


def test_a_hot_house_is_not_heated_even_at_a_negative_price():
    plan = solve(problem([-1, -1], 0, heat_pump([35, 35], initial_c=30.0)))
    assert (plan.report.cost_eur, plan.shortfall_kwh) == approx((0, 0))


def test_a_daily_heater_takes_its_energy_in_the_cheapest_allowed_hours():
    assert power_kw(problem([0.3, 0.0, 0.1, 0.2], 0, daily_heater([1, 0, 1, 1]))) == [[0, 0, 2, 1]]


def test_hot_water_goes_unserved_where_power_costs_more_than_it_is_worth():
    plan = solve(problem([0.3, 0.1], 0, daily_heater([1, 1], unserved_eur_kwh=0.2)))
    assert (plan.report.cost_eur, plan.shortfall_kwh, plan.schedule.unserved_kwh.sum()) == approx((0.4, 1, 1))


def test_daily_needs_count_what_is_done_and_begin_anew_at_midnight():
    heater, pump = run(daily_heater([1] * 3), [2]).end, run(pumps([1] * 3), [1]).end
    plan = solve(from_step(problem([0, 0.2, 0.1], 0, heater, pump), 1))
    assert plan.schedule.power_kw.tolist() == [[0, 1], [0, 1]]
    assert plan.schedule.end.state_table()["value"].tolist() == [0, 0]


def test_a_pump_runs_whole_steps_even_where_half_would_fit_a_limit():
    stated = problem([0.1, 0.2, 0.3], [0.5, 0, 0], pumps([1] * 3), grid={"high_kw": 1})
    assert power_kw(stated) == [[0, 1, 1]]


def test_a_pool_of_pumps_gives_every_pump_its_hours():
    stated = problem([0.1, 0.2, 0.3, 0.4], 0, pumps([1] * 4, 6), grid={"high_kw": 4})
    on = np.array(power_kw(stated, SolverSettings(pools=1, gap=0)))
    assert on.sum(axis=0).tolist() == [4, 4, 4, 0]
    assert on.sum(axis=1).tolist() == [2] * 6


def test_an_appliance_takes_the_cheapest_unbroken_stretch():
    assert power_kw(problem([0.1, 0.9, 0.1, 0.3, 0.25], 0, appliances([1, 1, 1, 1, 0]))) == [[0, 0, 1, 1, 0]]
    short = appliances([1, 1, 1, 1, 0], duration_hours=1.25)
    assert power_kw(problem([0.1, 0.2, 0.9, 0.3, 0.25], 0, short)) == [[1, 0.25, 0, 0, 0]]


@pytest.mark.parametrize(("comfort_eur", "expected"), [(0.39, [1, 1, 0, 0]), (0.41, [0, 0, 1, 1])])
def test_an_appliance_leaves_its_preferred_time_only_for_more_than_the_comfort_weight(comfort_eur, expected):
    washer = appliances([1, 0, 1, 0], liked=[0, 0, 1, 1], comfort_eur=comfort_eur)
    assert power_kw(problem([0.1, 0.1, 0.3, 0.3], 0, washer)) == [expected]


def test_one_start_serves_all_scenarios():
    stated = problem([[0.1, 0.1, 0.5, 0.5], [0.4, 0.4, 0.1, 0.1]], 0, appliances([1, 0, 1, 0]))
    assert cost(stated) == approx(0.5)


def test_a_resolve_remembers_what_is_running_and_what_is_done():
    washer, price = appliances([1, 1, 1, 1, 0]), [0, 9, -1, -1, -1]
    assert power_kw(from_step(problem(price, 0, run(washer, [1]).end), 1)) == [[1, 0, 0, 0]]
    assert power_kw(from_step(problem(price, 0, run(washer, [1, 0]).end), 2)) == [[0, 0, 0]]


def test_a_published_start_stays_and_a_missed_one_is_made_up():
    washer = appliances([1, 1, 1, 1, 0]).committed(np.array([[0, 1, 1, 0, 0]]), 1.0)
    stated = problem([0, 9, 0.2, 0.1, 0.1], 0, washer)
    assert power_kw(stated) == [[0, 1, 1, 0, 0]]
    assert power_kw(from_step(stated, 2)) == [[0, 1, 1]]
    assert solve(from_step(stated, 4)).shortfall_kwh == 2


def test_a_cycle_begun_late_runs_on_past_midnight_before_the_next():
    washer = run(appliances([1, 1, 0]), [0, 0, 1]).end
    assert power_kw(problem([0, 0.1, 0.9], 0, washer)) == [[1, 1, 1]]


def test_a_pool_of_appliances_staggers_whole_cycles_under_a_limit():
    stated = problem([0.1, 0.1, 0.2, 0.2, 0.9], 0, appliances([1, 1, 1, 1, 0], count=5), grid={"high_kw": 3})
    on = power_kw(stated, SolverSettings(pools=1, gap=0))
    assert sorted(on) == [[0, 0, 1, 1, 0]] * 2 + [[1, 1, 0, 0, 0]] * 3


def test_pv_is_spilled_only_where_the_price_is_below_minus_the_spill_cost():
    pv = devices(CurtailablePv, power_kw=5.0)
    pv = replace(pv, available_kw=by_step([3, 3, 3]), price_eur_kwh=by_step([0.05, 0.05, 0.2]))
    plan = solve(problem([-0.04, -0.1, -0.1], -3, pv))
    assert plan.schedule.power_kw.tolist() == [[0, 3, 0]]
    assert plan.schedule.costs_eur("spill_cost_eur") == approx([0, 0.15, 0])
    assert plan.report.cost_eur == approx(0.12 + 0.15 + 0.3)


def test_load_is_shed_for_a_limit_at_the_hours_value_and_the_cheapest_goes_first():
    loads = devices(SheddableLoads, 2, power_kw=2.0, lost_load_eur_kwh=1.0)
    loads = replace(loads, available_kw=by_step([2, 2, 2], 2), price_eur_kwh=np.array([[[1, 1, 7]], [[2, 0.5, 8.0]]]))
    stated = problem([0.1] * 3, 4, loads, grid={"high_kw": 3, "shortfall_eur_kwh": 5})
    assert power_kw(stated) == [[-1, 0, 0], [0, -1, 0]]
    assert np.array(power_kw(stated, SolverSettings(pools=1))) == approx(np.array([[-1, 0, 0], [0, -1, 0]]), abs=1e-5)
    assert solve(stated).schedule.costs_eur("shedding_cost_eur") == approx([1, 0.5, 0])


def test_the_power_curve_follows_the_published_coefficients():
    cut_in, rated, speed = 3, 11, 8
    cube = ((cut_in + rated) / (2 * rated)) ** 3  # Giorsetto and Utsurogi, 1983
    a = cut_in * (cut_in + rated) - 4 * cut_in * rated * cube
    b, c = 4 * (cut_in + rated) * cube - (3 * cut_in + rated), 2 - 4 * cube
    between = 2 * (a + b * speed + c * speed**2) / (cut_in - rated) ** 2
    curve_kw = devices(WindTurbines, power_kw=2.0).curve_kw(np.array([[0, 3, speed, 11, 24.9, 25]]))
    assert curve_kw.ravel() == approx([0, 0, between, 2, 2, 0])


def test_a_turbine_is_turned_down_only_if_it_has_a_spill_cost_and_runs_free_otherwise():
    turbines = devices(WindTurbines, 2, power_kw=2.0, spill_eur_kwh=[0.05, np.nan])
    turbines = replace(turbines, price_eur_kwh=by_step([0.05] * 2, 2)).yielding(by_step([1, 1], 2))
    planned_kw = solve(problem([0.1, -0.1], 0, turbines)).schedule.power_kw
    assert planned_kw.tolist() == [[-1, 0], [-1, -1]]
    gusty = run(turbines.yielding(by_step([1.5, 1.5], 2)), turbines.setpoint_kw(planned_kw, range(2)))
    assert gusty.power_kw.tolist() == [[-1.5, 0], [-1.5, -1.5]]
    assert gusty.cost_eur.sum() == approx(0.075)
