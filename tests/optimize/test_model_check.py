"""A bid is checked against the simulator, so that a wrong equation in a device's block cannot reach the market."""

from dataclasses import replace

import numpy as np
import pytest

from hems_tasks.devices.battery import Batteries
from hems_tasks.devices.car import Cars
from hems_tasks.devices.fleet import Fleet
from hems_tasks.devices.heat_pump import HeatPumps
from hems_tasks.devices.tank import Tanks
from hems_tasks.optimize.plan import solve_pooled
from hems_tasks.optimize.settings import SolverSettings
from tests.community import DAY, write_community
from tests.devices.test_random_homes import random_problem
from tests.problems import batteries, problem, solve, tanks

SINGLY, POOLED = SolverSettings(pools=0), SolverSettings(pools=1)


def misstate(monkeypatch, kind, column, factor):
    """The block takes a column for larger or smaller than it is. The simulator does not."""
    block = kind.block

    def wrong(self, b, horizon):
        return block(replace(self, **{column: (factor * np.array(getattr(self, column))).tolist()}), b, horizon)

    monkeypatch.setattr(kind, "block", wrong)


@pytest.mark.parametrize("settings", [SINGLY, POOLED], ids=["singly", "pooled"])
@pytest.mark.parametrize(
    ("kind", "column", "factor", "name"),
    [
        (Batteries, "capacity_kwh", 5, "batteries"),
        (Batteries, "charge_efficiency", 1.25, "batteries"),
        (Batteries, "power_kw", 1.5, "batteries"),
        (Tanks, "draw_kw", 0.5, "water_heaters"),
        (Cars, "charge_limit_kw", 2, "cars"),
        (HeatPumps, "gain_hours", 2, "heat_pumps"),
    ],
)
def test_a_wrong_block_is_named(monkeypatch, settings, kind, column, factor, name):
    stated, _ = random_problem(0, 3, scenarios=2)
    draw_kw = np.tile(np.arange(len(stated.horizon.steps)) % 6 == 5, (3, 1))
    kinds = stated.fleet.kinds | {"water_heaters": tanks(3 * draw_kw)}
    stated = replace(stated, fleet=Fleet({name: kinds[name]}))
    assert solve(stated, settings).faults == ()
    misstate(monkeypatch, kind, column, factor)
    (fault,) = solve(stated, settings).faults
    assert f"the model of {name} disagrees with the simulator" in fault


def test_the_fault_says_by_how_much(monkeypatch):
    """The block buys 4 kWh and sells them. The battery holds 1, and so misses 3 kWh each way."""
    misstate(monkeypatch, Batteries, "capacity_kwh", 5)
    (fault,) = solve(problem([0.01, 0.5], 0, batteries(capacity_kwh=1.0, power_kw=4.0))).faults
    assert fault.endswith("would miss 6.0 of 8.0 planned kWh")


def test_a_pool_of_equal_devices_is_checked_too(monkeypatch):
    misstate(monkeypatch, Batteries, "capacity_kwh", 5)
    assert solve(problem([0.01, 0.5], 0, batteries(20, capacity_kwh=1.0, power_kw=4.0)), POOLED).faults


@pytest.mark.parametrize("seed", [2, 3])
@pytest.mark.parametrize("recourse", [True, False])
def test_the_blocks_of_all_kinds_pass(seed, recourse):
    stated, _ = random_problem(seed, 2, scenarios=2)
    assert solve(replace(stated, recourse=recourse), SINGLY if recourse else POOLED).faults == ()


@pytest.mark.parametrize("seed", [0, 2, 26])
def test_cars_that_a_costly_grid_limit_leaves_short_are_no_fault_of_the_model(seed):
    stated, _ = random_problem(seed, 3, scenarios=3)
    grid = replace(stated.grid, high_kw=np.full_like(stated.grid.high_kw, 2.0), shortfall_eur_kwh=50)
    plan = solve(replace(stated, fleet=Fleet({"cars": stated.fleet.kinds["cars"]}), grid=grid), SINGLY)
    assert plan.shortfall_kwh > 0 and plan.faults == ()


def test_a_kind_trades_energy_if_and_only_if_its_block_says_what_it_holds():
    stated, _ = random_problem(0, 1)
    (flows,) = solve_pooled(stated, SINGLY)[0].model.flows
    says = {name: not isinstance(blocks[0].held_kwh, float) for name, blocks in flows.items()}
    assert says == {name: devices.trades_energy for name, devices in stated.fleet.kinds.items()}


def test_a_bid_from_a_wrong_model_falls_back_to_one_that_agrees_with_its_schedule(tmp_path, monkeypatch):
    misstate(monkeypatch, Batteries, "capacity_kwh", 5)
    run, alerts = write_community(tmp_path).plan(DAY)
    assert "fallback: the stochastic plan failed: the model of batteries disagrees with the simulator" in alerts
    assert (run.manifest("solve")["method"], run.manifest("publish")["fallback"]) == ("uncontrolled", True)
    plan, bid_kwh = run.table("solve", "plan"), run.table("solve", "bids").groupby("time")["quantity_kwh"].mean()
    assert bid_kwh.tolist() == pytest.approx((plan["net_load_kw"] + plan["devices_kw"]).tolist(), abs=1e-3)
