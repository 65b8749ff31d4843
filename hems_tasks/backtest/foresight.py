"""Forecasts that are the truth. Only the backtest's `perfect` policy, on a shelf of its own, ever gets them."""

import numpy as np

from hems_tasks.forecast.values import LEVELS, UNDATED, Forecast
from hems_tasks.stages._2_bid.home_forecast import as_known
from hems_tasks.stages._3_after_bid.clear import clearing_prices
from hems_tasks.stages._5_settlement.metering import metered
from hems_tasks.stages.context import Context
from hems_tasks.stages.stage import Result


def true_forecast(context: Context, series: str) -> Result:
    view = context.at_decision.at(context.day.end).without_delays()
    if series == "price":
        values = clearing_prices(context, view)
    else:
        values = getattr(metered(context, view), f"{series}_kw").sum(axis=0)
    quantiles = np.tile(values, (len(LEVELS), 1))
    found = Forecast(context.day.times, quantiles, series, "perfect", values[None], np.array([UNDATED]))
    facts = {"method": found.method, "fallback": False, "weather_undated": False}
    return Result(f"{series}: perfect foresight", found.tables(), facts)


def true_homes(context: Context) -> Result:
    homes = metered(context, context.at_decision.at(context.day.end).without_delays())
    return Result("homes: perfect foresight", as_known(context, homes.home_id, homes.load_kw, homes.pv_kw).tables())
