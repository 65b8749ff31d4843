"""Devices of every kind with their drivers given, and the surroundings that forecast them."""

import datetime as dt
from dataclasses import replace

import numpy as np
import pandas as pd

from hems_tasks.clock import Day
from hems_tasks.devices.appliance import Appliances
from hems_tasks.devices.car import Cars
from hems_tasks.devices.daily_heater import DailyHeaters
from hems_tasks.devices.heat_pump import HeatPumps
from hems_tasks.devices.mobility import Trips
from hems_tasks.devices.pool_pump import PoolPumps
from hems_tasks.devices.settings import ComfortSettings
from hems_tasks.devices.simulate import simulate
from hems_tasks.devices.surroundings import HomeLoads, Outlook, Readings
from hems_tasks.layout import Panel
from tests.problems import devices

MONDAY = dt.date(2024, 6, 10)
LOSSLESS = {"charge_efficiency": 1.0, "discharge_efficiency": 1.0}


def day(minutes=60, date=MONDAY):
    return Day(date, "Europe/Amsterdam", minutes)


def by_step(values, count=1):
    return np.tile(np.array(values, float), (count, 1, 1))


def car(steps, away, trip_kwh=0.0, **columns):
    """`away` is a range of steps, or a list of them with one for each scenario."""
    sizes = {"capacity_kwh": 10.0, "power_kw": 2.0, "departure_kwh": 4.0, "initial_kwh": 0.0}
    away = away if isinstance(away, list) else [away]
    leaves, back = np.array([[(trip.start, trip.stop) for trip in away]]).transpose(2, 0, 1)
    trips = Trips.once(leaves, back, np.full(leaves.shape, trip_kwh), steps)
    return devices(Cars, **(sizes | LOSSLESS | columns)).on_trips(trips, 1.0)


def heat_pump(outdoor_c, **columns):
    """Each hour halves the distance to the steady temperature, which 1 kW raises by 10 degrees."""
    house = {"power_kw": 5.0, "resistance_c_per_kw": 10.0, "capacitance_kwh_per_c": 0.1 / np.log(2)}
    band = {"desired_c": 22.0, "band_c": 2.0, "initial_c": 20.0}
    return replace(devices(HeatPumps, **(house | band | columns)), outdoor_c=by_step(outdoor_c))


def daily_heater(allowed, **columns):
    return replace(devices(DailyHeaters, **({"power_kw": 2.0, "daily_kwh": 3.0} | columns)), allowed=by_step(allowed))


def pumps(allowed, count=1, **columns):
    found = devices(PoolPumps, count, **({"power_kw": 1.0, "daily_hours": 2.0} | columns))
    return replace(found, allowed=by_step(allowed, count))


def appliances(may_start, liked=None, count=1, **columns):
    found = devices(Appliances, count, **({"power_kw": 1.0, "duration_hours": 2.0, "comfort_eur": 0.0} | columns))
    liked = np.ones(len(may_start)) if liked is None else liked
    return found.preferring(by_step(liked, count)[:, 0], by_step(may_start, count)[:, 0] > 0, 1.0)


def run(kind, setpoint_kw, hours=1.0):
    setpoint_kw = np.atleast_2d(np.array(setpoint_kw, float))
    return simulate(kind, lambda _, t: setpoint_kw[:, t], range(setpoint_kw.shape[1]), hours)


def nothing(_, times):
    return Panel(times, pd.Index([], dtype="str"), {})


def weather_of(temperature_c=np.nan, wind_speed_ms=np.nan):
    def weather(times):
        hours = times.asi8 / 3.6e12
        speed_ms = wind_speed_ms * (1 + 0.4 * np.sin(hours / 7) + 0.2 * np.sin(hours**2))
        return pd.DataFrame({"temperature_c": temperature_c + 3 * np.sin(hours / 4), "wind_speed_ms": speed_ms}, times)

    return weather


def outlook(on, homes=1, scenarios=1, panel=nothing, weather=None, seed=0, **comfort):
    rng, sun = np.random.default_rng(seed), np.maximum(-np.cos(np.linspace(0, 2 * np.pi, len(on))), 0)
    load_kw, pv_kw = rng.uniform(0.2, 1.5, (homes, len(on))), rng.uniform(0, 5, (homes, 1)) * sun
    return Outlook(
        day=on,
        seed=seed,
        comfort=ComfortSettings(**comfort),
        gamma_hot_water=0.0,
        homes=HomeLoads(pd.Index([f"h{home}" for home in range(homes)]), load_kw, pv_kw),
        load_kw=load_kw.sum(axis=0) * rng.uniform(0.8, 1.2, (scenarios, 1)),
        pv_kw=pv_kw.sum(axis=0) * rng.uniform(0.5, 1.5, (scenarios, 1)),
        panel=panel,
        weather=weather or weather_of(),
    )


def readings(on, ended_steps, seed=0, panel=nothing, weather=None, telemetry=None):
    silent = nothing("", on.times)
    return Readings(on, seed, ended_steps, silent, telemetry or silent, (weather or weather_of())(on.times), panel)
