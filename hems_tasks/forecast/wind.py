"""Wind-speed scenarios from an ARMA model (Gazafroudi et al., wind and electric vehicles)."""

import numpy as np

from hems_tasks.errors import HemsError
from hems_tasks.forecast.arma import Arma
from hems_tasks.layout import Array

_ERROR_SHARE = 0.5
"""The standard deviation of a day-ahead forecast's error, as a share of the wind's own. It is an assumption: the
weather source holds forecasts only, so their errors cannot be measured."""


def wind_speed_scenarios(past_ms: Array, forecast_ms: Array, count: int, seed: int) -> Array:
    """[scenario, step], equally likely, in m/s.

    `past_ms` is in time order and on the same step as `forecast_ms`; both may hold NaN. The model is fitted to the
    root of the speed, which is close to normal where the speed is Weibull. A step without a forecast takes the
    past's mean and its whole spread.
    """
    past, forecast = (np.sqrt(np.asarray(speed, dtype=float).clip(min=0)) for speed in (past_ms, forecast_ms))
    past, known = past[np.isfinite(past)], np.isfinite(forecast)
    if len(past) < 3:
        past = np.append(past, forecast[known])
    if not len(past):
        raise HemsError("a wind turbine needs wind_speed_ms in sources.weather, and there is none")
    centre = np.where(known, forecast, past.mean())
    spread = np.where(known, _ERROR_SHARE, 1.0) * past.std()
    noise = Arma.fit(past).simulate(-(-count // 2), len(forecast), np.random.default_rng(seed))
    # Mirrored pairs keep a handful of scenarios centred; an odd one out is the forecast itself.
    noise = np.vstack([noise[: count // 2], -noise[: count // 2], np.zeros((count % 2, len(forecast)))])
    return (centre + spread * noise).clip(min=0) ** 2
