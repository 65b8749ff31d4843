import numpy as np
import pandas as pd
import pytest
from pytest import approx

from hems_tasks.devices.battery import Batteries
from hems_tasks.devices.fleet import Fleet
from hems_tasks.devices.simulate import follow
from hems_tasks.devices.table import from_table
from hems_tasks.errors import HemsError
from hems_tasks.layout import Panel
from tests.problems import batteries, tanks


def run(devices, setpoint_kw, telemetry=None):
    return follow(Fleet({"kind": devices}), np.array([setpoint_kw], float), range(len(setpoint_kw)), 1.0, telemetry)


def test_a_battery_stops_at_its_power_its_capacity_and_its_minimum():
    battery = batteries(charge_efficiency=0.8, discharge_efficiency=0.5, initial_kwh=1.0, min_kwh=0.4)
    did = run(battery, [5, 5, -5, -5])
    assert did.power_kw[0] == approx([1, 0.25, -0.8, 0])
    assert did.stored_kwh[0] == approx([1.8, 2, 0.4, 0.4])


def test_a_tank_loses_heat_and_leaves_unserved_only_what_it_lacks():
    did = run(tanks([0, 5], initial_kwh=4.0, resistance_c_per_kw=10.0), [9, 1])
    assert did.power_kw[0] == approx([0.4, 1])
    assert did.stored_kwh[0] == approx([4, 0])
    assert did.unserved_kwh[0] == approx([0, 0.4])


def test_telemetry_replaces_the_simulator_where_there_is_some():
    columns = {"power_kw": np.array([[0.3, np.nan]]), "stored_kwh": np.array([[1.5, np.nan]])}
    telemetry = Panel(pd.date_range("2024", periods=2, freq="h"), pd.Index(["Batteries0"]), columns)
    did = run(batteries(), [1, 1], telemetry)
    assert did.power_kw[0] == approx([0.3, 0.5])
    assert did.stored_kwh[0] == approx([1.5, 2])
    assert did.measured[0].tolist() == [True, False]


ROWS = {"device_id": ["a", "b"], "home_id": "h", "capacity_kwh": 5.0, "power_kw": 2.0, "initial_kwh": 1.0}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"charge_efficiency": [0.9, 95.0]}, "row 3: charge_efficiency 95 must be 1 or less; write 95% as 0.95"),
        ({"initial_kwh": [50.0, 1.0]}, "row 2: initial_kwh 50 is above capacity_kwh"),
        ({"power_kw": [1.0, np.nan]}, "row 3: power_kw is empty"),
        ({"device_id": ["a", "a"]}, "row 3: device_id 'a' is used twice"),
        ({"wear_eur_kwh": 0.1}, "no column wear_eur_per_kwh; rename 'wear_eur_kwh'"),
    ],
)
def test_a_mistake_in_a_table_names_the_row_the_field_and_the_fix(change, message):
    with pytest.raises(HemsError, match=message):
        from_table(Batteries, pd.DataFrame(ROWS | change, index=[2, 3]), "batteries.csv")


def test_a_table_may_hold_columns_of_the_users_own():
    assert len(from_table(Batteries, pd.DataFrame(ROWS | {"installer": "x"}), "batteries.csv")) == 2
