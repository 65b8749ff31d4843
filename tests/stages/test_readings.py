import numpy as np
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from hems_tasks.stages._1_inputs.readings import home_readings
from tests.tables import LATER, inputs_in, put, span, table

START = "2024-06-10"


@pytest.fixture
def inputs(tmp_path):
    return inputs_in(tmp_path)


def load_and_pv(inputs, devices=None, count=2, start=START):
    panel = home_readings(inputs.view(LATER), span(start, count), devices or {})
    return panel.of("load_kw", ["a"])[0], panel.of("pv_kw", ["a"])[0]


@pytest.mark.parametrize(
    ("given", "load", "pv"),
    [
        ({"load_kw": [1, 2], "pv_kw": [-0.01, 3]}, [1, 2], [-0.01, 3]),
        ({"load_kw": [1, 2]}, [1, 2], [0, 0]),
        ({"load_kw": [1, 2], "pv_kw": [3, nan]}, [1, 2], [3, nan]),
        ({"import_kw": [2, 1], "export_kw": [0.5, 4]}, [1.5, 0], [0, 3]),
        ({"import_kw": [2, 1]}, [2, 1], [0, 0]),
        ({"import_kw": [2, 1], "export_kw": [0, nan]}, [2, nan], [0, nan]),
        ({"import_kw": [2, 0], "export_kw": [0, 3], "pv_kw": [1, 4]}, [3, 1], [1, 4]),
        ({"load_kw": [5, nan], "import_kw": [2, 1]}, [5, 1], [0, 0]),
    ],
    ids=["plain", "no PV", "PV gap", "grid", "import only", "export gap", "grid and inverter", "load first"],
)
def test_each_way_of_metering_gives_load_and_pv(inputs, given, load, pv):
    neighbour = table(START, home_id="b", load_kw=[9, 9], pv_kw=9, import_kw=9, export_kw=9)
    put(inputs, "meters", table(START, home_id="a", **given))
    assert_array_equal(load_and_pv(inputs), [load, pv])
    put(inputs, "meters", neighbour)
    assert_array_equal(load_and_pv(inputs), [load, pv])


def test_measured_devices_are_taken_out_of_their_own_homes_grid_meter(inputs):
    put(inputs, "meters", table(START, home_id="a", import_kw=[6, 0], export_kw=[0, 1]))
    put(inputs, "meters", table(START, home_id="b", load_kw=[7, 7]))
    powers = {"battery": [3, -2], "tank": [2, 0], "other": [50, 50], "stray": [50, 50]}
    put(inputs, "telemetry", *(table(START, device_id=name, power_kw=kw) for name, kw in powers.items()))
    devices = {"battery": "a", "tank": "a", "simulated": "a", "other": "b", "stray": "nobody"}
    assert_array_equal(load_and_pv(inputs, devices), [[1, 1], [0, 0]])
    assert_array_equal(home_readings(inputs.view(LATER), span(START, 2), devices).of("load_kw", ["b"]), [[7, 7]])


def test_a_gap_in_telemetry_is_a_gap_in_load_but_the_time_before_the_device_is_not(inputs):
    put(inputs, "meters", table(START, home_id="a", import_kw=[4, 4, 4]))
    put(inputs, "telemetry", table(START, device_id="battery", power_kw=[nan, 3, nan]))
    assert_array_equal(load_and_pv(inputs, {"battery": "a"}, 3)[0], [4, 1, nan])


@pytest.mark.parametrize(("day", "pv"), [("2024-06-11", nan), ("2024-06-18", 0)])
def test_pv_that_has_not_come_is_a_gap_for_a_week_and_then_counts_as_removed(inputs, day, pv):
    put(inputs, "meters", table(START, home_id="a", load_kw=np.ones(240)), table(START, home_id="a", pv_kw=[2]))
    assert_array_equal(load_and_pv(inputs, count=1, start=day), [[1], [pv]])


def test_without_readings_the_three_columns_are_empty(inputs):
    columns = home_readings(inputs.view(LATER), span(START, 2), {"battery": "a"}).columns
    assert {name: column.shape for name, column in columns.items()} == dict.fromkeys(
        ("load_kw", "pv_kw", "hot_water_kw"), (0, 2)
    )
