"""Habits learned from measured charging sessions and submeters, judged on days that the learning has not seen."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest

from hems_tasks.clock import Day
from hems_tasks.devices import kind
from hems_tasks.devices.table import from_table
from hems_tasks.ingest.files.read import read_file
from hems_tasks.ingest.files.settings import FileSource
from hems_tasks.store.inputs import Inputs
from tests.devices import kinds
from tests.shared import SHARED, needs_shared

pytestmark = needs_shared
_ZONE = "Europe/Oslo"


def outlooks(tmp_path, source, name, dates, **comfort):
    path, inputs = SHARED / "data/extras" / name, Inputs(tmp_path, "measured", _ZONE)
    with inputs.batch(source) as batch:
        batch.add(read_file(source, path, FileSource(path=path), _ZONE, 15).chunks)
    view = inputs.view(pd.Timestamp("2021", tz="UTC"))
    for day in (Day(date.date(), _ZONE, 15) for date in dates):
        yield kinds.outlook(day, panel=view.at(day.shifted(-1).at(dt.time(10))).panel, **comfort), view.at(day.end)


def table(name, device_id, **columns):
    return from_table(kind(name), pd.DataFrame({"device_id": device_id, "home_id": "h0", **columns}), name)


@pytest.mark.slow
@pytest.mark.parametrize("cover", [0.7, 0.9])
def test_cars_are_kept_ready_for_about_the_promised_share_of_real_departures(tmp_path, cover):
    sizes = {"capacity_kwh": 70.0, "power_kw": 7.0, "departure_kwh": 60.0, "initial_kwh": 60.0}
    cars, counts = table("cars", [f"car{n}" for n in range(1, 9)], **sizes), np.zeros(4)
    dates = pd.date_range("2019-10-01", "2020-01-28")
    for outlook, after in outlooks(tmp_path, "charging", "ev_charging.csv", dates, car_cover=cover):
        real = cars.foresee(outlook).observe(kinds.readings(outlook.day, len(outlook.day), panel=after.panel))
        ready, leaves, home = real.ready_kwh[..., :-1] == 60, real.leaving[..., 1:], real.plugged[..., 1:]
        counts += [(ready * leaves).sum(), leaves.sum(), (ready * home).sum(), home.sum()]
    covered, held = counts[::2] / counts[1::2]
    print(f"{counts[1]:.0f} departures, {covered:.1%} covered; ready for {held:.1%} of the time at home")
    assert abs(covered - cover) < 0.08
    assert held < covered - 0.2


def test_an_appliance_later_runs_at_times_that_its_past_month_preferred(tmp_path):
    appliances = table("appliances", ["dishwasher", "washer"], power_kw=1.0, duration_hours=0.25)
    liking, on = [], []
    for outlook, after in outlooks(
        tmp_path, "submeters", "appliances.parquet", pd.date_range("2014-07-01", "2014-07-30")
    ):
        liking.append(appliances.foresee(outlook).liking[:, 0])
        on.append(after.panel("submeters", outlook.day.times).of("power_kw", appliances.device_id) > 0.1)
    liking, on = np.hstack(liking), np.hstack(on)
    assert ((liking * on).sum(axis=1) / on.sum(axis=1) > 1.3 * liking.mean(axis=1)).all()
