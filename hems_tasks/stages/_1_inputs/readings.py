"""Reads each home's load, PV and hot water, whichever way the home is metered."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from hems_tasks.clock import Day, steps
from hems_tasks.ingest.quality import GONE_AFTER, some_of
from hems_tasks.layout import Array, Panel
from hems_tasks.stages._1_inputs.charging import LONGEST_CHARGE, charging_kw
from hems_tasks.store.view import View

RECENT = pd.Timedelta(days=2)
"""Findings this close to the last reading are worth an alert."""
STALE_AFTER = pd.Timedelta(hours=36)
_HOMES_AT_ONCE = 500


def past_steps(view: View, source: str, day: Day, history_days: int, end: pd.Timestamp) -> pd.DatetimeIndex:
    """Returns the steps of the history up to `end`, from a local midnight and not before the source's first day."""
    start = day.shifted(-history_days - 1).start
    first = Day.containing(view.first_time(source) or start, day.timezone, day.step_minutes)
    return steps(max(start, first.start), end, day.step_minutes)


def home_readings(view: View, times: pd.DatetimeIndex, devices: Mapping[str, str]) -> Panel:
    """Returns `load_kw`, `pv_kw` and `hot_water_kw` of the homes with a reading in these steps. Gaps are NaN.

    `devices` maps device_id to home_id. A grid meter's reading, less the measured power of the home's devices and its
    cars' charging sessions, counts as load when positive and as PV when negative, unless the home's PV is metered too.
    """
    meters = view.panel("meters", times)
    shape = len(meters.members), len(times)
    dtype = next((column.dtype for column in meters.columns.values()), np.dtype(float))
    # The view's arrays are fresh copies, so they are filled in place: a large fleet's history has no room for more.
    load, pv, hot_water = (
        meters.columns[name] if name in meters.columns else np.full(shape, np.nan, dtype)
        for name in ("load_kw", "pv_kw", "hot_water_kw")
    )
    grid = [meters.columns[name] for name in ("import_kw", "export_kw") if name in meters.columns]
    wanted = ~np.isnan(load)
    for register in grid:
        wanted |= ~np.isnan(register)
    no_pv = _unmetered(view, "meters", "pv_kw", meters, wanted)
    pv[no_pv] = 0
    if grid:
        net = _net_of_devices(view, meters, devices, wanted & np.isnan(load))
        for start in range(0, len(net), _HOMES_AT_ONCE):
            rows = slice(start, start + _HOMES_AT_ONCE)
            from_grid = wanted[rows] & np.isnan(load[rows])
            if view.first_time("charging") is not None:
                behind = start + np.flatnonzero(from_grid.any(axis=1))
                net[behind] -= _sessions_kw(view, times, meters.members[behind], devices)
            np.copyto(pv[rows], np.maximum(-net[rows], 0), where=from_grid & no_pv[rows])
            np.copyto(load[rows], net[rows] + pv[rows], where=from_grid)
    return Panel(times, meters.members, {"load_kw": load, "pv_kw": pv, "hot_water_kw": hot_water})


def cars_behind_grid_meters(view: View, day: Day, devices: Mapping[str, str]) -> list[str]:
    """Returns a warning for cars that charge behind a grid meter, with no telemetry to subtract their power."""
    if view.first_time("charging") is None:
        return []
    week = steps(day.start - GONE_AFTER, day.start, day.step_minutes)
    cars = view.panel("charging", week).members.intersection(pd.Index(list(devices), dtype="str"))
    home_id = pd.Index([devices[car] for car in cars], dtype="str")
    meters = view.panel("meters", week, home_id.unique())
    is_behind = (~np.isnan(meters.of("import_kw", home_id)) & np.isnan(meters.of("load_kw", home_id))).any(axis=1)
    unmeasured = cars[is_behind & np.isnan(view.panel("telemetry", week, cars).of("power_kw", cars)).all(axis=1)]
    if unmeasured.empty:
        return []
    return [
        f"these cars charge behind their home's grid meter: {some_of(unmeasured)}. So that they are not counted twice, "
        "their sessions' energy is taken out of the home's load, at estimated times. For exact times, give their "
        "power_kw in sources.telemetry"
    ]


