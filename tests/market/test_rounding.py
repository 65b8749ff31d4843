import datetime as dt
from dataclasses import replace

import numpy as np
import pytest
from pydantic import ValidationError

from hems_tasks.clock import Day
from hems_tasks.market.bids import bid_table, curves_by_step
from hems_tasks.market.check import bid_faults
from hems_tasks.market.lots import in_lots, off_lot
from hems_tasks.market.offers import offer_table
from hems_tasks.market.settings import MarketSettings
from hems_tasks.optimize.flexibility import Offer
from hems_tasks.optimize.problem import Curves, GridLimits

DAY = Day(dt.date(2024, 6, 10), "UTC", 30)
STEPS = len(DAY)
WIDE = (np.full(STEPS, -1e3), np.full(STEPS, 1e3))
FREE = GridLimits.none(STEPS)


def rounded(power_kw, grid=FREE, range_kw=WIDE, price=None, **settings):
    market = MarketSettings(**settings)
    power_kw = np.broadcast_to(np.array(power_kw, float), (STEPS, np.shape(power_kw)[-1]))
    price = np.broadcast_to(np.linspace(0.05, 0.15, power_kw.shape[1]) if price is None else price, power_kw.shape)
    bids = in_lots(bid_table(DAY, Curves(price, power_kw), market), market.lot_kw, 0.5, grid, range_kw)
    assert bid_faults(bids, DAY, market, grid, range_kw) == []
    return bids


def kw(bids):
    return [(quantity * 2).tolist() for _, quantity in curves_by_step(bids)]


def test_quantities_go_to_the_nearest_lot_unless_that_breaks_a_cap():
    assert kw(rounded([18, 11, -3], lot_kw=5))[0] == [20, 20, 10, -5, -5]
    capped = replace(FREE, high_kw=np.full(STEPS, 18.0), low_kw=np.full(STEPS, -3.0))
    assert kw(rounded([18, 11, -3], capped, lot_kw=5))[0] == [15, 15, 10, 0, 0]


def test_a_small_fleet_rounds_to_nothing_in_an_exchanges_lots():
    reach = (np.full(STEPS, 5.0), np.full(STEPS, 40.0))
    assert kw(rounded([30, 10], range_kw=reach, lot_kw=100))[0] == [0] * 4


def test_a_required_power_between_two_lots_is_kept_and_marked():
    at = np.arange(STEPS) == 3
    grid = replace(FREE, low_kw=np.where(at, 12.0, -np.inf), high_kw=np.where(at, 12.0, np.inf))
    bids = rounded([12], grid, lot_kw=5)
    assert kw(bids)[2:5] == [[10, 10], [12, 12], [10, 10]]
    assert off_lot(bids, 5, 0.5).tolist() == [DAY.times[3]]


def test_a_request_beyond_the_fleets_reach_is_not_rounded_further_beyond_it():
    grid = replace(FREE, low_kw=np.full(STEPS, 500.0), high_kw=np.full(STEPS, 500.0), connection_kw=(-np.inf, np.inf))
    assert kw(rounded([18], grid, (np.full(STEPS, -5.0), np.full(STEPS, 18.0)), lot_kw=5))[0] == [15, 15]


def test_too_many_points_lose_the_corner_that_matters_least():
    assert kw(rounded([9, 8, 7, 0], max_curve_points=5))[0] == pytest.approx([9, 9, 7, 0, 0], abs=1e-3)
    assert kw(rounded([9, 8, 0], max_curve_points=3))[0] == [8, 8]


def test_price_limits_must_lie_on_ticks():
    with pytest.raises(ValidationError, match="min_price_eur_mwh must be a multiple"):
        MarketSettings(price_tick_eur_mwh=3)


@pytest.mark.parametrize("seed", range(30))
def test_rounding_keeps_order_caps_and_ramps_that_were_tight(seed):
    rng = np.random.default_rng(seed)
    power_kw = rng.normal(0, 3, STEPS).cumsum()[:, None] - rng.exponential(2, (STEPS, 6)).cumsum(axis=1) * rng.integers(
        0, 2, (STEPS, 1)
    )
    most, least, before = power_kw[:, 0], power_kw[:, -1], power_kw[0, 0] + rng.normal()
    steepest = np.maximum(most - np.r_[before, least[:-1]], np.r_[before, most[:-1]] - least)
    slack = rng.choice([0, 0.5, 10, np.inf], (3, STEPS), p=[0.1, 0.1, 0.3, 0.5])
    grid = GridLimits(least - slack[0], most + slack[1], steepest + slack[2], previous_position_kw=before)
    lot, tick, points = rng.choice([0.1, 1, 3]), rng.choice([0.01, 0.5, 25]), rng.integers(2, 9)
    price = np.sort(rng.normal(0.1, 0.3, (STEPS, 6)), axis=1)
    bids = rounded(power_kw, grid, price=price, lot_kw=lot, price_tick_eur_mwh=tick, max_curve_points=points)
    top, bottom = np.array([(curve[0], curve[-1]) for curve in kw(bids)]).T
    assert all((np.diff(curve) <= 0).all() and len(curve) <= points for curve in kw(bids))
    assert (top <= grid.high_kw + 1e-6).all() and (bottom >= grid.low_kw - 1e-6).all()
    assert (np.maximum(top - np.r_[before, bottom[:-1]], np.r_[before, top[:-1]] - bottom) <= grid.ramp_kw + 1e-6).all()
    assert bids["price_eur_mwh"].to_numpy() / tick == pytest.approx((bids["price_eur_mwh"] / tick).round(), abs=1e-6)
    roomy = rounded(power_kw, GridLimits(least - 3, most + 3, steepest + 6, previous_position_kw=before), lot_kw=lot)
    assert off_lot(roomy, lot, 0.5).empty


def test_a_ramp_below_one_lot_leaves_a_level_bid():
    grid = replace(FREE, ramp_kw=np.full(STEPS, 1.0), previous_position_kw=0.0)
    assert kw(rounded(np.arange(STEPS)[:, None] * 0.9, grid, lot_kw=5)) == [[0, 0]] * STEPS


def test_an_offer_is_rounded_down_in_power_and_up_in_price():
    offer = Offer(2, "down", 7.0, np.array([0.5, 2.5, 4.9, 9.0]), np.array([0.0, 0.1, 0.34, 30.0]))
    table = offer_table(DAY, [offer], MarketSettings(lot_kw=2, price_tick_eur_mwh=10))
    # 2 kW cost 0.075 and 4 kW 0.25; the price of 8 kW is above the exchange's limit.
    assert table[["power_kw", "price_eur_mwh", "payment_eur"]].to_numpy().tolist() == [
        [0, 0, 0],
        [2, 80, 0.08],
        [4, 130, 0.26],
    ]
