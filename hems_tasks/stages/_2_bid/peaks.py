"""Tracks and forecasts each home's highest import of the month, for the peak charge.

The peaks pass from day to day in the hand-over's state table, as rows with the home's id and with the month in their
name. Like the devices' state, they are archived as known at each decision, and correcting a day causes the later days
to be settled again.
"""

import calendar
from typing import Literal

import numpy as np
import pandas as pd

from hems_tasks.devices.fleet import sum_by
from hems_tasks.layout import Array
from hems_tasks.optimize.problem import PeakOutlook
from hems_tasks.stages._1_inputs.past_days import past_days_kw
from hems_tasks.stages._5_settlement.handover import Handover
from hems_tasks.stages.context import Context
from hems_tasks.stages.stage import Result
from hems_tasks.store.shapes import long, wide
from hems_tasks.store.view import View

_OUTLOOK_DAYS = 28

Whose = Literal["home", "baseline"]
"""Whether a peak is the real home's or the baseline's.

The baseline keeps peaks of its own. Measured against the real ones, it would pay for the same peak every day.
"""


def before_day_kw(context: Context, start: Handover, home_id: pd.Index, whose: Whose = "home") -> Array:
    """Returns each home's peak of the month before this day."""
    return _carried(context, start, whose).reindex(home_id, fill_value=0.0).to_numpy()


def measured_kw(context: Context, view: View, devices_kw: Array) -> Array:
    """Returns the day's highest import of each of the context's homes, in the steps read by the view's cut.

    `devices_kw` is [device, step from the day's start].
    """
    home_id, meters = context.homes.home_id, context.readings(view).meters
    home_kw = (meters.of("load_kw", home_id) - meters.of("pv_kw", home_id))[:, : devices_kw.shape[1]]
    home_kw += sum_by(home_id.get_indexer(context.devices.home_id), devices_kw, len(home_id))
    return np.nan_to_num(home_kw).max(axis=1, initial=0.0)


def handed_on(
    context: Context,
    start: Handover,
    state: pd.DataFrame,
    home_id: pd.Index,
    day_kw: Array,
    baseline_kw: Array | float = 0.0,
) -> pd.DataFrame:
    """Adds the month's peaks to the devices' end state, given each home's highest import of this day."""

    def rows(whose: Whose, today_kw: Array | float) -> pd.DataFrame:
        peak_kw = pd.concat([_carried(context, start, whose), pd.Series(today_kw, home_id)]).groupby(level=0).max()
        table = pd.DataFrame({"device_id": peak_kw.index, "name": _name(context, whose), "value": peak_kw.to_numpy()})
        return table.astype(state.dtypes)

    return pd.concat([state, rows("home", day_kw), rows("baseline", baseline_kw)], ignore_index=True)


def compute_outlook(context: Context) -> Result:
    """Forecasts each home's peak from its last four weeks.

    One spike sets a month's peak, so the headroom is taken from the highest load seen in each step.
    """
    homes, later_days = context.homes, _days_left(context) - 1
    net_kw = np.subtract(*past_days_kw(context, _OUTLOOK_DAYS))
    headroom_kw = np.fmax(np.fmax.reduce(net_kw, axis=1) - (homes.load_kw - homes.pv_kw), 0)
    daily_kw = pd.DataFrame(net_kw.max(axis=2).T)
    # The median of the highest of that many days.
    likely_kw = daily_kw.quantile(0.5 ** (1 / later_days)).fillna(0.0).to_numpy() if later_days else 0.0
    tables = {
        "headroom": long(context.day.times, "home_id", homes.home_id, headroom_kw=headroom_kw),
        "homes": pd.DataFrame({"home_id": homes.home_id, "likely_peak_kw": likely_kw}),
    }
    return Result("", tables)


def outlook(context: Context) -> PeakOutlook | None:
    run = context.run
    if not run.done("peaks"):
        return None
    headroom_kw = wide(
        run.table("peaks", "headroom"), context.day.times, "home_id", context.homes.home_id, "headroom_kw"
    )
    return PeakOutlook(headroom_kw, run.table("peaks", "homes")["likely_peak_kw"].to_numpy(), _days_left(context))


def _days_left(context: Context) -> int:
    date = context.day.date
    return calendar.monthrange(date.year, date.month)[1] - date.day + 1


def _carried(context: Context, start: Handover, whose: Whose) -> pd.Series:
    return start.state[start.state["name"] == _name(context, whose)].set_index("device_id")["value"].astype(float)


def _name(context: Context, whose: Whose) -> str:
    return f"{whose}_peak_kw_{context.day.date:%Y_%m}"
