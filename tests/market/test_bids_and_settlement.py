import datetime as dt
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from hems_tasks.clock import Day
from hems_tasks.devices.fleet import Fleet
from hems_tasks.market.bids import bid_table, cleared_kwh, curves_by_step
from hems_tasks.market.check import bid_faults, schedule_faults
from hems_tasks.market.limits import nearest_allowed_kw
from hems_tasks.market.settings import MarketSettings
from hems_tasks.market.settlement import Prices
from hems_tasks.optimize.problem import Curves, GridLimits
from tests.problems import batteries

DAY, MARKET = Day(dt.date(2024, 10, 27), "Europe/Amsterdam", 30), MarketSettings()
STEPS = 50
WIDE = np.full(STEPS, -99.0), np.full(STEPS, 99.0)


def bids(prices=(0.05, 0.15), power=(8, 4)):
    return bid_table(DAY, Curves(np.tile(prices, (STEPS, 1)), np.tile(np.array(power, float), (STEPS, 1))), MARKET)


def test_a_curve_spans_the_price_limits_and_clears_by_interpolation():
    curves = curves_by_step(bids())
    assert len(curves) == STEPS
    assert np.array(curves[0]).tolist() == [[-500, 50, 150, 4000], [4, 4, 2, 2]]
    assert cleared_kwh(curves[:3], np.array([-600, 75, 200])) == approx([4, 3.5, 2])


def test_fitted_prices_that_repeat_or_pass_a_limit_leave_a_valid_curve():
    table = bids((-0.9, 0.1, 0.1, 7.0), (9, 5, 5, 1))
    assert bid_faults(table, DAY, MARKET, GridLimits.none(STEPS), WIDE) == []


@pytest.mark.parametrize(
    ("table", "grid", "fault"),
    [
        (bids(power=(4, 8)), {}, "rises with price"),
        (bids().iloc[4:], {}, "do not cover"),
        (bids().iloc[1:], {}, "does not span"),
        (bids(power=(200, 4)), {}, "outside what the fleet can deliver"),
        (bids(), {"high_kw": np.full(STEPS, 6.0)}, "breaks a grid limit"),
        (bids(), {"ramp_kw": np.full(STEPS, 3.0)}, "breaks the ramp"),
        (bids(), {"ramp_kw": np.full(STEPS, 5.0), "previous_position_kw": 0.0}, "breaks the ramp"),
    ],
)
def test_the_check_finds_a_bad_curve(table, grid, fault):
    assert fault in bid_faults(table, DAY, MARKET, replace(GridLimits.none(STEPS), **grid), WIDE)[0]


def test_the_check_finds_a_schedule_that_drains_an_empty_battery():
    power_kw = np.full((1, STEPS), -1.0)
    assert (
        "cannot keep its scheduled power" in schedule_faults(Fleet({"b": batteries()}), DAY, power_kw, 0 * power_kw)[0]
    )


def test_a_position_without_the_optimiser_ramps_down_in_time_for_a_cap():
    grid = GridLimits(np.full(4, -np.inf), np.array([9, 9, 9, 2.0]), np.full(4, 3.0), previous_position_kw=4.0)
    assert nearest_allowed_kw(np.full(4, 20.0), grid, (np.zeros(4), np.full(4, 30.0))) == approx([7, 8, 5, 2])


def test_a_deficit_pays_the_short_price_and_a_surplus_earns_the_long_one():
    prices = Prices.with_spread(np.full(3, 100.0), 30, np.array([-20, -20, np.nan]), np.array([400, 400, np.nan]))
    day_ahead, imbalance = prices.costs_eur(np.full(3, 10.0), np.array([12, 7, 11.0]))
    assert day_ahead == approx([1, 1, 1])
    assert imbalance == approx([0.8, 0.06, 0.13])
