"""Each home's highest import of the month so far.

The peaks travel from day to day in the hand-over's state table, as rows with the home's id and the month in their name.
So they are cut at each decision and archived like the devices' state, and a corrected day has later days settled again.
"""

import numpy as np
import pandas as pd

from hems_tasks.devices.fleet import sum_by
from hems_tasks.layout import Array
from hems_tasks.stages.context import Context
from hems_tasks.stages.handover import Handover
from hems_tasks.store.view import View


def before_day_kw(context: Context, start: Handover, home_id: pd.Index) -> Array:
    """[home]"""
    return _carried(context, start).reindex(home_id, fill_value=0.0).to_numpy()


def measured_kw(context: Context, view: View, devices_kw: Array) -> Array:
    """[home of the context]: the day's highest import in the steps that have been read by the view's cut.

    `devices_kw` is [device, step from the day's start].
    """
    home_id, meters = context.homes.home_id, context.readings(view).meters
    home_kw = (meters.of("load_kw", home_id) - meters.of("pv_kw", home_id))[:, : devices_kw.shape[1]]
    home_kw += sum_by(home_id.get_indexer(context.devices.home_id), devices_kw, len(home_id))
    return np.nan_to_num(home_kw).max(axis=1, initial=0.0)


def handed_on(context: Context, start: Handover, state: pd.DataFrame, home_id: pd.Index, day_kw: Array) -> pd.DataFrame:
    """The devices' end state with the month's peaks, given each home's highest import of this day."""
    peak_kw = pd.concat([_carried(context, start), pd.Series(day_kw, home_id)]).groupby(level=0).max()
    rows = pd.DataFrame({"device_id": peak_kw.index, "name": _name(context), "value": peak_kw.to_numpy()})
    return pd.concat([state, rows.astype(state.dtypes)], ignore_index=True)


def _carried(context: Context, start: Handover) -> pd.Series:
    return start.state[start.state["name"] == _name(context)].set_index("device_id")["value"].astype(float)


def _name(context: Context) -> str:
    return f"home_peak_kw_{context.day.date:%Y_%m}"
