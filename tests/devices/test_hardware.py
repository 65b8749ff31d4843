"""The optional columns for real hardware. Optima are worked out by hand."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from hems_tasks.devices._homes import SetPoints, Simulator
from hems_tasks.devices.appliance import Appliances
from hems_tasks.devices.battery import Batteries
from hems_tasks.devices.fleet import Fleet
from hems_tasks.devices.pool_pump import PoolPumps
from hems_tasks.errors import HemsError
from hems_tasks.optimize.settings import SolverSettings
from tests.devices.kinds import by_step, car, day, heat_pump, outlook, pumps, run
from tests.problems import batteries, devices, problem, solve, tanks

HOME = pd.Index(["h0"])


def planned_kw(price, *kinds, **more):
    plan = solve(problem(price, 0.0, *kinds, **more))
    assert not plan.faults
    return plan.schedule.power_kw[0]


def runs(power_kw):
    """The length of each stretch with power."""
    edges = np.diff(np.r_[0, np.asarray(power_kw) > 1e-6, 0].astype(int))
    return (np.flatnonzero(edges < 0) - np.flatnonzero(edges > 0)).tolist()


def in_home(battery, net_kw, pv_kw=0.0):
    return replace(battery, net_kw=by_step(net_kw), pv_kw=by_step(np.broadcast_to(pv_kw, len(net_kw))))


def simulated_kw(kinds, setpoint_kw, net_kw, limits_kw=None):
    fleet, setpoint_kw = Fleet({type(kind).__name__: kind for kind in kinds}), np.atleast_2d(setpoint_kw) * 1.0
    simulator = Simulator(fleet, HOME, 1.0, None if limits_kw is None else np.array(limits_kw, float)[:, None])
    setpoints = SetPoints(setpoint_kw, setpoint_kw, setpoint_kw)
    return simulator.run(fleet, setpoints, np.array([net_kw], float), range(len(net_kw))).power_kw


def test_a_battery_charges_and_discharges_at_limits_of_their_own():
    battery = batteries(capacity_kwh=10.0, power_kw=3.0, discharge_power_kw=1.0)
    assert planned_kw([0.1, 0.4, 0.5, 0.6], battery) == approx([3, -1, -1, -1])
    assert run(battery, [9, -9]).power_kw[0] == approx([3, -1])


def test_a_limit_for_one_direction_may_be_the_larger_one():
    battery = batteries(capacity_kwh=10.0, power_kw=2.0, discharge_power_kw=4.0)
    assert planned_kw([0.1, 0.2, 0.5], battery) == approx([2, 2, -4])


def test_a_hybrid_inverter_leaves_the_battery_what_the_pv_does_not_use():
    full = batteries(capacity_kwh=9.0, initial_kwh=9.0, power_kw=5.0, inverter_kw=5.0)
    battery = in_home(full, [0, 0, 0], pv_kw=[4, 5, 1])
    assert planned_kw([0.3, 0.5, 0.2], battery) == approx([-1, 0, -4])
    assert run(battery, [-5, -5, -5]).power_kw[0] == approx([-1, 0, -4])


def test_a_battery_without_grid_charging_takes_only_the_surplus():
    battery = in_home(batteries(capacity_kwh=9.0, power_kw=3.0, grid_charging="no"), [1, -2, 1])
    assert planned_kw([0.01, 0.1, 0.5], battery) == approx([0, 2, -2])
    assert simulated_kw([battery], [3, 3, -3], [1, -0.5, 0])[0] == approx([0, 0.5, -0.5])


def test_a_battery_without_export_covers_only_its_home():
    battery = in_home(batteries(capacity_kwh=9.0, initial_kwh=9.0, power_kw=3.0, grid_export=0), [1, -2, 5])
    assert planned_kw([0.3, 0.5, 0.2], battery) == approx([-1, 0, -3])
    assert simulated_kw([battery], [-3, -3, 2], [2.5, -1, -1])[0] == approx([-2.5, 0, 2])


def test_the_surplus_that_a_tank_takes_is_not_there_for_the_battery():
    battery = batteries(power_kw=3.0, grid_charging="no")
    assert simulated_kw([battery, tanks([0])], [[3], [2]], [-2.5])[:, 0] == approx([0.5, 2])


def test_standby_drains_a_battery_and_the_plan_keeps_its_reserve_against_it():
    battery = batteries(capacity_kwh=5.0, initial_kwh=1.15, min_kwh=1.0, standby_kw=0.1, wear_eur_per_kwh=0.2)
    assert run(battery, [0, 0, 0]).stored_kwh[0] == approx([1.05, 0.95, 0.85])
    assert planned_kw([0.3, 0.2, 0.1], battery) == approx([0, 0.05, 0.1])
    assert run(batteries(capacity_kwh=5.0, initial_kwh=0.15, standby_kw=0.1), [0, 0]).stored_kwh[0] == approx([0.05, 0])


@pytest.mark.parametrize(
    ("text", "value"), [("no", 0), ("Yes", 1), ("FALSE", 0), ("0", 0), ("1,0", 1), ("", 1), (0.0, 0)]
)
def test_a_flag_reads_as_people_write_it(text, value):
    assert batteries(grid_charging=text).grid_charging.tolist() == [value]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: batteries(grid_export="perhaps"), "grid_export 'perhaps' is neither yes nor no"),
        (lambda: batteries(standby_kw=15.0), "standby_kw 15 would empty it within a day; give kW, not W"),
        (lambda: car(4, range(3, 4), min_power_kw=6.0), "min_power_kw 6 is above power_kw"),
        (lambda: pumps([1], allowed_hours="8-9", min_run_minutes=90.0), "does not fit within allowed_hours"),
    ],
)
def test_impossible_hardware_is_refused(make, message):
    with pytest.raises(HemsError, match=message):
        make()


def test_a_column_that_only_resembles_a_new_one_does_not_stop_an_old_table():
    assert len(batteries(inverter="make A", standby_w=5)) == 1


def test_a_program_may_still_build_batteries_without_the_new_columns():
    known = "device_id home_id members capacity_kwh power_kw charge_efficiency discharge_efficiency min_kwh initial_kwh"
    names = [*known.split(), "wear_eur_per_kwh", "ramp_kwh_per_h", "stored_kwh"]
    battery = Batteries(**{name: getattr(batteries(), name) for name in names})
    assert planned_kw([0.1, 0.5], battery) == approx([1, -1])


def test_a_charger_stays_off_below_its_least_power_but_may_fill_the_car():
    charger = car(4, range(9, 9), capacity_kwh=4.5, min_power_kw=1.5)
    assert run(charger, [1.4, 2, 2, 1.5]).power_kw[0] == approx([0, 2, 2, 0.5])
    assert charger.setpoint_kw(np.array([[0, 0.5, 2]]), range(3))[0] == approx([0, 1.5, 2])


def test_a_plan_gives_a_charger_nothing_or_its_least_power_and_the_car_is_ready():
    """It needs 2.5 kWh. Without the rule it would take 2 and then 0.5."""
    charger = car(4, range(3, 4), departure_kwh=2.5, min_power_kw=1.5)
    plan = solve(problem([0.1, 0.3, 0.2, 0.1], 0.0, charger))
    assert plan.schedule.power_kw[0] == approx([2, 0, 1.5, 0])
    assert plan.curves.power_kw[:, 0] == approx([2, 0, 1.5, 0])


def test_a_pump_runs_in_the_cheapest_stretch_that_is_long_enough():
    price = [0.1, 0.9, 0.1, 0.9, 0.2, 0.2, 0.9]
    assert planned_kw(price, pumps(np.ones(7))) == approx([1, 0, 1, 0, 0, 0, 0])
    assert planned_kw(price, pumps(np.ones(7), min_run_minutes=120.0)) == approx([0, 0, 0, 0, 1, 1, 0])


def test_a_pump_skips_a_window_that_is_too_short_for_it():
    pump = pumps([0, 1, 0, 1, 1, 0], min_run_minutes=120.0)
    assert planned_kw([0.1, 0.01, 0.1, 0.5, 0.5, 0.1], pump) == approx([0, 0, 0, 1, 1, 0])


def test_a_re_solve_lets_a_pump_finish_its_run_whatever_the_price():
    running = run(pumps(np.ones(6), daily_hours=3.0, min_run_minutes=180.0), [1]).end
    stated = problem([0.1, 0.9, 0.9, 0.1, 0.1, 0.1], 0.0, running, position_kw=np.zeros(6))
    plan = solve(replace(stated, horizon=replace(stated.horizon, steps=range(1, 6))))
    assert plan.schedule.power_kw[0] == approx([1, 1, 0, 0, 0])


def test_a_pumps_run_may_pass_midnight():
    pump = devices(PoolPumps, power_kw=1.0, daily_hours=2.0, allowed_hours="23:00-01:00", min_run_minutes=120.0)
    pump = pump.foresee(outlook(day()))
    first = solve(problem(np.full(24, 0.1), 0.0, pump)).schedule
    second = solve(problem(np.full(24, 0.1), 0.0, *first.end)).schedule
    assert np.flatnonzero(np.r_[first.power_kw[0], second.power_kw[0]]).tolist() == [23, 24, 47]


def test_an_appliance_may_pass_midnight_if_its_window_asks_for_that():
    washer = devices(Appliances, power_kw=1.0, duration_hours=3.0, allowed_hours="22:00-02:00", comfort_eur=0.0)
    washer = washer.foresee(outlook(day()))
    first = solve(problem(np.full(24, 0.1), 0.0, washer, horizon={"leftover_eur_kwh": 0.3})).schedule
    second = solve(problem(np.full(24, 0.1), 0.0, *first.end, horizon={"leftover_eur_kwh": 0.01})).schedule
    assert np.flatnonzero(np.r_[first.power_kw[0], second.power_kw[0]]).tolist() == [22, 23, 24, 47]
    assert np.flatnonzero(washer.committed(second.power_kw, 1.0).promised[0, 0]).tolist() == [23]
    assert first.unserved_kwh.sum() == second.unserved_kwh.sum() == 0


def test_a_tank_is_full_on_the_day_that_it_is_due_and_not_before():
    tank, fullest_kwh = tanks(np.isin(np.arange(24), (7, 19)) * 2.0, full_every_days=2.0), []
    for _ in range(4):
        schedule = solve(problem(np.full(24, 0.1), 0.0, tank)).schedule
        (tank,) = schedule.end
        fullest_kwh.append(schedule.stored_kwh[0, 13])
    assert [kwh > 0.98 * 4 for kwh in fullest_kwh] == [False, True, False, True]


def test_a_tank_that_missed_its_full_heating_gets_it_as_soon_as_it_can():
    missed = run(tanks(np.zeros(24), full_every_days=1.0), np.zeros(16)).end
    stated = problem(np.linspace(0.5, 0.1, 24), 0.0, missed, position_kw=np.zeros(24))
    plan = solve(replace(stated, horizon=replace(stated.horizon, steps=range(16, 24))))
    assert plan.schedule.power_kw[0, 0] == approx(2)


def test_load_management_turns_the_battery_down_before_the_car_and_a_pump_off():
    kinds = [
        batteries(capacity_kwh=20.0),
        car(4, range(9, 9), capacity_kwh=20.0, min_power_kw=1.0),
        pumps(np.ones(4), daily_hours=4.0),
    ]
    found_kw = simulated_kw(kinds, [[1] * 4, [2] * 4, [1] * 4], [0.5, 1.5, 2.5, 3.4], limits_kw=[4, 4])
    assert approx(np.array([[0.5, 2, 1], [0, 1.5, 1], [0, 0, 1], [0, 0, 0]])) == found_kw.T


def test_load_management_stops_a_battery_from_adding_to_an_export():
    battery = batteries(capacity_kwh=9.0, initial_kwh=9.0, power_kw=3.0)
    assert simulated_kw([battery], [-3, -3, -3], [0, -3, -6], limits_kw=[9, 4])[0] == approx([-3, -1, 0])


@pytest.mark.parametrize("seed", range(2))
def test_every_member_of_a_pooled_fleet_keeps_its_own_rules(seed):
    rng, count, steps = np.random.default_rng(seed), 12, 24
    price, net_kw = rng.uniform(0.02, 0.4, steps), rng.normal(0, 2, (count, 1, steps))
    in_kw, out_kw = rng.uniform(1, 4, (2, count))
    flags = {name: rng.integers(0, 2, count) for name in ("grid_charging", "grid_export")}
    stores = batteries(count, capacity_kwh=8.0, power_kw=4.0, charge_power_kw=in_kw, discharge_power_kw=out_kw, **flags)
    stores = replace(stores, net_kw=net_kw, pv_kw=np.zeros_like(net_kw))
    least_steps = rng.integers(2, 5, count)
    pool = pumps(np.ones(steps), count, daily_hours=8.0, min_run_minutes=60.0 * least_steps)
    house = heat_pump(np.zeros(steps), capacitance_kwh_per_c=6.0, min_power_kw=3.0, min_run_minutes=180.0)
    plan = solve(problem(price, 0.0, stores, pool, house), SolverSettings(pools=2))
    battery_kw, pump_kw, (house_kw,) = np.split(plan.schedule.power_kw, [count, 2 * count])
    assert not plan.faults
    assert np.abs(battery_kw).sum() > 50
    assert (battery_kw <= np.where(flags["grid_charging"], in_kw, (-net_kw[:, 0].T).clip(0, in_kw)).T + 1e-6).all()
    assert (-battery_kw <= np.where(flags["grid_export"], out_kw, net_kw[:, 0].T.clip(0, out_kw)).T + 1e-6).all()
    for kw, least in zip([*pump_kw, house_kw], [*least_steps, 3], strict=True):
        assert min(runs(np.r_[kw, np.full(least, kw[-1])])) >= least
    assert (pump_kw.sum(axis=1) >= 8).all()
    assert house_kw[house_kw > 0].min() >= 3 - 1e-6
    assert plan.schedule.unserved_kwh.sum() == approx(0, abs=1e-6)
