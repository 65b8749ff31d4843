"""The forecasts and measurements that devices are given, before the day and during it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hems_tasks.clock import Day
from hems_tasks.devices.settings import ComfortSettings
from hems_tasks.layout import Array, Panel


@dataclass(frozen=True)
class HomeLoads:
    """Each home's expected load and PV, [home, step]."""

    home_id: pd.Index
    load_kw: Array
    pv_kw: Array

    def net_kw(self, fleet_kw: Array) -> Array:
        """Returns each home's load less PV when the fleet's is `fleet_kw`.

        The difference from the expected total is spread over the homes in proportion to their load plus PV.
        """
        expected = self.load_kw - self.pv_kw
        weight = np.abs(self.load_kw) + np.abs(self.pv_kw) + 1e-6
        return expected + weight / weight.sum(axis=0) * (fleet_kw - expected.sum(axis=0))


@dataclass(frozen=True)
class Outlook:
    """What is known of a day at its day-ahead decision."""

    day: Day
    seed: int
    comfort: ComfortSettings
    gamma_hot_water: float
    homes: HomeLoads
    load_kw: Array
    """The fleet's load in each scenario, [scenario, step]."""
    pv_kw: Array
    panel: Callable[[str, pd.DatetimeIndex], Panel]
    """Reads a source with members, such as meters, cut at the decision."""
    weather: Callable[[pd.DatetimeIndex], pd.DataFrame]


@dataclass(frozen=True)
class Readings:
    """What has been measured of a day so far, on its steps. The rest is NaN."""

    day: Day
    seed: int
    ended_steps: int
    meters: Panel
    telemetry: Panel
    weather: pd.DataFrame
    """The latest known weather, which is a forecast for the steps to come."""
    panel: Callable[[str, pd.DatetimeIndex], Panel]
    """Reads another source with members, cut at the present."""
