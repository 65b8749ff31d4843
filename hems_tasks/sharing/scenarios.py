"""A home's scenarios: a few of its own recent days, which stand for them all."""

import numpy as np

from hems_tasks.layout import Array
from hems_tasks.scenarios.reduce import reduce
from hems_tasks.scenarios.settings import ScenarioSettings
from hems_tasks.scenarios.values import Scenarios

_LEAST_DAYS = 28
_DAYS_PER_SCENARIO = 2
# A day this long ago counts half, so that the scenarios follow the season.
_HALF_LIFE_DAYS = 14


def days_wanted(count: int) -> int:
    return max(_LEAST_DAYS, _DAYS_PER_SCENARIO * count)


def own_scenarios(load_kw: Array, pv_kw: Array, count: int) -> Scenarios | None:
    """From [days back, step], with NaN where nothing is known. Load and PV stay paired. None without a whole day."""
    whole = np.flatnonzero(~np.isnan(load_kw + pv_kw).any(axis=1))
    if not len(whole):
        return None
    weight = 0.5 ** (whole / _HALF_LIFE_DAYS)
    days = Scenarios(weight / weight.sum(), np.zeros(load_kw[whole].shape), load_kw[whole], pv_kw[whole])
    # Real days, since a cluster's centre would smooth away the spikes that make one home hard to predict.
    return reduce(days, ScenarioSettings(keep=count, reduction="backward"))[0]
