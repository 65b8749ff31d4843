"""Finding charging sessions in a grid meter's readings. Steps are hours, so a kW is a kWh."""

import numpy as np
import pandas as pd
import pytest

from hems_tasks.layout import Panel
from hems_tasks.stages._1_inputs.charging import charging_kw

NAN = np.nan


def found(used_kw, *cars, measured_steps=()):
    """All cars are in one home. Each is a list of sessions: first step, the step it leaves in, and kWh."""
    plugged, arrival_kw = np.zeros((2, len(cars), len(used_kw)))
    for car, sessions in enumerate(cars):
        for first, last, energy_kwh in sessions:
            plugged[car, first:last], arrival_kw[car, first] = 1, energy_kwh
    is_measured = np.zeros(plugged.shape, bool)
    is_measured[:, list(measured_steps)] = True
    times = pd.date_range("2024-06-10", periods=len(used_kw), freq="h", tz="UTC")
    panel = Panel(times, pd.Index(list("abc"[: len(cars)])), {"plugged": plugged, "arrival_kw": arrival_kw})
    return pytest.approx(charging_kw(panel, is_measured, np.zeros(len(cars), int), np.array([used_kw]))[0], abs=1e-6)


def test_a_car_that_waits_for_the_night_is_found_there_and_a_peak_outside_its_session_stays():
    assert found([9, 0.5, 0.5, 4.5, 4.5, 0.5, 9], [(1, 5, 8)]) == [0, 0, 0, 4, 4, 0, 0]


def test_charging_in_the_step_of_leaving_counts():
    assert found([0.5, 4.5, 2.5, 0.5], [(1, 2, 6)]) == [0, 4, 2, 0]


def test_two_cars_of_one_home_are_both_found():
    assert found([1, 8, 8, 1, 4, 1], [(1, 3, 14)], [(0, 5, 3)]) == [0, 7, 7, 0, 3, 0]


def test_no_more_is_taken_than_the_home_drew():
    assert found([1, 2, -3, 1], [(1, 2, 10)]) == [0, 2, 0, 0]


def test_a_session_with_telemetry_is_left_alone_and_the_one_before_is_not():
    assert found([5, 1, 1, 5, 1], [(0, 1, 4), (3, 4, 4)], measured_steps=[4]) == [4, 0, 0, 0, 0]


@pytest.mark.parametrize(("last_kw", "car_kw"), [(1.5, 0), (4.5, 4)])
def test_in_a_session_that_is_not_over_only_what_stands_out_is_the_car(last_kw, car_kw):
    assert found([0.5, 0.5, 0.5, 0.5, last_kw, NAN, NAN], [(3, 6, 20)]) == [0, 0, 0, 0, car_kw, 0, 0]


def test_a_car_that_stays_for_days_took_its_energy_early():
    assert found([4.0, *[1.0] * 47, 9.0], [(0, 48, 3)]) == [3, *[0] * 48]
