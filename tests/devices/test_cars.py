"""How a car's comings and goings are read, learned, simulated and kept from decisions."""

import datetime as dt
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from hems_tasks.devices.car import Cars
from hems_tasks.devices.columns import columns
from hems_tasks.devices.simulate import simulate
from hems_tasks.errors import HemsError
from hems_tasks.ingest.files.read import read_file
from hems_tasks.ingest.files.settings import FileSource
from hems_tasks.store.inputs import Inputs
from tests.devices import kinds
from tests.problems import devices

HEADER = "car,plug_in,plug_out,energy_kwh\n"
SIZES = {"capacity_kwh": 60.0, "power_kw": 4.0, "departure_kwh": 50.0, "initial_kwh": 50.0} | kinds.LOSSLESS


def read(tmp_path, text, minutes=15):
    path = tmp_path / "charging.csv"
    path.write_text(text)
    return read_file("charging", path, FileSource(path=path), "Europe/Amsterdam", minutes)


def stored(tmp_path, text):
    inputs = Inputs(tmp_path / "store", "cars", "Europe/Amsterdam")
    with inputs.batch("charging") as batch:
        batch.add(read(tmp_path, text).chunks)
    return inputs


def commuter(last=kinds.MONDAY, weekend_leaves="11:10"):
    """Home from 18:10, and off at 07:10 on weekdays."""
    days = pd.date_range(end=last, periods=60)
    leaves = {
        day: f"{day + pd.Timedelta(days=1):%F} {weekend_leaves if day.weekday() in (4, 5) else '07:10'}" for day in days
    }
    return HEADER + "".join(f"Cars0,{day:%F} 18:10,{leaves[day]},12\n" for day in days)


def foreseen(inputs, day, scenarios=1, sizes=SIZES, **comfort):
    view = inputs.view(day.shifted(-1).at(dt.time(10)))
    return devices(Cars, **sizes).foresee(kinds.outlook(day, scenarios=scenarios, panel=view.panel, **comfort))


def observed(cars, inputs, day, step):
    return cars.observe(kinds.readings(day, step, panel=inputs.view(day.start + step * day.step).panel))


def test_sessions_become_steps_in_local_time(tmp_path):
    table = pd.concat(read(tmp_path, HEADER + "a,2024-06-10 18:10,2024-06-10 18:50,3\n").chunks)
    assert table["time"].dt.strftime("%H:%M").tolist() == ["16:00", "16:15", "16:30", "16:45"]
    assert table["plugged"].tolist() == [1, 1, 1, 0]
    assert table["arrival_kw"].tolist() == [12, 0, 0, 0]


def test_a_history_saved_by_a_spreadsheet_reads_the_same(tmp_path):
    plain = read(tmp_path, HEADER + "a,2024-06-13 18:10,2024-06-14 07:00,3.5\n")
    saved = read(tmp_path, "\ufeffCar;Plug in;Plug out;Energy (kWh)\r\na;13.06.2024 18:10;14.06.2024 07:00;3,5\r\n")
    pd.testing.assert_frame_equal(pd.concat(plain.chunks), pd.concat(saved.chunks))


def test_a_session_without_a_plug_out_lasts_until_the_next(tmp_path):
    rows = "a,2024-06-10 18:00,,1\na,2024-06-10 18:30,2024-06-10 18:45,1\na,2024-06-10 19:15,,\n"
    assert pd.concat(read(tmp_path, HEADER + rows).chunks)["plugged"].tolist() == [1, 1, 1, 0, 0, 1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEADER + "a,2024-06-10 18:00,2024-06-10 17:00,1\n", "line 2, plug_out.*before plug_in"),
        (HEADER + "a,soon,2024-06-10 17:00,1\n", "line 2, plug_in: 'soon'"),
        (HEADER + "a,2024-06-10 18:00,2024-06-11 07:00,9000\n", "line 2, energy_kwh"),
        (HEADER + "a,2024-06-10 18:00,2124-06-11 07:00,9\n", "mistyped date"),
        ("car,plug_in,energy_kwh\na,2024-06-10 18:00,1\n", "no column plug_out"),
    ],
)
def test_a_faulty_history_is_refused_with_its_cause(tmp_path, text, message):
    with pytest.raises(HemsError, match=message):
        read(tmp_path, text)


def test_habits_are_learned_for_weekdays_and_weekends_apart(tmp_path):
    inputs = stored(tmp_path, commuter())
    monday, sunday = (foreseen(inputs, kinds.day(60).shifted(days), 200, car_cover=0.5) for days in (0, -1))
    assert monday.leaving[0].mean(axis=0).argmax() == 7
    assert monday.plugged[0, :, 9].mean() < 0.2 < sunday.plugged[0, :, 9].mean()
    assert monday.trip_kwh[0].sum(axis=1).mean() == approx(12, rel=0.15)
    assert monday.ready_kwh[0, 0, [2, 6, 20]].tolist() == [0, 50, 0]


