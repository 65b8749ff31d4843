"""The dynamic programme of each home, against the exact Pyomo model of the same day."""

import numpy as np
import pandas as pd
import pytest

from hems_tasks.optimize._by_home.outlook import HomeOutlook
from hems_tasks.optimize._by_home.resolve import resolve_by_home
from tests.problems import EXACT, batteries, problem, solve, tanks

pytestmark = pytest.mark.slow  # the first use compiles the kernel


def by_home(stated, net_kw):
    steps = len(net_kw)
    outlook = HomeOutlook(
        pd.Index(["h0"]),
        np.tile(net_kw, 2)[None],
        np.zeros((1, 1, 7)),
        np.zeros(2 * steps, int),
        np.ones(2 * steps),
        False,
    )
    return resolve_by_home(stated, outlook, EXACT, steps).schedule


def test_a_battery_buys_cheap_and_sells_dear():
    stated = problem([0.1, 0.1, 0.5, 0.5], 0.0, batteries(), spread=0)
    assert by_home(stated, np.zeros(4)).power_kw[0] == pytest.approx([1, 1, -1, -1], abs=1e-4)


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
