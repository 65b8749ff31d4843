"""Measures by how much each home's meter exceeded that home's connection limits."""

import numpy as np
import pandas as pd

from hems_tasks._counted import counted
from hems_tasks.ingest.quality import some_of
from hems_tasks.layout import Array
from hems_tasks.stages.context import Context

_TOLERANCE_KW = 0.01
_WORTH_TELLING_KW = 0.25
"""The smallest turn-down that raises an alert: about one ampere, which is a charger's smallest step."""


def excess_kw(context: Context, home_id: pd.Index, meter_kw: Array) -> Array | None:
    """Returns the power beyond each home's limits, [home, step], or None if no home has a limit."""
    import_kw, export_kw = limits_kw = context._limits_kw(home_id)
    if np.isinf(limits_kw).all():
        return None
    return np.maximum(meter_kw - import_kw[:, None], -meter_kw - export_kw[:, None]).clip(min=0)


def breach_alerts(home_id: pd.Index, beyond_kw: Array | None) -> list[str]:
    if beyond_kw is None or not (is_over := beyond_kw > _TOLERANCE_KW).any():
        return []
    worst_first = home_id[np.argsort(-beyond_kw.max(axis=1), kind="stable")[: is_over.any(axis=1).sum()]]
    steps = is_over.any(axis=0).sum()
    return [
        f"homes exceeded their own limit in {counted(steps, 'step')}, by up to {beyond_kw.max():.2f} kW: "
        f"{some_of(worst_first)}"
    ]


def turned_down_alerts(device_id: Array, turned_down_kw: Array | None) -> list[str]:
    """Returns an alert for simulated devices that load management turned down. `turned_down_kw` is [device, step]."""
    if turned_down_kw is None or not (is_down := turned_down_kw > _WORTH_TELLING_KW).any():
        return []
    return [
        f"to keep the homes' own limits in {counted(is_down.any(axis=0).sum(), 'step')}, their load management "
        "had to turn these "
        f"simulated devices down by up to {turned_down_kw.max():.2f} kW: {some_of(device_id[is_down.any(axis=1)])}"
    ]
