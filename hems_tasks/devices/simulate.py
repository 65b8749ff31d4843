"""Runs devices through set-points. It knows physics and telemetry, and nothing of the optimiser."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from hems_tasks.devices._hardware import keeping_rules
from hems_tasks.devices.base import Devices, Step, Trace
from hems_tasks.devices.columns import columns
from hems_tasks.devices.fleet import Dispatch, Fleet
from hems_tasks.layout import Array, Panel

Controller = Callable[[Devices, int], Array]
"""Gives the set-points of a step, from the devices as they are at its start."""


def simulate(
    devices: Devices, controller: Controller, steps: range, hours: float, telemetry: Panel | None = None
) -> Trace:
    """Runs one kind through `steps` under a controller. Measured power and state replace simulated values."""
    results = np.zeros((len(Step._fields), len(steps), len(devices)))
    measured = _measurements(devices, telemetry)
    measured_kw = measured.get("power_kw")
    for i, t in enumerate(steps):
        devices, step = _advance(devices, t, controller(devices, t), hours, measured)
        for result, value in zip(results, step, strict=True):
            result[i] = value
    power_kw, stored_kwh, unserved_kwh, cost_eur = (result.T for result in results)
    was_measured = np.zeros(power_kw.shape, bool) if measured_kw is None else ~np.isnan(measured_kw[:, steps])
    return Trace(devices, power_kw, stored_kwh, unserved_kwh, cost_eur, was_measured)


def follow(fleet: Fleet, setpoint_kw: Array, steps: range, hours: float, telemetry: Panel | None = None) -> Dispatch:
    """Runs the whole fleet under a schedule of [device, step of the day]."""
    traces = {
        name: simulate(devices, partial(_scheduled, setpoint_kw[rows]), steps, hours, telemetry)
        for name, devices, rows in fleet.with_rows()
    }
    return Dispatch.of(traces, len(steps))


def _follow_rounded(fleet: Fleet, planned_kw: Array, steps: range, hours: float) -> Dispatch:
    """Runs the fleet as `follow` does, with the plan rounded to each device's minimum power and run time."""
    traces = {
        name: simulate(devices, keeping_rules(partial(_scheduled, planned_kw[rows]), hours), steps, hours)
        for name, devices, rows in fleet.with_rows()
    }
    return Dispatch.of(traces, len(steps))


def _advance(
    devices: Devices, t: int, setpoint_kw: Array, hours: float, measured: dict[str, Array]
) -> tuple[Devices, Step]:
    """Simulates one step, corrected by the telemetry from `_measurements`."""
    if not measured:
        return devices.step(t, setpoint_kw, hours)
    measured_kw = measured["power_kw"][:, t]
    before = devices
    devices, step = devices.step(t, _prefer(measured_kw, setpoint_kw), hours)
    step = step._replace(power_kw=_prefer(measured_kw, step.power_kw))
    states: dict[str, Any] = {
        name: _prefer(seen[:, t], getattr(devices, name)) for name, seen in measured.items() if name != "power_kw"
    }
    if not states:
        return devices, step
    devices = replace(devices, **states)._recounted(before, t, hours)
    return devices, devices.as_measured(step, hours)


def _scheduled(setpoint_kw: Array, _: Devices, t: int) -> Array:
    return setpoint_kw[:, t]


def _measurements(devices: Devices, telemetry: Panel | None) -> dict[str, Array]:
    if telemetry is None or telemetry.members.empty:
        return {}
    states = [name for name, column in columns(type(devices), "state").items() if not column.is_extra]
    return {name: telemetry.of(name, devices.device_id) for name in ("power_kw", *states)}


def _prefer(measured: Array, simulated: Array) -> Array:
    return np.where(np.isnan(measured), simulated, measured)
