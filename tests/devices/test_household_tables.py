"""Windows, preferences, weather and the checks on the tables of household devices."""

import datetime as dt
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from hems_tasks.devices import KINDS, kind, preference, windows
from hems_tasks.devices.columns import columns
from hems_tasks.devices.connection import checked_limits
from hems_tasks.errors import HemsError
from hems_tasks.ingest.files.read import read_file
from hems_tasks.ingest.files.settings import FileSource
from hems_tasks.layout import Panel
from tests.devices import kinds
from tests.problems import devices

WASHER = {"power_kw": 1.0, "duration_hours": 2.0}
CAR = {"capacity_kwh": 50.0, "power_kw": 7.0, "departure_kwh": 40.0, "initial_kwh": 40.0}


def steps_of(by_step):
    return np.flatnonzero(by_step).tolist()


@pytest.mark.parametrize("text", ["22:00-02:00; 8:00-9:30", "22-2, 8-9", "22.00 \N{EN DASH} 2.00;8h to 9h30"])
def test_windows_wrap_around_midnight_and_hold_whole_steps(text):
    assert steps_of(windows.allowed_steps(np.array([text]), kinds.day())) == [0, 1, 8, 22, 23]


def test_windows_follow_the_wall_clock_on_clock_change_days():
    short, long = (kinds.day(60, dt.date(2024, *date)) for date in ((3, 31), (10, 27)))
    assert steps_of(windows.allowed_steps(np.array(["2-4"]), short)) == [2]
    assert steps_of(windows.allowed_steps(np.array(["2-4"]), long)) == [2, 3, 4]


def test_the_value_of_lost_load_varies_by_hour():
    loads = devices(kind("sheddable_loads"), power_kw=1.0, lost_load_eur_kwh=1.0, hourly_eur_kwh="7-8=4,5; 8:30-9=3")
    assert loads.foresee(kinds.outlook(kinds.day())).price_eur_kwh[0, 0, 6:10].tolist() == [1, 4.5, 2, 1]


def test_preference_falls_evenly_from_the_preferred_hours_to_the_edge_of_the_allowed_ones():
    liked = preference.from_windows(np.array(["8-20"]), np.array(["10-16"]), kinds.day())[0]
    assert liked[[7, 8, 9, 10, 15, 16, 19, 20]] == approx([0, 0.25, 0.75, 1, 1, 0.875, 0.125, 0], abs=0.01)


def test_preference_is_learned_from_submeters_unless_hours_are_given():
    def submeters(_, times):
        local = times.tz_convert("Europe/Amsterdam")
        on = np.isin(local.hour, (20, 21)) | (np.isin(local.hour, (9, 10)) & (local.day_of_year % 2 == 0))
        return Panel(times, pd.Index(["Appliances0", "Appliances1"]), {"power_kw": np.tile(0.004 + on, (2, 1))})

    washers = devices(kind("appliances"), 2, preferred_hours=["", "6-8"], comfort_eur=1.0, **WASHER)
    discomfort_eur = washers.foresee(kinds.outlook(kinds.day(), panel=submeters)).discomfort_eur[:, 0]
    assert discomfort_eur[0, [20, 9, 3]] == approx([0, 0.5, 1])
    assert discomfort_eur[1].argmin() == 6


def test_submeters_may_have_a_column_for_each_appliance(tmp_path):
    path = tmp_path / "plugs.csv"
    path.write_text("time,dishwasher_w,washer (W)\n2024-06-10 10:00,1500,0\n2024-06-10 10:05,0,2000\n")
    table = pd.concat(read_file("submeters", path, FileSource(path=path), "UTC").chunks)
    assert table.groupby("device_id")["power_kw"].sum().to_dict() == {"dishwasher": 1.5, "washer": 2.0}
    path.write_text(path.read_text().replace("(W)", "(kW)"))
    with pytest.raises(HemsError, match="give them one unit"):
        read_file("submeters", path, FileSource(path=path), "UTC")


def test_an_appliance_starts_only_where_its_cycle_fits_and_only_on_its_days():
    allowed, days = ["8-11; 21-24", "08:30-10:30", "8-11"], ["mon-fri", "", "Sat, Sunday"]
    washers = devices(kind("appliances"), 3, allowed_hours=allowed, weekdays=days, **WASHER)
    may_start = washers.foresee(kinds.outlook(kinds.day())).may_start[:, 0]
    assert list(map(steps_of, may_start)) == [[8, 9, 21, 22], [8, 9], []]


def test_without_a_forecast_heating_is_planned_on_the_latest_weather():
    day = kinds.day()

    def until_two_days_ago(times):
        return pd.DataFrame({"temperature_c": np.where(times < day.shifted(-1).start, times.day, np.nan)}, times)

    house = devices(kind("heat_pumps"), power_kw=2.0, resistance_c_per_kw=6.0, capacitance_kwh_per_c=8.0)
    assert house.foresee(kinds.outlook(day, weather=until_two_days_ago)).outdoor_c[0, 0, 12] == 8


def test_wind_scenarios_differ_and_no_wind_data_means_no_output():
    turbine = devices(kind("wind_turbines"), power_kw=2.0)
    windy = turbine.foresee(kinds.outlook(kinds.day(), scenarios=6, weather=kinds.weather_of(wind_speed_ms=7)))
    assert len(np.unique(windy.output_kw.sum(axis=2))) == 6
    assert not turbine.foresee(kinds.outlook(kinds.day(), scenarios=6)).output_kw.any()


@pytest.mark.parametrize(
    ("name", "row", "message"),
    [
        ("appliances", WASHER | {"allowed_hours": "8-25"}, "allowed_hours '8-25' cannot be read"),
        ("appliances", WASHER | {"allowed_hours": "mornings"}, "write it as 08:00-12:00"),
        ("appliances", WASHER | {"allowed_hours": "23:30-1"}, "duration_hours 2 does not fit"),
        ("appliances", WASHER | {"weekdays": "s"}, "weekdays 's' cannot be read"),
        ("cars", CAR | {"departure_kwh": 80.0}, "departure_kwh 80 is above capacity_kwh"),
        ("cars", CAR | {"feed_back_kw": 11.0}, "feed_back_kw 11 is above power_kw"),
        ("wind_turbines", {"power_kw": 2.0, "rated_ms": 2.0}, "rated_ms 2 must be above cut_in_ms"),
        ("curtailable_pv", {"power_kw": 2.0, "hourly_eur_kwh": "8-9"}, "write it as 07:00-09:00=4"),
    ],
)
def test_a_faulty_row_is_refused_with_its_field(name, row, message):
    with pytest.raises(HemsError, match=message):
        devices(kind(name), **row)


def test_a_home_has_one_row_of_limits():
    with pytest.raises(HemsError, match="row 1: home_id 'a' comes twice"):
        checked_limits(pd.DataFrame({"home_id": ["a", "a"], "max_import_kw": [3.0, 4.0]}), "limits.csv")


@pytest.mark.parametrize("name", KINDS)
def test_the_manual_lists_every_column_of_a_kind_with_its_default(name):
    manual = (Path(__file__).parents[2] / "docs/reference/devices.md").read_text("utf-8")
    listed = re.findall(
        r"^\| `(\w+)` \| ([\w.]+) \| (.*) \|$", manual.split(f"\n## {name}\n")[1].split("\n## ")[0], re.M
    )
    words = {None: "required", "": "empty", np.inf: "empty"}
    assert set(listed) == {
        (column, words.get(about.default) or f"{about.default:g}", about.description)
        for column, about in columns(kind(name), "parameter").items()
    }
