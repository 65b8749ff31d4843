from dataclasses import replace

import numpy as np
from pytest import approx

from hems_tasks.market.guards import guarded
from hems_tasks.optimize.problem import Curves, GridLimits

# The homes use 2 kW. The first step charges with 8 kW, and the second discharges with 6.
CURVES = Curves(np.array([[0.04, 0.06], [0.09, 0.1]]), np.array([[10.0, 10], [-4, -4]]))
WIDE = np.full(2, -99.0), np.full(2, 99.0)


def power_at(price, grid):
    curves = guarded(CURVES, np.full(2, 2.0), (0.0, 0.1), grid, WIDE)
    return [np.interp(price, *curve) for curve in zip(curves.price_eur_kwh, curves.power_kw, strict=True)]


def test_a_spike_stops_the_charging_and_a_crash_the_discharging():
    found = [power_at(price, GridLimits.none(2)) for price in (-0.2, -0.1, 0.2, 0.25, 4)]
    assert np.array(found) == approx(np.array([[10, 2], [10, -4], [10, -4], [6, -4], [2, -4]]))


def test_the_guards_keep_a_ramp_from_the_day_before_and_a_required_power():
    grid = GridLimits(np.full(2, -np.inf), np.array([np.inf, -1]), np.full(2, 14.0), previous_position_kw=20.0)
    assert power_at(4, grid)[0] == approx(8)
    assert power_at(-1, replace(grid, previous_position_kw=None))[1] == approx(-1)
