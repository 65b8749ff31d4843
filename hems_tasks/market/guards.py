"""The ends of a bid curve, at prices that no scenario came near."""

import numpy as np

from hems_tasks.layout import Array
from hems_tasks.optimize.problem import Curves, GridLimits

GUARD_POINTS = 4


def guarded(
    curves: Curves, idle_kw: Array, band_eur_kwh: tuple[float, float], grid: GridLimits, range_kw: tuple[Array, Array]
) -> Curves:
    """Far above the day's band of prices the fleet stops buying for its devices, and far below it stops selling from
    them. The change begins one band's width outside it and is complete at two, as far as the grid's limits allow."""
    most_kw, least_kw = curves.power_kw[:, 0], curves.power_kw[:, -1]
    before_kw = np.nan if grid.previous_position_kw is None else grid.previous_position_kw
    # Each ramp has two ends that may move, and each gets half of its room.
    up_kw, down_kw = (
        np.nan_to_num((grid.ramp_kw - change_kw) / 2, nan=np.inf, posinf=np.inf).clip(min=0)
        for change_kw in (most_kw - np.r_[before_kw, least_kw[:-1]], np.r_[before_kw, most_kw[:-1]] - least_kw)
    )
    idle_kw = idle_kw.clip(*grid.position_range_kw(range_kw))
    cheap_kw = idle_kw.clip(most_kw, most_kw + np.minimum(up_kw, np.r_[down_kw[1:], np.inf]))
    dear_kw = idle_kw.clip(least_kw - np.minimum(down_kw, np.r_[up_kw[1:], np.inf]), least_kw)
    low, high = min(band_eur_kwh[0], curves.price_eur_kwh.min()), max(band_eur_kwh[1], curves.price_eur_kwh.max())
    outside = (high - low) * np.tile([1, 2], (len(idle_kw), 1))
    return Curves(
        np.column_stack([low - outside[:, ::-1], curves.price_eur_kwh, high + outside]),
        np.column_stack([cheap_kw, most_kw, curves.power_kw, least_kw, dear_kw]),
    )