def _sessions_kw(view: View, times: pd.DatetimeIndex, home_id: pd.Index, devices: Mapping[str, str]) -> Array:
    """Returns what those homes' grid meters hold of charging sessions without telemetry, [home, step]."""
    step = _step_of(times)
    around = steps(times[0] - LONGEST_CHARGE, times[-1] + step + LONGEST_CHARGE, step // pd.Timedelta(minutes=1))
    homes = set(home_id)
    sessions = view.panel("charging", around, [device for device, home in devices.items() if home in homes])
    cars = sessions.members[(sessions.of("arrival_kw", sessions.members) > 0).any(axis=1)]
    if cars.empty:
        return np.zeros((len(home_id), len(times)))
    sessions = Panel(around, cars, {name: sessions.of(name, cars) for name in sessions.columns})
    meters = view.panel("meters", around, home_id)
    is_read = ~(np.isnan(meters.of("import_kw", home_id)) & np.isnan(meters.of("export_kw", home_id)))
    used_kw = _net_of_devices(view, meters, devices, is_read) + np.nan_to_num(meters.of("pv_kw", home_id))
    is_measured = ~np.isnan(view.panel("telemetry", around, cars).of("power_kw", cars))
    home = home_id.get_indexer(pd.Index([devices[car] for car in cars], dtype="str"))
    return charging_kw(sessions, is_measured, home, used_kw)[:, around.get_indexer(times)]


def _step_of(times: pd.DatetimeIndex) -> pd.Timedelta:
    return times[1] - times[0] if len(times) > 1 else pd.Timedelta(times.freq)


def _net_of_devices(view: View, meters: Panel, devices: Mapping[str, str], wanted: Array) -> Array:
    """Returns import less export less the devices' power. It is NaN where a register or device in use has a gap."""
    absent = {name: _unmetered(view, "meters", name, meters, wanted) for name in ("import_kw", "export_kw")}
    net = np.where(absent["import_kw"], 0.0, meters.columns.get("import_kw", np.float32("nan")))
    exported = meters.columns.get("export_kw", np.float32("nan"))
    np.subtract(net, exported, out=net, where=~absent["export_kw"])
    if devices and view.first_time("telemetry") is not None:
        home = meters.members.get_indexer(pd.Index(list(devices.values()), dtype="str"))
        behind = np.flatnonzero((home >= 0) & np.append(wanted.any(axis=1), False)[home])
        telemetry = view.panel("telemetry", meters.times, np.array(list(devices), object)[behind])
        power = telemetry.columns.get("power_kw", np.full((len(behind), len(meters.times)), np.nan, np.float32))
        power[_unmetered(view, "telemetry", "power_kw", telemetry, wanted[home[behind]])] = 0
        np.subtract.at(net, home[behind], power)
    return net


def _unmetered(view: View, source: str, column: str, panel: Panel, wanted: Array) -> Array:
    """Marks the wanted cells that lack a reading because there is no such meter, rather than because of a gap.

    A meter exists if it has reported in the week before, so the answer does not depend on where the panel starts.
    """
    absent = wanted & np.isnan(panel.columns[column]) if column in panel.columns else wanted.copy()
    rows = np.flatnonzero(absent.any(axis=1))
    if not len(rows):
        return absent
    times = panel.times
    week = steps(times[0] - GONE_AFTER, times[0], _step_of(times) // pd.Timedelta(minutes=1))
    before = view.panel(source, week, panel.members[rows]).columns.get(column)
    if before is None and column not in panel.columns:
        return absent
    index = np.arange(-len(week), len(times), dtype=np.int32)
    for start in range(0, len(rows), _HOMES_AT_ONCE):
        some = rows[start : start + _HOMES_AT_ONCE]
        heard = np.zeros((len(some), len(index)), bool)
        if before is not None:
            heard[:, : len(week)] = ~np.isnan(before[start : start + _HOMES_AT_ONCE])
        if column in panel.columns:
            heard[:, len(week) :] = ~np.isnan(panel.columns[column][some])
        last_heard = np.maximum.accumulate(np.where(heard, index, np.int32(-3 * len(week))), axis=1)
        absent[some] &= (index - last_heard > len(week))[:, len(week) :]
    return absent
