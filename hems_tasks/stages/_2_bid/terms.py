"""Builds the inputs that the bid and the re-solves have in common: horizon, grid limits, tariffs and spread."""

from dataclasses import replace

import numpy as np
import pandas as pd

from hems_tasks.clock import Day
from hems_tasks.devices.base import Horizon
from hems_tasks.layout import Array
from hems_tasks.market.limits import planning_limits
from hems_tasks.market.tariffs import Retail, peak_eur_kw
from hems_tasks.optimize.problem import GridLimits, HomeTerms
from hems_tasks.stages._1_inputs.requests import known_requests
from hems_tasks.stages._2_bid import peaks
from hems_tasks.stages._3_after_bid.share_credits import traded_kwh
from hems_tasks.stages._5_settlement.handover import Handover
from hems_tasks.stages.context import Context
from hems_tasks.store.view import View

_NIGHT_HOURS = 6
_KEPT = 0.95  # of a stored kWh, after the losses of using it
_TOLERANCE_KW_PER_HOME = 0.0004
_TIE_BREAKING_SPREAD_EUR_MWH = 1.0


def horizon(context: Context, view: View, first_step: int, price_eur_mwh: Array) -> Horizon:
    """Builds the horizon from `first_step` to midnight, with the terminal value of stored energy.

    That value comes from the next night's prices if they are published, and otherwise from this day's first hours.
    """
    config, day = context.config, context.day
    night = round(_NIGHT_HOURS / day.step_hours)
    next_eur_mwh = known_prices(view, day.shifted(1).times[:night], price_eur_mwh[:night])
    return Horizon(
        steps=range(first_step, len(day)),
        step_hours=day.step_hours,
        shortfall_eur_kwh=config.comfort.shortfall_eur_kwh,
        end_of_day=config.planning.end_of_day,
        leftover_eur_kwh=_KEPT * float(next_eur_mwh.mean()) / 1000 + _stored_premium_eur_kwh(context, next_eur_mwh),
    )


def known_prices(view: View, times: pd.DatetimeIndex, otherwise_eur_mwh: Array) -> Array:
    price = view.values("day_ahead_prices", times)[0]
    return np.where(np.isnan(price), otherwise_eur_mwh, price)


def limits(context: Context, view: View, position_kw: float | None, metered_kw: float | None) -> GridLimits:
    """Builds the grid limits. `position_kw` and `metered_kw` are those of the step before the horizon."""
    found = planning_limits(context.config.grid, context.day, known_requests(context, view))
    return replace(found, previous_position_kw=position_kw, previous_metered_kw=metered_kw)


def margin_kw(context: Context, first_step: int, net_load_kw: Array) -> Array | None:
    """Returns a re-solve's safety margin to the fleet's limits, by step. `net_load_kw` holds equally likely loads.

    Each later step will be solved again just before it begins, so only the error that is left by then counts.
    """
    deviations = context.config.grid.margin_deviations
    if not deviations or not context._began_with("grid", "margin_deviations"):
        return None
    deviation_kw = context.net_load.surprise_kw.std(axis=0)
    deviation_kw[first_step] = net_load_kw[:, first_step].std()
    return deviations * deviation_kw


def tolerance_kw(context: Context) -> float:
    """Returns the tolerance within which a limit still counts as kept."""
    return _TOLERANCE_KW_PER_HOME * max(len(context.homes.home_id), 25)


def retail_prices(context: Context, price_eur_mwh: Array) -> tuple[Array, Array]:
    """Returns a home's all-in import price and its export price, in EUR/kWh, as [..., step]."""
    retail = Retail.of(context.config.tariff, context.day, price_eur_mwh)
    return retail.buy_eur_kwh, retail.sell_eur_kwh


def spread_eur_kwh(context: Context) -> float:
    """Returns the imbalance spread to plan with.

    Homes' bills contain no imbalance. When the bills are minimised, the spread is so small that it only breaks ties.
    """
    spread_eur_mwh = context.config.market.imbalance_spread_eur_mwh
    if context.config.tariff.minimise == "bills":
        spread_eur_mwh = min(spread_eur_mwh, _TIE_BREAKING_SPREAD_EUR_MWH)
    return spread_eur_mwh / 1000


def home_terms(
    context: Context, view: View, price_eur_mwh: Array, start: Handover | None = None, devices_kw: Array | None = None
) -> HomeTerms | None:
    """Builds the homes' tariff and connection limits. Returns None if only the fleet's total matters.

    `price_eur_mwh` is [scenario, step]. The month's peaks come from `start` and from the steps of the day that are
    over, in which the devices took `devices_kw`.
    """
    tariff, home_id = context.config.tariff, context.homes.home_id
    import_eur_kwh, export_eur_kwh = beside_wholesale_eur_kwh(context, context.day, price_eur_mwh)
    priced = import_eur_kwh.any() or export_eur_kwh.any() or tariff.peak_eur_kw_month
    if not priced and np.isinf(context.home_limits_kw).all():
        return None
    peak_kw = np.full(len(home_id), tariff.peak_free_kw)
    if tariff.peak_eur_kw_month and start is not None:
        peak_kw = np.maximum(peak_kw, peaks.before_day_kw(context, start, home_id))
    if tariff.peak_eur_kw_month and devices_kw is not None:
        peak_kw = np.maximum(peak_kw, peaks.measured_kw(context, view, devices_kw))
    sharing, hours = context.config.sharing.enabled, context.day.step_hours
    return HomeTerms(
        loads=context.homes,
        import_eur_kwh=import_eur_kwh,
        export_eur_kwh=export_eur_kwh,
        max_import_kw=context.home_limits_kw[0],
        max_export_kw=context.home_limits_kw[1],
        peak_eur_kw=peak_eur_kw(tariff),
        peak_kw=peak_kw,
        peak_outlook=peaks.outlook(context),
        sharing=sharing,
        traded_kw=traded_kwh(context, home_id) / hours if sharing and devices_kw is not None else None,
    )


def beside_wholesale_eur_kwh(context: Context, day: Day, price_eur_mwh: Array) -> tuple[Array, Array]:
    """Returns what a home's import costs and its export earns on top of the day-ahead price.

    The day-ahead price itself is counted in the fleet's trade.
    """
    retail = Retail.of(context.config.tariff, day, price_eur_mwh)
    # The internal market promises savings at retail prices, so a community that shares is steered by those.
    if retail.tariff.minimise == "community" and not context.config.sharing.enabled:
        return retail.passed_on_eur_kwh, np.zeros_like(price_eur_mwh)
    return retail.buy_eur_kwh - price_eur_mwh / 1000, retail.sell_eur_kwh - price_eur_mwh / 1000


def _stored_premium_eur_kwh(context: Context, night_eur_mwh: Array) -> float:
    """Returns what the tariff adds to a kWh kept overnight: the mean of its import and export surcharges."""
    tomorrow = context.day.shifted(1)
    price_eur_mwh = np.resize(night_eur_mwh, len(tomorrow))
    return float(np.array(beside_wholesale_eur_kwh(context, tomorrow, price_eur_mwh))[:, : len(night_eur_mwh)].mean())
