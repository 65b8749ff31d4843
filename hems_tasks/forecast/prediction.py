"""What a forecaster returns, and ways to make paths from quantiles or quantiles from paths."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from hems_tasks.clock import seed
from hems_tasks.forecast.past import Past
from hems_tasks.forecast.values import LEVELS, UNDATED
from hems_tasks.layout import Array

SIMULATED_PATHS = 1000


@dataclass(frozen=True)
class Prediction:
    """The arrays of a Forecast, on the steps of `Past.day`."""

    quantiles: Array
    paths: Array
    origins: Array


def generator(past: Past) -> np.random.Generator:
    return np.random.default_rng(seed("forecast", past.series, past.day.date))


def from_paths(paths: Array, origins: Array | None = None) -> Prediction:
    """For a method that samples whole days."""
    origins = np.full(len(paths), UNDATED) if origins is None else origins
    return Prediction(np.quantile(paths, LEVELS, axis=0, method="weibull"), paths, origins)


def from_quantiles(past: Past, quantiles: Array, errors: Array) -> Prediction:
    """For a method that gives each step's quantiles: paths follow an ARMA model of its past errors [day, step]."""
    from hems_tasks.forecast.arma import Arma  # statsmodels is slow to import, and most methods do without

    quantiles = np.sort(quantiles, axis=0)
    model = Arma.fit_days(errors)
    levels = ndtr(model.simulate(SIMULATED_PATHS, quantiles.shape[1], generator(past)))
    paths = np.column_stack([np.interp(u, LEVELS, q) for u, q in zip(levels.T, quantiles.T, strict=True)])
    return Prediction(quantiles, paths, np.full(len(paths), UNDATED))
