"""Reads the position that was really cleared, where `sources.positions` gives it."""

import numpy as np

from hems_tasks._counted import counted
from hems_tasks.layout import Array
from hems_tasks.stages._2_bid.terms import tolerance_kw
from hems_tasks.stages.context import Context
from hems_tasks.store.view import View


def real_kwh(context: Context, view: View, own_kwh: Array) -> Array:
    """Returns the real position, or else `own_kwh`, which is what the bid's curves clear at.

    A what-if or a backtest made a bid of its own, and always keeps `own_kwh`.
    """
    if not context.is_record:
        return own_kwh
    given_kwh = view.values("positions", context.day.times)[0] * context.day.step_hours
    return np.where(np.isnan(given_kwh), own_kwh, given_kwh)


def difference_alerts(context: Context, own_kwh: Array, position_kwh: Array) -> list[str]:
    day, gap_kwh = context.day, position_kwh - own_kwh
    differs = np.abs(gap_kwh) > tolerance_kw(context) * day.step_hours
    if not differs.any():
        return []
    worst = np.abs(gap_kwh).argmax()
    return [
        f"the position of {day} in sources.positions differs from the bid's cleared volume in "
        f"{counted(differs.sum(), 'step')}, "
        f"the most at {day.times[worst].tz_convert(day.timezone):%H:%M}: {position_kwh[worst]:.2f} kWh against "
        f"{own_kwh[worst]:.2f}; hems steers and settles on sources.positions"
    ]