def test_the_evening_charges_what_the_night_after_midnight_cannot(tmp_path):
    cars = foreseen(stored(tmp_path, commuter()), kinds.day(60), car_cover=0.5)
    assert 50 - 2 * 7 <= cars.ready_kwh[0, 0, -1] <= 50 - 2 * 6  # half of 4 kW, until it may leave at 6 or 7


def test_a_car_that_charges_as_late_as_it_may_is_ready_when_it_leaves_early(tmp_path):
    day, usual = kinds.day(15), commuter()
    early = usual.replace(f"{day} 07:10", f"{day} 06:20")
    inputs = stored(tmp_path, early)
    cars, did = foreseen(inputs, day, sizes=SIZES | {"initial_kwh": 40.0}), []
    for t in range(30):
        setpoint_kw = observed(cars, inputs, day, t).leeway(t, day.step_hours).low_kw
        after, step = observed(cars, inputs, day, t + 1).step(t, setpoint_kw, day.step_hours)
        cars = replace(cars, stored_kwh=after.stored_kwh)
        did.append((step.power_kw[0], step.unserved_kwh[0]))
    power_kw, unserved_kwh = np.array(did).T
    assert early != usual
    assert not power_kw[:8].any() and not power_kw[25:].any()
    assert (cars.stored_kwh[0], unserved_kwh.sum()) == approx((50, 0))


def test_what_a_car_does_after_the_cut_changes_nothing_before_it(tmp_path):
    day, step = kinds.day(15), 24
    histories = {
        "usual": commuter(),
        "late": commuter().replace(f"{day} 07:10", f"{day} 13:00").replace(f"{day} 18:10", f"{day} 22:00"),
        "ends": commuter(day.shifted(-1).date).replace(f"{day} 07:10", ""),
    }
    seen = []
    for name, text in histories.items():
        (tmp_path / name).mkdir()
        inputs = stored(tmp_path / name, text)
        cars = foreseen(inputs, day)
        seen.append((observed(cars, inputs, day, step), observed(cars, inputs, day, len(day))))
    for before, after in seen[1:]:
        for name in columns(Cars, "driver"):
            np.testing.assert_array_equal(getattr(before, name), getattr(seen[0][0], name))
        assert (after.plugged != seen[0][1].plugged).any()


def test_simulated_trips_follow_the_papers_distributions():
    day = kinds.day(15)
    cars = devices(Cars, 2000, **SIZES).foresee(kinds.outlook(day)).observe(kinds.readings(day, len(day)))
    leaves_hour, returns_hour = (part[:, 0].argmax(axis=1) / 4 for part in (cars.leaving, cars.trip_kwh))
    miles = cars.trip_kwh.sum(axis=(1, 2)) / 0.22 / 1.609
    assert (leaves_hour.mean(), leaves_hour.std(), np.median(returns_hour)) == approx((10.5, 3.26, 19.17), abs=0.3)
    assert (miles.mean(), miles.std()) == approx((5.83, 3.26), rel=0.05)


def test_a_forecast_does_not_know_the_simulated_trip():
    day, step = kinds.day(60), 4
    cars = devices(Cars, 1000, **SIZES).foresee(kinds.outlook(day))
    expected, real = (cars.observe(kinds.readings(day, ended)) for ended in (step, len(day)))
    np.testing.assert_array_equal(expected.plugged[..., :step], real.plugged[..., :step])
    home = real.plugged[:, 0, step - 1] == 1
    assert abs(np.corrcoef(expected.plugged[home, 0, 10], real.plugged[home, 0, 10])[0, 1]) < 0.1


def test_a_car_with_telemetry_and_no_records_is_not_sent_on_a_simulated_trip():
    day = kinds.day(60)
    telemetry = replace(kinds.nothing("", day.times), members=pd.Index(["Cars0"]))
    cars = devices(Cars, 2, **SIZES).foresee(kinds.outlook(day))
    assert cars.observe(kinds.readings(day, 24, telemetry=telemetry)).leaving.sum(axis=(1, 2)).tolist() == [0, 1]


def test_an_uncontrolled_car_puts_back_what_its_sessions_took(tmp_path):
    day, inputs = kinds.day(60), stored(tmp_path, commuter())
    cars = observed(foreseen(inputs, day), inputs, day, len(day))
    power_kw = simulate(cars, lambda now, t: now.uncontrolled_kw(t, 1), range(24), 1).power_kw[0]
    assert power_kw.tolist() == [0] * 19 + [4, 4, 4, 0, 0]
