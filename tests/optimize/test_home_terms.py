import itertools

import numpy as np
import pandas as pd
import pytest

from hems_tasks.devices.surroundings import HomeLoads
from hems_tasks.optimize.problem import HomeTerms
from tests.problems import batteries, problem, solve


def at_homes(price, home_kw, fleet, buy=0.0, sell=0.0, **peak):
    home_kw = np.array(home_kw, float)
    homes, steps = home_kw.shape
    loads = HomeLoads(pd.Index([f"h{i}" for i in range(homes)]), home_kw.clip(min=0), (-home_kw).clip(min=0))
    terms = HomeTerms(loads, np.full((1, steps), buy), np.full((1, steps), sell), *np.full((2, homes), np.inf), **peak)
    return solve(problem(price, home_kw.sum(axis=0), fleet, homes=terms))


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
