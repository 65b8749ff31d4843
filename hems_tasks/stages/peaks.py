"""Each home's highest import of the month so far.

The peaks travel from day to day in the hand-over's state table, as rows with the home's id and the month in their name.
So they are cut at each decision and archived like the devices' state, and a corrected day has later days settled again.
"""

from typing import Literal

import numpy as np
import pandas as pd

from hems_tasks.devices.fleet import sum_by
from hems_tasks.layout import Array
from hems_tasks.stages.context import Context
from hems_tasks.stages.handover import Handover
from hems_tasks.store.view import View

Whose = Literal["home", "baseline"]
"""The baseline has peaks of its own. Against the real ones, it would pay for the same peak on every day."""


def before_day_kw(context: Context, start: Handover, home_id: pd.Index, whose: Whose = "home") -> Array:
    """[home]"""
    return _carried(context, start, whose).reindex(home_id, fill_value=0.0).to_numpy()


def measured_kw(context: Context, view: View, devices_kw: Array) -> Array:
    """[home of the context]: the day's highest import in the steps that have been read by the view's cut.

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
    """The devices' end state with the month's peaks, given each home's highest import of this day."""

    def rows(whose: Whose, today_kw: Array | float) -> pd.DataFrame:
        peak_kw = pd.concat([_carried(context, start, whose), pd.Series(today_kw, home_id)]).groupby(level=0).max()
        table = pd.DataFrame({"device_id": peak_kw.index, "name": _name(context, whose), "value": peak_kw.to_numpy()})
        return table.astype(state.dtypes)

    return pd.concat([state, rows("home", day_kw), rows("baseline", baseline_kw)], ignore_index=True)


def _carried(context: Context, start: Handover, whose: Whose) -> pd.Series:
    return start.state[start.state["name"] == _name(context, whose)].set_index("device_id")["value"].astype(float)


def _name(context: Context, whose: Whose) -> str:
    return f"{whose}_peak_kw_{context.day.date:%Y_%m}"
