"""Joint whole-day scenarios from the three forecasts."""

import numpy as np

from hems_tasks.forecast.joint import draw
from hems_tasks.forecast.values import Forecast
from hems_tasks.scenarios.settings import ScenarioSettings
from hems_tasks.scenarios.values import Scenarios


def generate(price: Forecast, load: Forecast, pv: Forecast, settings: ScenarioSettings, seed: int) -> Scenarios:
    """`settings.count` equally likely days."""
    drawn = draw([price, load, pv], settings.count, np.random.default_rng(seed))
    return Scenarios(np.full(settings.count, 1 / settings.count), *drawn)
