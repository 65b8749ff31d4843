"""The limits at the connection point, step by step: the connection's own, and the grid operator's requests."""

from dataclasses import replace

import numpy as np
import pandas as pd

from hems_tasks.clock import Day
from hems_tasks.layout import Array
from hems_tasks.market.requests import asked
from hems_tasks.market.settings import GridSettings
from hems_tasks.optimize.problem import GridLimits

_STEPS_NAMED = 8


def unlimited(limit: float | None) -> float:
    return np.inf if limit is None else limit


def grid_limits(settings: GridSettings, day: Day, requests: pd.DataFrame | None = None) -> GridLimits:
    """All that the metered power is held to. A request beyond the connection leaves `low_kw` above `high_kw`."""
    low_kw, high_kw = -unlimited(settings.max_export_kw), unlimited(settings.max_import_kw)
    wanted = asked(requests, day)
    return GridLimits(
        low_kw=np.maximum(wanted.low_kw, low_kw),
        high_kw=np.minimum(wanted.high_kw, high_kw),
        ramp_kw=np.minimum(wanted.ramp_kw, unlimited(settings.max_ramp_kw_per_h) * day.step_hours),
        shortfall_eur_kwh=settings.shortfall_eur_kwh,
        connection_kw=(low_kw, high_kw),
    )


def planning_limits(settings: GridSettings, day: Day, requests: pd.DataFrame | None) -> GridLimits:
    """Limits that agree with each other, and that end the day within a ramp of what the next one is asked."""
    today = _within_connection(grid_limits(settings, day, requests))
    if requests is None:
        return today
    tomorrow = _within_connection(grid_limits(settings, day.shifted(1), requests))
    reach_kw = tomorrow.ramp_kw.cumsum()
    ends_kw = np.sort([(tomorrow.low_kw - reach_kw).max(), (tomorrow.high_kw + reach_kw).min()])
    last_low_kw, last_high_kw = ends_kw.clip(today.low_kw[-1], today.high_kw[-1])
    return replace(today, low_kw=np.r_[today.low_kw[:-1], last_low_kw], high_kw=np.r_[today.high_kw[:-1], last_high_kw])


def limit_columns(grid: GridLimits) -> dict[str, Array]:
    """For the archive, with NaN where there is no limit."""
    limits = {"min_kw": grid.low_kw, "max_kw": grid.high_kw, "max_ramp_kw": grid.ramp_kw}
    return {name: np.where(np.isfinite(kw), kw + 0.0, np.nan) for name, kw in limits.items()}


def shortfall_alerts(who: str, table: pd.DataFrame, timezone: str, tolerance_kw: float) -> list[str]:
    """One line that names the steps of `time, excess_kw` in which a limit is missed, or none."""
    missed = table[table["excess_kw"] > tolerance_kw]
    if missed.empty:
        return []
    steps = [f"{row.time.tz_convert(timezone):%H:%M} by {row.excess_kw:.2f} kW" for row in missed.itertuples()]
    rest = f", and {len(steps) - _STEPS_NAMED} more steps, by up to {missed['excess_kw'][_STEPS_NAMED:].max():.2f} kW"
    return [f"{who} a grid limit at {', '.join(steps[:_STEPS_NAMED])}{rest * (len(steps) > _STEPS_NAMED)}"]


def nearest_allowed_kw(power_kw: Array, grid: GridLimits, range_kw: tuple[Array, Array]) -> Array:
    """A position that follows `power_kw` as far as the limits let it. It keeps the ramps if any position can."""
    floor_kw, ceiling_kw = grid.position_range_kw(range_kw)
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


def _within_connection(grid: GridLimits) -> GridLimits:
    assert grid.connection_kw is not None
    return replace(grid, low_kw=grid.low_kw.clip(*grid.connection_kw), high_kw=grid.high_kw.clip(*grid.connection_kw))
