"""The limits at the connection point, step by step."""

import numpy as np

from hems_tasks.clock import Day
from hems_tasks.layout import Array
from hems_tasks.market.settings import GridSettings
from hems_tasks.optimize.problem import GridLimits


def unlimited(limit: float | None) -> float:
    return np.inf if limit is None else limit


def grid_limits(settings: GridSettings, day: Day) -> GridLimits:
    return GridLimits(
        low_kw=np.full(len(day), -unlimited(settings.max_export_kw)),
        high_kw=np.full(len(day), unlimited(settings.max_import_kw)),
        ramp_kw=np.full(len(day), unlimited(settings.max_ramp_kw_per_h) * day.step_hours),
        shortfall_eur_kwh=settings.shortfall_eur_kwh,
    )


def nearest_allowed_kw(power_kw: Array, grid: GridLimits, range_kw: tuple[Array, Array]) -> Array:
    """A position that follows `power_kw` as far as the limits let it. It keeps the ramps if any position can."""
    floor_kw, ceiling_kw = (np.clip(side, grid.low_kw, grid.high_kw) for side in range_kw)
    low_kw, high_kw = floor_kw.copy(), ceiling_kw.copy()
    for t in reversed(range(len(power_kw) - 1)):  # start moving in time for a limit that comes later
        low_kw[t] = np.clip(low_kw[t + 1] - grid.ramp_kw[t + 1], floor_kw[t], ceiling_kw[t])
        high_kw[t] = np.clip(high_kw[t + 1] + grid.ramp_kw[t + 1], floor_kw[t], ceiling_kw[t])
    position_kw, before_kw = power_kw.astype(float), grid.previous_position_kw
    for t, ramp_kw in enumerate(grid.ramp_kw):
        if before_kw is not None:
            position_kw[t] = np.clip(position_kw[t], before_kw - ramp_kw, before_kw + ramp_kw)
        before_kw = position_kw[t] = np.clip(position_kw[t], low_kw[t], high_kw[t])
    return position_kw
