"""Fits the price, load or PV forecast. If its method fails or hangs, the naive forecast is used."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from hems_tasks import clock
from hems_tasks.forecast import fit
from hems_tasks.forecast.settings import PRICE_HISTORY_DAYS, ForecastSettings
from hems_tasks.forecast.values import Forecast, History
from hems_tasks.stages._runner import run_stage
from hems_tasks.stages._table import time_limit_s
from hems_tasks.stages.context import Context
from hems_tasks.stages.outcome import Outcome
from hems_tasks.stages.stage import Result, cause, in_time, refuse_after_crashes, require_numbers
from hems_tasks.store.runs import RunKey

_LABELS = {"price": ("day-ahead price", "EUR/MWh"), "load": ("load", "kW"), "pv": ("PV", "kW")}


def forecast(key: RunKey, series: str) -> Outcome:
    """Fits that forecast, after the meter history that it rests on. The alerts are those of both."""
    cleaned = run_stage(key, "history")
    return Outcome.of([Outcome("", cleaned.alerts), run_stage(key, f"forecast_{series}")])


def compute(context: Context, series: str) -> Result:
    settings, history = context.config.forecast, _history(context, series)
    asked, alerts = getattr(settings, series), _input_alerts(context, series, history)
    if series == "price" and history.values.isna().all():
        # A flat price moves no device, which leaves a bid for the homes' own use.
        flat = fit.forecast(series, replace(history, values=history.values.fillna(0.0)), settings, "naive")
        found = replace(flat, method="none")
        alerts.append("fallback: there are no day-ahead prices to learn from, so the bid ignores prices")
    else:
        try:
            refuse_after_crashes(context)
            found = in_time(
                context, partial(_fit, series, history, settings), time_limit_s(f"forecast_{series}", context)
            )
            why = "its history is too short"
        except Exception as error:
            # The naive forecaster has no use for the weather, which may be what the other stumbled on.
            found, why = fit.forecast(series, replace(history, weather=pd.DataFrame()), settings, "naive"), cause(error)
        if found.method != asked:
            alerts.append(f"fallback: the {series} forecast uses the method {found.method} in place of {asked}: {why}")
    facts = {
        "method": found.method,
        "fallback": bool(alerts),
        "weather_undated": context.at_decision.undated("weather", context.day.times),
    }
    name, unit = _LABELS[series]
    summary = f"{name} forecast: {found.median.mean():.1f} {unit} on average (method: {found.method})"
    return Result(summary, found.tables(), facts, tuple(alerts))


compute_price = partial(compute, series="price")
compute_load = partial(compute, series="load")
compute_pv = partial(compute, series="pv")


def _fit(series: str, history: History, settings: ForecastSettings) -> Forecast:
    found = fit.forecast(series, history, settings)
    require_numbers(found.quantiles, found.paths)
    return found


def _history(context: Context, series: str) -> History:
    config, day, view = context.config, context.day, context.at_decision
    if series == "price":
        first = min(view.first_time("day_ahead_prices") or day.start, day.shifted(-1).start)
        days = context.begun.get("price_history_days", PRICE_HISTORY_DAYS)
        start = max(day.shifted(-days).start, config.day_at(first).start)
        values = view.frame("day_ahead_prices", clock.steps(start, day.start, day.step_minutes))["price_eur_mwh"]
    else:
        values = context.run.table("history", "fleet_history").set_index("time")[f"{series}_kw"]
    weather = view.frame("weather", clock.steps(values.index[0], day.end, day.step_minutes)).dropna(axis=1, how="all")
    latitude, longitude = (config.location.latitude, config.location.longitude) if config.location else (None, None)
    return History(day, view.cut, values, weather, latitude, longitude, config.market.zone)


def _input_alerts(context: Context, series: str, history: History) -> list[str]:
    day, known = context.day, history.values.dropna()
    if series == "price" and len(known):
        due = min(day.start, context.config.day_at(context.at_decision.known_until("day_ahead_prices")).end)
        if (end := known.index[-1] + day.step) < due:
            return [f"day-ahead prices are stale: they end {end:%Y-%m-%d %H:%M} UTC; check sources.day_ahead_prices"]
    if series == "pv" and context.config.sources.weather:
        covered = pd.notna(history.weather.loc[day.start :].to_numpy()).any(axis=1)
        if np.mean(covered) < 0.5:
            return ["weather is missing for the delivery day, so load and PV are forecast without it"]
    return []
