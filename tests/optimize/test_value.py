from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from hems_tasks.devices.appliance import Appliances
from hems_tasks.devices.surroundings import HomeLoads
from hems_tasks.optimize.problem import HomeTerms
from hems_tasks.optimize.value import value_of_information
from hems_tasks.report.database import Scope
from tests.community import DAY, write_community
from tests.problems import EXACT, batteries, devices, problem, tanks


def test_a_newsvendors_three_solutions_are_those_worked_on_paper():
    # Loads of 1, 2 and 9 kW: knowing them costs 0.4; the median bid misses by 8/3 on average, the mean by 10/3.
    found = value_of_information(problem([[0.1]] * 3, [[1], [2], [9]], spread=0.03), EXACT)
    assert found.wait_and_see_eur == pytest.approx(0.4)
    assert found.evpi_eur == pytest.approx(0.03 * 8 / 3)
    assert found.vss_eur == pytest.approx(0.03 * 2 / 3)


def test_without_recourse_the_mean_days_schedule_is_what_the_scenarios_meet():
    # The battery gains 0.2 in one scenario and loses 0.4 in the other, so the mean day leaves it idle.
    stated = problem([[0.1, 0.3], [0.5, 0.1]], 0.0, batteries(), recourse=False)
    found = value_of_information(stated, EXACT)
    assert (found.wait_and_see_eur, found.recourse_eur, found.expected_value_eur) == pytest.approx((-0.1, 0, 0))


def test_an_appliance_starts_where_the_mean_day_wants_it_in_the_expected_value_solution():
    # The mean day has 1 kW of sun in the first step and runs the washer there, so a cloudy day pays the import fee.
    washer = devices(Appliances, power_kw=1.0, duration_hours=1.0).preferring(np.ones((1, 2)), np.ones((1, 2), bool), 1)
    loads = HomeLoads(pd.Index(["h0"]), np.zeros((1, 2)), np.array([[1, 0.8]]))
    homes = HomeTerms(loads, np.full((2, 2), 0.1), np.zeros((2, 2)), np.full(1, np.inf), np.full(1, np.inf))
    stated = problem(np.zeros((2, 2)), [[-2, -0.8], [0, -0.8]], washer, spread=0, homes=homes)
    found = value_of_information(stated, EXACT)
    costs_eur = found.wait_and_see_eur, found.recourse_eur, found.expected_value_eur
    assert costs_eur == pytest.approx((0.01, 0.02, 0.05), abs=1e-4)


def test_one_scenario_leaves_nothing_to_learn():
    found = value_of_information(problem([0.1, 0.3], [1, 2], batteries()), EXACT)
    assert (found.evpi_eur, found.vss_eur) == pytest.approx((0, 0), abs=1e-9)


@pytest.mark.parametrize("pv_kw", [0, 1, 3, 10])
def test_knowing_beats_hedging_and_hedging_beats_the_mean_at_any_pv_size(pv_kw):
    rng, sun = np.random.default_rng(3), np.sin(np.linspace(0, np.pi, 8))
    net_kw = rng.gamma(3, 0.4, (6, 8)) - pv_kw * rng.uniform(0, 1, (6, 1)) * sun
    stated = problem(rng.normal(0.12, 0.04, (6, 8)), net_kw, batteries(charge_efficiency=0.9), tanks([0.4] * 8))
    found = value_of_information(replace(stated, curve_points=2, risk_weight=0.5), EXACT)
    assert found.wait_and_see_eur < found.recourse_eur < found.expected_value_eur


@pytest.mark.parametrize("setting", ["planning.method=deterministic", "tariff.import_fee_eur_kwh=0.1"])
@pytest.mark.slow
def test_switched_on_the_values_are_archived_beside_any_bid(tmp_path, setting):
    run, alerts = write_community(tmp_path).plan(DAY, "planning.value_of_information=true", setting)
    assert not run.manifest("publish")["fallback"], alerts
    [found] = Scope(run.archive.store).query("FROM information_value").itertuples()
    assert found.wait_and_see_eur < found.recourse_eur < found.expected_value_eur
