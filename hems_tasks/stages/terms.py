"""The parts of a problem that the day-ahead plan and the re-solves state alike."""

from dataclasses import replace

import numpy as np
import pandas as pd

from hems_tasks.devices.base import Horizon
from hems_tasks.layout import Array
from hems_tasks.market.limits import grid_limits, unlimited
from hems_tasks.optimize.problem import GridLimits, HomeTerms
from hems_tasks.stages.context import Context
from hems_tasks.store.view import View

_NIGHT_HOURS = 6


def horizon(context: Context, view: View, first_step: int, price_eur_mwh: Array) -> Horizon:
    """Energy left at midnight is worth the next night's prices if they are out, else those of the night before."""
    config, day = context.config, context.day
    night = round(_NIGHT_HOURS / day.step_hours)
    next_eur_mwh = known_prices(view, day.shifted(1).times[:night], price_eur_mwh[:night])
    return Horizon(
        steps=range(first_step, len(day)),
        step_hours=day.step_hours,
        shortfall_eur_kwh=config.comfort.shortfall_eur_kwh,
        end_of_day=config.planning.end_of_day,
        leftover_eur_kwh=float(next_eur_mwh.mean()) / 1000 + config.tariff.import_fee_eur_kwh / 2,
    )


def known_prices(view: View, times: pd.DatetimeIndex, otherwise_eur_mwh: Array) -> Array:
    price = view.frame("day_ahead_prices", times)["price_eur_mwh"].to_numpy()
    return np.where(np.isnan(price), otherwise_eur_mwh, price)


def limits(context: Context, view: View, position_kw: float | None, metered_kw: float | None) -> GridLimits:
    """Takes the position and the metered power of the step before the horizon."""
    found = grid_limits(context.config.grid, context.day)
    return replace(found, previous_position_kw=position_kw, previous_metered_kw=metered_kw)


def home_terms(context: Context, view: View, price_eur_mwh: Array) -> HomeTerms | None:
    """None if only the fleet's total matters. `price_eur_mwh` is [scenario, step]."""
    grid, fee_eur_kwh = context.config.grid, context.config.tariff.import_fee_eur_kwh
    if not fee_eur_kwh and grid.home_max_import_kw is None and grid.home_max_export_kw is None:
        return None
    count = len(context.homes.home_id)
    return HomeTerms(
        loads=context.homes,
        import_eur_kwh=np.full_like(price_eur_mwh, fee_eur_kwh),
        export_eur_kwh=np.zeros_like(price_eur_mwh),
        max_import_kw=np.full(count, unlimited(grid.home_max_import_kw)),
        max_export_kw=np.full(count, unlimited(grid.home_max_export_kw)),
    )
