"""The fleet's load less its PV: the day-ahead distribution, and its update as the day's readings come in.

The update's error covariance mixes an ARMA(2,1) model with that of the sampled days, and is scaled by hour and
sunshine.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from hems_tasks.forecast.joint import draw
from hems_tasks.forecast.past import held_steps
from hems_tasks.forecast.values import LEVELS, UNDATED, Forecast, Quantiles, long_table, wide_array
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
        left = np.sqrt((prior - (self.covariance[seen] * gain).sum(axis=0)).clip(min=0))
        # The spread runs from the day-ahead one, far from any reading, to the surprise just after one.
        gap = np.sqrt(prior) - self._surprise_deviation
        far = np.divide(left - self._surprise_deviation, gap, out=np.ones_like(gap), where=gap > 1e-6).clip(0, 1)
        return np.where(seen, observed_kw, centre + far * self._day_ahead_offsets + (1 - far) * self.surprise_kw)

    @cached_property
    def _day_ahead_offsets(self) -> Array:
        return np.array([self.quantile(level) for level in OFFSET_LEVELS]) - self.median

    @cached_property
    def _surprise_deviation(self) -> Array:
        held = held_steps(self.surprise_kw, _step_minutes(self.times))
        return np.diag(np.linalg.cholesky(self.covariance[::held, ::held])).repeat(held)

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
    # Readings that are coarser than the step also arrive that much less often.
    held = held_steps(load_kw - pv_kw, _step_minutes(load.times))
    net_kw = (load_kw - pv_kw)[:, ::held]
    quantiles = np.quantile(net_kw, LEVELS, axis=0)
    # The draws' median allows for skew but rests on few days; the difference of the medians is steady but does not.
    median = (quantiles[LEVELS.index(0.5)] + (load.median - pv.median)[::held]) / 2
    quantiles[LEVELS.index(0.5)] = median.clip(*quantiles[[LEVELS.index(0.4), LEVELS.index(0.6)]])
    errors = net_kw - quantiles[LEVELS.index(0.5)]
    # Past days show what ARMA cannot, such as load and PV erring together, but few of them show it poorly.
    days = 0 if UNDATED in (load.origins[0], pv.origins[0]) else len(np.intersect1d(load.origins, pv.origins))
    trust = days / (days + 60 + 2.5 * errors.shape[1])
    covariance = (1 - trust) * (_arma_covariance(load.paths[:, ::held]) + _arma_covariance(pv.paths[:, ::held]))
    covariance += trust * errors.T @ errors / len(errors)
    factor = np.linalg.cholesky(_definite(covariance))
    shape = np.quantile(errors @ np.linalg.inv(factor).T, OFFSET_LEVELS)
    surprise_kw = np.outer(shape, np.diag(factor))
    covariance = _definite(covariance.repeat(held, axis=0).repeat(held, axis=1))
    return NetLoad(load.times, quantiles.repeat(held, axis=1), covariance, surprise_kw.repeat(held, axis=1))


def _arma_covariance(paths: Array) -> Array:
    from hems_tasks.forecast.arma import Arma  # the re-solves import this module, and need no statsmodels

    scale = paths.std(axis=0)
    return np.outer(scale, scale) * Arma.fit_days((paths - paths.mean(axis=0))[-200:]).correlation(len(scale))


def _definite(covariance: Array) -> Array:
    return covariance + np.diag(1e-4 * np.diag(covariance) + 1e-9)


def _step_minutes(times: pd.DatetimeIndex) -> int:
    return (times[1] - times[0]) // pd.Timedelta(minutes=1)
