"""The fleet's load less its PV: the day-ahead distribution, and its update as the day's readings come in."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtri

from hems_tasks.forecast.joint import draw
from hems_tasks.forecast.past import held_steps
from hems_tasks.forecast.values import LEVELS, Forecast, Quantiles, long_table, wide_array
from hems_tasks.layout import Array

OFFSET_LEVELS = (np.arange(9) + 0.5) / 9
"""The middles of nine equally likely slices."""

_DRAWS = 4000


@dataclass(frozen=True)
class NetLoad(Quantiles):
    """In kW."""

    covariance: Array
    """[step, step], of the day-ahead errors."""
    surprise_kw: Array
    """[offset, step]: equally likely errors that are left when a step is forecast just before it starts."""

    def update(self, observed_kw: Array) -> Array:
        """[offset, step]: equally likely net loads, rising with the offset, given the readings (NaN where unknown)."""
        seen = np.isfinite(observed_kw)
        gain = np.linalg.solve(self.covariance[np.ix_(seen, seen)], self.covariance[seen])
        centre = self.median + (observed_kw - self.median)[seen] @ gain
        prior = np.diag(self.covariance)
        left = (prior - (self.covariance[seen] * gain).sum(axis=0)).clip(min=0)
        offsets = np.array([self.quantile(level) for level in OFFSET_LEVELS]) - self.median
        return np.where(seen, observed_kw, centre + offsets * np.sqrt(left / prior))

    def tables(self) -> dict[str, pd.DataFrame]:
        """The forecast as tables that parquet can hold."""
        errors = {"time": self.times, "covariance": list(self.covariance), "surprise_kw": list(self.surprise_kw.T)}
        quantiles = long_table(self.times, "quantile", np.array(LEVELS), self.quantiles)
        return {"quantiles": quantiles.assign(series="net_load"), "errors": pd.DataFrame(errors)}

    @classmethod
    def from_tables(cls, tables: Mapping[str, pd.DataFrame]) -> "NetLoad":
        errors = tables["errors"].sort_values("time")
        covariance, surprise_kw = (np.stack(list(errors[name])) for name in ("covariance", "surprise_kw"))
        return cls(*wide_array(tables["quantiles"], "quantile"), covariance, surprise_kw.T)


def combine(load: Forecast, pv: Forecast) -> NetLoad:
    """Quantiles do not subtract, so they are taken from joint draws of the two."""
    load_kw, pv_kw = draw([load, pv], _DRAWS, np.random.default_rng(0))
    quantiles = np.quantile(load_kw - pv_kw, LEVELS, axis=0)
    step_minutes = (load.times[1] - load.times[0]) // pd.Timedelta(minutes=1)
    covariance = _arma_covariance(load.paths, step_minutes) + _arma_covariance(pv.paths, step_minutes)
    covariance += np.diag(1e-4 * np.diag(covariance) + 1e-9)
    surprise_kw = np.outer(ndtri(OFFSET_LEVELS), np.diag(np.linalg.cholesky(covariance)))
    return NetLoad(load.times, quantiles, covariance, surprise_kw)


def _arma_covariance(paths: Array, step_minutes: int) -> Array:
    from hems_tasks.forecast.arma import Arma  # the re-solves import this module, and need no statsmodels

    held = held_steps(paths, step_minutes)
    errors = (paths - paths.mean(axis=0))[:200, ::held]
    scale = paths[:, ::held].std(axis=0)
    live = scale > 0.05 * scale.max()
    covariance = np.outer(scale, scale) * Arma.fit((errors[:, live] / scale[live]).ravel()).correlation(len(scale))
    return covariance.repeat(held, axis=0).repeat(held, axis=1)
