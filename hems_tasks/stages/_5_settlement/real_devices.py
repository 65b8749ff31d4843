"""Settles homes whose devices really ran on their grid meter's readings.

Without such a reading, a gap in a device's telemetry makes the home's bill an estimate.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from hems_tasks import clock
from hems_tasks.devices.fleet import Dispatch, sum_by
from hems_tasks.ingest.quality import GONE_AFTER, some_of
from hems_tasks.layout import Array, Panel
from hems_tasks.stages._1_inputs.readings import _unmetered
from hems_tasks.stages._5_settlement.metering import Metered, _during
from hems_tasks.stages.context import Context
from hems_tasks.store.view import View


def on_grid_meters(context: Context, view: View, homes: Metered, dispatch: Dispatch) -> tuple[Metered, list[str]]:
    """Adjusts each home's load so that its total agrees with its grid meter. Returns the homes and alerts.

    Devices that exist only in the simulator still come on top of that meter.
    """
    is_real, went_silent = _real(context, view, dispatch)
    if not is_real.any():
        return homes, []
    home, count = homes.home_id.get_indexer(context.devices.home_id), len(homes.home_id)
    grid_kw = _grid_kw(view, context.day.times, homes.home_id)
    grid_kw[_during(homes.findings, "spike", homes.home_id, context.day.times)] = np.nan
    is_read = ~np.isnan(grid_kw) & np.isin(np.arange(count), home[is_real])[:, None]
    net_kw = grid_kw - sum_by(home, dispatch.power_kw * is_real[:, None], count)
    pv_kw = np.where(is_read, np.maximum(homes.pv_kw, -net_kw), homes.pv_kw)
    estimated = (homes.estimated | (sum_by(home, 1.0 * went_silent, count) > 0)) & ~is_read
    silent = context.devices.device_id[went_silent.any(axis=1)]
    alerts = (
        [f"these devices' telemetry has gaps, in which they are simulated: {some_of(silent)}"] if len(silent) else []
    )
    load_kw = np.where(is_read, net_kw + pv_kw, homes.load_kw)
    return replace(homes, load_kw=load_kw, pv_kw=pv_kw, estimated=estimated), alerts


def for_comparison(context: Context, view: View, read: Metered, adjusted: Metered) -> Metered:
    """Returns the load on which the homes' devices are simulated unsteered.

    A car known only by its sessions may have charged at other times than its simulation. The adjusted load then holds
    that difference, and the unsteered car would come on top of it. Such a home keeps the load that was read.
    """
    if not (context.is_record and context.config.sources.charging):
        return adjusted
    cars = view.panel("charging", context.day.times).members
    home_id = context.devices.home_id[np.isin(context.devices.device_id, cars)]
    is_kept = read.home_id.isin(home_id)[:, None] & ~read.estimated
    return replace(
        adjusted,
        load_kw=np.where(is_kept, read.load_kw, adjusted.load_kw),
        pv_kw=np.where(is_kept, read.pv_kw, adjusted.pv_kw),
    )


def _real(context: Context, view: View, dispatch: Dispatch) -> tuple[Array, Array]:
    """Returns which devices really ran behind their home's meter, and their telemetry gaps as [device, step]."""
    day, device_id = context.day, context.devices.device_id
    is_real, went_silent = np.zeros(len(device_id), bool), np.zeros(dispatch.measured.shape, bool)
    if not context.is_record:
        return is_real, went_silent
    week = clock.steps(day.start - GONE_AFTER, day.end, day.step_minutes)
    if context.config._has_telemetry and view.first_time("telemetry") is not None:
        is_real[:] = True
        is_heard = ~np.isnan(view.panel("telemetry", week, device_id).of("power_kw", device_id))
        went_silent = np.maximum.accumulate(is_heard, axis=1)[:, -len(day) :] & ~dispatch.measured
    if context.config.sources.charging:
        is_real |= np.isin(device_id, view.panel("charging", week).members)
    return is_real, went_silent


def _grid_kw(view: View, times: pd.DatetimeIndex, home_id: pd.Index) -> Array:
    """Returns import less export, [home, step], with NaN where a register that is in use has no reading."""
    meters, registers = view.panel("meters", times), ("import_kw", "export_kw")
    drawn_kw, fed_kw = (meters.of(name, meters.members) for name in registers)
    is_read = ~(np.isnan(drawn_kw) & np.isnan(fed_kw))
    for name, kw in zip(registers, (drawn_kw, fed_kw), strict=True):
        kw[_unmetered(view, "meters", name, meters, is_read)] = 0
    return Panel(times, meters.members, {"net": drawn_kw - fed_kw}).of("net", home_id)
