"""Simulates homes that nobody steers: the baseline that every saving is measured against."""

from dataclasses import replace

import numpy as np
import pandas as pd

from hems_tasks.devices._abilities import Storing, can_follow
from hems_tasks.devices._homes import SetPoints, Simulator
from hems_tasks.devices.base import Devices
from hems_tasks.devices.fleet import Dispatch, Fleet
from hems_tasks.devices.heat_pump import HeatPumps
from hems_tasks.devices.simulate import simulate
from hems_tasks.layout import Array

_BISECTIONS = 12


def run_alone(
    fleet: Fleet, home_id: pd.Index, net_kw: Array, steps: range, hours: float, limits_kw: Array | None = None
) -> tuple[Dispatch, Array]:
    """Runs the devices on their own rules. Also returns the equivalent bands, [min or max, device, step of `steps`].

    Batteries hold their home's meter at zero. Tanks and cars that can follow it take its surplus, and otherwise only
    what they need. All other devices are uncontrolled. `limits_kw` is the homes' load management, as for `Simulator`.
    """
    simulator = Simulator(fleet, home_id, hours, limits_kw)
    done, bands_kw = [], np.empty((2, len(fleet), len(steps)))
    for i, t in enumerate(steps):
        for _, devices, rows in fleet.with_rows():
            bands_kw[:, rows, i] = _own_band_kw(devices, t, hours)
        done.append(simulator.step(fleet, t, SetPoints.of(bands_kw[0, :, i], bands_kw[:, :, i]), net_kw[:, t]))
        fleet = done[-1].fleet
    return simulator.dispatch(fleet, done, steps), bands_kw


def at_equal_comfort(fleet: Fleet, real: Dispatch, hours: float) -> Fleet:
    """Returns the fleet with each heat pump's thermostat set to give the day's real mean temperature."""
    return Fleet(
        {
            name: _with_thermostat(devices, real.stored_kwh[rows], hours) if isinstance(devices, HeatPumps) else devices
            for name, devices, rows in fleet.with_rows()
        }
    )


def stock_kwh(fleet: Fleet, hours: float) -> Array:
    """Returns, by device, the energy at the meter that its stored energy will save later."""
    found_kwh = np.zeros(len(fleet))
    for _, devices, rows in fleet.with_rows():
        if isinstance(devices, Storing):
            store = devices.as_store(hours)
            found_kwh[rows] = store.level_kwh * store.replaces
    return found_kwh


def _own_band_kw(devices: Devices, t: int, hours: float) -> tuple[Array, Array]:
    follows, fixed_kw = can_follow(devices) | devices.trades_energy, devices.uncontrolled_kw(t, hours)
    if not follows.any():
        return fixed_kw, fixed_kw
    low_kw, high_kw = (np.where(follows, devices.by_rule_kw(t, hours, kw), fixed_kw) for kw in devices.reach_kw())
    return low_kw, high_kw


def _with_thermostat(pumps: HeatPumps, real_kwh: Array, hours: float) -> HeatPumps:
    """Bisects for the lowest thermostat setting that gives the real mean temperature.

    `real_kwh` is the heat above the comfort band's bottom, [device, step].
    """

    def celsius(devices: HeatPumps, stored_kwh: Array) -> Array:
        return (devices.desired_c - devices.band_c + stored_kwh.T / devices.capacitance_kwh_per_c).T

    real_c = celsius(pumps, real_kwh)
    low_c, high_c = np.minimum(real_c.min(axis=1), pumps.desired_c - pumps.band_c), pumps.desired_c + pumps.band_c
    for _ in range(_BISECTIONS):
        tried = replace(pumps, desired_c=(low_c + high_c) / 2)
        trace = simulate(tried, lambda now, t: now.uncontrolled_kw(t, hours), range(real_c.shape[1]), hours)
        is_colder = celsius(tried, trace.stored_kwh).mean(axis=1) < real_c.mean(axis=1) - 1e-9
        low_c, high_c = np.where(is_colder, tried.desired_c, low_c), np.where(is_colder, high_c, tried.desired_c)
    return replace(pumps, desired_c=(low_c + high_c) / 2)
