"""Forecasts the long and the short imbalance price from the latest ones that are known.

The model is of each price's gap to the day-ahead price, by quarter-hour. Each lead time has a ridge regression of its
own, so the same model serves however late the prices come. Its past errors give the quantiles.

The features are the last three gaps, their means over 1, 4 and 24 hours, the spread between long and short, the system
imbalance, the day-ahead price's level and slope, the quarter of the hour, and the usual gap at that time of day.

Gaps are clipped at 30 times their mean size before fitting. Errors are kept apart for low, middle and high forecasts.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields

import numpy as np
import pandas as pd

from hems_tasks.errors import HemsError
from hems_tasks.forecast.values import LEVELS
from hems_tasks.layout import Array

MINUTES = 15
"""The length of an imbalance settlement period."""
HISTORY_DAYS = 120
MEMORY = 96
"""A forecast looks at this many quarter-hours before the latest known one."""
_LEADS = np.array([1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 16, 24])
"""In quarter-hours after the latest known one. A lead in between, or beyond, takes the model of the one below."""
_PER_HOUR = 60 // MINUTES
_SLOTS = 24 * _PER_HOUR
_LEAST_DAYS = 2
_RIDGE_PER_LEAD = 50.0
_PROFILE_HALF_LIFE_DAYS = 10
_SPIKE = 30.0
"""In mean absolute gaps. Spikes carry much of the money, so only the wildest are cut before fitting."""
_THIRDS = (1 / 3, 2 / 3)


@dataclass(frozen=True)
class Quarters:
    """Consecutive quarter-hours, with NaN where a value is not known."""

    slot: Array
    """Its number in the local day."""
    day_ahead_eur_mwh: Array
    imbalance_eur_mwh: Array
    """[long or short, quarter]"""
    system_mw: Array
    """The whole system's imbalance."""

    @property
    def gap_eur_mwh(self) -> Array:
        return self.imbalance_eur_mwh - self.day_ahead_eur_mwh

    @property
    def latest(self) -> int | None:
        """The last one with both prices."""
        known = np.flatnonzero(~np.isnan(self.gap_eur_mwh).any(axis=0))
        return int(known[-1]) if len(known) else None


@dataclass(frozen=True)
class ImbalanceModel:
    units: Array
    """The usual size of a gap, in EUR/MWh, and of the system's imbalance, in MW."""
    profiles: Array
    """[slot, 2]: the usual gap at that time of day, and its usual difference from the rest of its hour."""
    weights: Array
    """[lead, feature, long or short]"""
    thirds_eur_mwh: Array
    """[lead, 2]: the forecast gaps that divide past forecasts into low, middle and high ones."""
    errors_eur_mwh: Array
    """[lead, third, level, long or short]: quantiles of the past errors."""
    variance: Array
    """[lead]: of the forecast gap. It grows as a quarter-hour comes nearer and more is known of it."""
    shape: Array
    """The means of the low, middle and high forecasts, in standard deviations."""

    @classmethod
    def fit(cls, past: Quarters) -> "ImbalanceModel":
        gap_eur_mwh = past.gap_eur_mwh
        is_known = ~np.isnan(gap_eur_mwh.sum(axis=0))
        if (days := is_known.sum() / _SLOTS) < _LEAST_DAYS:
            raise HemsError(f"it needs {_LEAST_DAYS} days of imbalance prices to learn from, and has {days:.1f}")
        units = np.array([_usual_size(gap_eur_mwh.mean(axis=0)), _usual_size(past.system_mw)])
        profiles_then, profiles = _profiles(np.arcsinh(gap_eur_mwh.mean(axis=0) / units[0]), past.slot)
        features = _Features(past, units, profiles_then)
        parts = []
        for lead in _LEADS:
            target = lead + np.flatnonzero(is_known[lead:] & is_known[:-lead])
            if len(target) < _SLOTS:
                raise HemsError("the imbalance prices have too many gaps to learn from")
            x, actual_eur_mwh = features.of(target - lead, target), gap_eur_mwh[:, target].T
            bound_eur_mwh = _SPIKE * units[0]
            weights = _ridge(x, actual_eur_mwh.clip(-bound_eur_mwh, bound_eur_mwh), _RIDGE_PER_LEAD * lead)
            parts.append((weights, *_spread(x @ weights, actual_eur_mwh)))
        weights, thirds, errors, variance, shapes = map(np.array, zip(*parts, strict=True))
        return cls(units, profiles, weights, thirds, errors, variance, shapes[1])

    def gaps_eur_mwh(self, now: Quarters, latest: int, target: Array) -> Array:
        """[long or short, target]: the expected gaps. Those up to `latest` are known, if they have a price at all."""
        x = _Features(now, self.units, self.profiles[now.slot]).of(np.full(len(target), latest), target)
        expected_eur_mwh = np.einsum("tf,tfs->st", x, self.weights[_row(target - latest)])
        # A surplus never earns more than a shortage costs.
        expected_eur_mwh = np.where(
            expected_eur_mwh[0] > expected_eur_mwh[1], expected_eur_mwh.mean(0), expected_eur_mwh
        )
        known_eur_mwh = now.gap_eur_mwh[:, target]
        return np.where(np.isnan(known_eur_mwh), expected_eur_mwh, known_eur_mwh)

    def quantiles_eur_mwh(self, gaps_eur_mwh: Array, lead: Array) -> Array:
        """[long or short, level, target], around those expected gaps."""
        row = _row(lead)
        third = (gaps_eur_mwh.mean(axis=0)[:, None] > self.thirds_eur_mwh[row]).sum(axis=1)
        return gaps_eur_mwh[:, None] + self.errors_eur_mwh[row, third].T

    def swings_eur_mwh(self, lead: Array, lead_then: Array) -> Array:
        """[..., 3]: equally likely changes of a forecast, from now until its lead has shrunk to `lead_then`."""
        variance = np.maximum(self.variance[_row(lead_then)] - self.variance[_row(lead)], 0)
        return np.sqrt(variance)[..., None] * self.shape

    def tables(self) -> dict[str, pd.DataFrame]:
        arrays = [getattr(self, field.name) for field in fields(self)]
        columns = {"shape": [list(array.shape) for array in arrays], "values": [array.ravel() for array in arrays]}
        return {"model": pd.DataFrame({"name": [field.name for field in fields(self)], **columns})}

    @classmethod
    def from_tables(cls, tables: Mapping[str, pd.DataFrame]) -> "ImbalanceModel":
        rows = tables["model"][["name", "shape", "values"]].to_numpy()
        return cls(**{name: np.reshape(values, shape) for name, shape, values in rows})


