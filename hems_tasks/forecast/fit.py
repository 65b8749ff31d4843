"""Fits the configured forecaster to one series."""

import importlib

import numpy as np

from hems_tasks.errors import HemsError
from hems_tasks.forecast.methods import naive
from hems_tasks.forecast.past import Past, TooLittleHistory, lay_out
from hems_tasks.forecast.prediction import Prediction, from_paths
from hems_tasks.forecast.settings import SERIES, ForecastSettings, methods_for
from hems_tasks.forecast.values import Forecast, History


def forecast(series: str, history: History, settings: ForecastSettings, method: str | None = None) -> Forecast:
    """The delivery day's `price`, `load` or `pv`. With too little history for the method, the naive one runs."""
    if series not in SERIES:
        raise HemsError(f"there is no series {series!r} to forecast; choose from {', '.join(SERIES)}")
    method = method or getattr(settings, series)
    if method not in methods_for(series):
        raise HemsError(f"{method!r} does not forecast {series}; choose from {', '.join(methods_for(series))}")
    if not np.isfinite(history.values[history.values.index < history.day.start].astype(float)).any():
        source = "day_ahead_prices" if series == "price" else "meters"
        raise HemsError(
            f"cannot forecast {series} for {history.day}: sources.{source} has nothing from before "
            f"{history.known_at:%Y-%m-%d %H:%M} UTC"
        )
    past = lay_out(series, history)
    try:
        found = _predict(past, method)
    except TooLittleHistory:
        method, found = "naive", naive.predict(past)
    # Load and PV may dip below zero, as inverters do at night, but no further than they ever have.
    # The ceiling catches errors that were learned across a break, such as meters that read zero until last week.
    limits = (
        (None, None)
        if series == "price"
        else (np.nanmin(past.values, initial=0), 2 * np.nanmax(past.values, initial=0))
    )
    held = len(history.day) // len(past.day)
    quantiles, paths = (np.repeat(np.clip(values, *limits), held, axis=1) for values in (found.quantiles, found.paths))
    return Forecast(history.day.times, quantiles, series, method, paths, found.origins)


def _predict(past: Past, method: str) -> Prediction:
    lowest, highest = np.nanmin(past.values), np.nanmax(past.values)
    if highest - lowest < 1e-9:  # such as a fleet without PV
        return from_paths(np.full((1, len(past.day)), lowest))
    return importlib.import_module(f"hems_tasks.forecast.methods.{method}").predict(past)
