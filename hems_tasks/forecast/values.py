"""What a forecaster is given, and what it gives back."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hems_tasks.clock import Day
from hems_tasks.layout import Array

LEVELS = (0.01, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99)
"""The levels of every table of quantiles."""

UNDATED = -1
"""The origin of a path that was simulated, rather than made from one past day's errors."""


@dataclass(frozen=True)
class History:
    """One series and the weather, as known at `known_at`. Both are on the day's step, in UTC, with NaN for gaps."""

    day: Day
    """The delivery day to forecast."""
    known_at: pd.Timestamp
    values: pd.Series
    """The fleet's load or PV in kW, or the price in EUR/MWh, from whole local days back up to the day's start."""
    weather: pd.DataFrame
    """From the first of `values` to the day's end. Holds only the columns that have data, which may be none."""
    latitude: float | None
    longitude: float | None
    zone: str | None
    """The bidding zone, such as NL or DE_LU, which also gives the country for holidays."""


@dataclass(frozen=True)
class Quantiles:
    """The distribution of one series at each step of a day."""

    times: pd.DatetimeIndex
    quantiles: Array
    """[level, step], at LEVELS."""

    def quantile(self, level: float) -> Array:
        """[step], interpolated between LEVELS."""
        return np.array([np.interp(level, LEVELS, column) for column in self.quantiles.T])

    @property
    def median(self) -> Array:
        return self.quantiles[LEVELS.index(0.5)]


@dataclass(frozen=True)
class Forecast(Quantiles):
    """One series for one day, in the unit of its history."""

    series: str
    method: str
    """The method that really ran: `naive` where the history was too short for the one asked for."""
    paths: Array
    """[path, step]: equally likely whole days."""
    origins: Array
    """[path]: the ordinal of the past day whose errors made the path, or UNDATED. Paths of different series with
    the same origin belong together."""

    def tables(self) -> dict[str, pd.DataFrame]:
        """The forecast as tables that parquet can hold."""
        quantiles = long_table(self.times, "quantile", np.array(LEVELS), self.quantiles)
        return {
            "quantiles": quantiles.assign(series=self.series, method=self.method),
            "paths": pd.DataFrame({"origin": self.origins, "values": list(self.paths)}),
        }

    @classmethod
    def from_tables(cls, tables: Mapping[str, pd.DataFrame]) -> "Forecast":
        table, paths = tables["quantiles"], tables["paths"]
        times, quantiles = wide_array(table, "quantile")
        series, method = table["series"].iloc[0], table["method"].iloc[0]
        return cls(times, quantiles, series, method, np.stack(list(paths["values"])), paths["origin"].to_numpy())


def long_table(times: pd.DatetimeIndex, key: str, keys: Array, values: Array) -> pd.DataFrame:
    """[key, step] as rows of time, key and value."""
    return pd.DataFrame({"time": times.repeat(len(keys)), key: np.tile(keys, len(times)), "value": values.T.ravel()})


def wide_array(table: pd.DataFrame, key: str) -> tuple[pd.DatetimeIndex, Array]:
    """The inverse of `long_table`, whatever the order of the rows."""
    wide = table.pivot(index=key, columns="time", values="value")
    return pd.DatetimeIndex(wide.columns).as_unit("ns"), wide.to_numpy(dtype=float)