class _Features:
    """What is known at an origin, the latest quarter-hour with a price, and what is known ahead of a target."""

    def __init__(self, quarters: Quarters, units: Array, profiles: Array) -> None:
        long, short = np.nan_to_num(quarters.gap_eur_mwh / units[0])
        gap = (long + short) / 2
        tamed, apart = np.arcsinh(gap), np.arcsinh(short - long)
        system = np.arcsinh(np.nan_to_num(quarters.system_mw / units[1]))
        self._price = _filled(quarters.day_ahead_eur_mwh) / units[0]
        self._usual_price = _mean(self._price, MEMORY)
        recent = [tamed, _before(tamed, 1), _before(tamed, 2), *(_mean(tamed, count) for count in (4, 16, MEMORY))]
        bends = [np.tanh(3 * gap), gap.clip(-20, 20), tamed.clip(max=0)]
        others = [apart, _mean(apart, MEMORY), system, _before(system, 1), profiles[:, 1]]
        self._origin = np.column_stack([*recent, *bends, *others])
        # Hourly trades change in steps while demand changes smoothly, which tilts the price within each hour.
        ramp = np.tanh(2 * (_before(self._price, -_PER_HOUR) - _before(self._price, _PER_HOUR)))
        in_hour = (quarters.slot % _PER_HOUR + 0.5) / _PER_HOUR - 0.5
        self._target = np.column_stack([ramp, in_hour, ramp * in_hour, profiles])

    def of(self, origin: Array, target: Array) -> Array:
        """[pair, feature]. The last feature is the constant."""
        rises = [(self._price[target] - base[origin]).clip(-3, 3) for base in (self._price, self._usual_price)]
        return np.column_stack([self._origin[origin], self._target[target], *rises, np.ones(len(target))])


def _row(lead: Array) -> Array:
    return np.maximum(np.searchsorted(_LEADS, lead, side="right") - 1, 0)


def _usual_size(values: Array) -> float:
    known = values[~np.isnan(values)]
    return max(float(np.abs(known).mean()), 1.0) if len(known) else 1.0


def _before(values: Array, count: int) -> Array:
    return values[(np.arange(len(values)) - count).clip(0, len(values) - 1)]


def _mean(values: Array, count: int) -> Array:
    """Of the last `count` values up to each."""
    sums = np.cumsum(np.concatenate([np.full(count, values[0]), values]))
    return (sums[count:] - sums[:-count]) / count


def _filled(values: Array) -> Array:
    """A missing value takes the one before it."""
    is_known = ~np.isnan(values)
    return values[np.maximum.accumulate(np.where(is_known, np.arange(len(values)), is_known.argmax()))]


def _profiles(tamed: Array, slot: Array) -> tuple[Array, Array]:
    """[quarter, 2] as the days before each quarter-hour gave them, and [slot, 2] as all days give them."""
    hour = np.cumsum(slot % _PER_HOUR == 0)
    values = pd.DataFrame({"gap": tamed, "tilt": tamed - pd.Series(tamed).groupby(hour).transform("mean")})
    smooth = values.groupby(slot).ewm(halflife=_PROFILE_HALF_LIFE_DAYS).mean().droplevel(0).sort_index().groupby(slot)
    return smooth.shift().fillna(0).to_numpy(), smooth.last().reindex(range(_SLOTS)).fillna(0).to_numpy()


def _ridge(x: Array, y: Array, penalty: float) -> Array:
    """[feature, column of y]. The penalty is on standardised features, and spares the constant."""
    moments = x.T @ x
    variance = np.diag(moments) / len(x) - (moments[-1] / len(x)) ** 2
    return np.linalg.solve(moments + np.diag(np.append(penalty * np.maximum(variance[:-1], 1e-4), 0)), x.T @ y)


def _spread(fitted_eur_mwh: Array, actual_eur_mwh: Array) -> tuple[Array, Array, float, Array]:
    """Of one lead: the thirds of its forecasts, its errors in each, the forecasts' variance, and their shape."""
    middle_eur_mwh = fitted_eur_mwh.mean(axis=1)
    thirds = np.array_split(np.argsort(middle_eur_mwh, kind="stable"), len(_THIRDS) + 1)
    errors_eur_mwh = np.array([np.quantile((actual_eur_mwh - fitted_eur_mwh)[rows], LEVELS, axis=0) for rows in thirds])
    means_eur_mwh = np.array([middle_eur_mwh[rows].mean() for rows in thirds])
    shape = (means_eur_mwh - means_eur_mwh.mean()) / max(middle_eur_mwh.std(), 1e-6)
    return np.quantile(middle_eur_mwh, _THIRDS), errors_eur_mwh, float(middle_eur_mwh.var()), shape
