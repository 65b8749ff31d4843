"""Whole-day scenarios from the three forecasts.

`interstoch` takes PV's 90, 10 and 50% quantiles, with the probabilities 0.6 * optimism, 0.6 * (1 - optimism) and 0.4.
The paper's printed formulas cannot be used, because they compare a number with itself.

`monte_carlo` clips load and PV from below, so that its normal errors give no impossible values.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from hems_tasks.forecast.joint import draw
from hems_tasks.forecast.values import Forecast
from hems_tasks.layout import Array
from hems_tasks.scenarios.selection import select
from hems_tasks.scenarios.settings import ScenarioSettings
from hems_tasks.scenarios.values import Scenarios

_OUTER_PROBABILITY = 0.6
"""Weights of 0.3, 0.4 and 0.3 on the 10, 50 and 90% quantiles come close to a normal's variance."""


def generate(price: Forecast, load: Forecast, pv: Forecast, settings: ScenarioSettings, seed: int) -> Scenarios:
    if settings.method == "interval":
        bands = interval(price, settings.optimism_price), load.median[None], interval(pv, settings.optimism_pv)
        return _product([(np.full(len(band), 1 / len(band)), band) for band in bands])
    if settings.method == "interstoch":
        up = _OUTER_PROBABILITY * settings.optimism_pv
        probability = np.array([up, _OUTER_PROBABILITY - up, 1 - _OUTER_PROBABILITY])
        sun = np.array([pv.quantile(0.9), pv.quantile(0.1), pv.median])
        return _product([(np.ones(1), price.median[None]), (np.ones(1), load.median[None]), (probability, sun)])
    rng = np.random.default_rng(seed)
    if settings.method == "monte_carlo":
        drawn = [_with_normal_errors(forecast, settings.count, rng) for forecast in (price, load, pv)]
    else:
        drawn = draw([price, load, pv], settings.count, rng)
    equal = np.full(settings.count, 1 / settings.count)
    if settings.branches is None:
        return Scenarios(equal, *drawn)
    chosen = [select(values, equal, settings.branches, settings.reduction) for values in drawn]
    return _product([(few.probability, few.of(values)) for few, values in zip(chosen, drawn, strict=True)])


def interval(forecast: Forecast, optimism: float) -> Array:
    """[lower and upper, step]: the part of the 10-90% band that the optimism coefficient counts on."""
    down, up = forecast.median - forecast.quantile(0.1), forecast.quantile(0.9) - forecast.median
    return forecast.median + np.array([-(1 - optimism) * down, optimism * up])


def _with_normal_errors(forecast: Forecast, count: int, rng: np.random.Generator) -> Array:
    values = rng.normal(forecast.median, forecast.paths.std(axis=0), (count, len(forecast.times)))
    return values if forecast.series == "price" else values.clip(min=forecast.paths.min(axis=0).clip(max=0))


def _product(series: Sequence[tuple[Array, Array]]) -> Scenarios:
    """Every possible combination of independent branches of price, load and PV, each as probabilities and values."""
    picks = np.array(list(itertools.product(*(np.flatnonzero(probability) for probability, _ in series)))).T
    probability = np.prod([probability[rows] for (probability, _), rows in zip(series, picks, strict=True)], axis=0)
    return Scenarios(probability, *(values[rows] for (_, values), rows in zip(series, picks, strict=True)))
