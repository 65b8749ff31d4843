"""Each home's own net load: the day-ahead forecast, and its update as the day's readings come in."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from hems_tasks.layout import Array

DRAWS = 7
"""A step's net load is one of this many equally likely values."""
# What is kept of a surprise: its share, the hours over which it is averaged, and the hours in which it fades.
_LOAD_SURPRISES = ((0.3, 0.5, 1.5), (0.45, 4.0, 10.0))
_PV_SURPRISE = (0.7, 1.5, 6.0)
_SPREAD_JUST_AHEAD = 0.7
_SPREAD_HOURS = 2.0


@dataclass(frozen=True)
class HomeForecast:
    """In kW, for a day and the next. The next day has the same steps."""

    home_id: pd.Index
    load_kw: Array
    """[home, step of both days]"""
    pv_kw: Array
    offsets_kw: Array
    """[home, hour of the day, draw]: equally likely errors of the net load, rising."""

    def update(self, load_kw: Array, pv_kw: Array, hours: float) -> Array:
        """[home, step of both days]: the expected net load, given the readings of the steps that are over, or NaN.

        A surprise in load fades within hours. Sun that has fallen short is expected to fall short by a like share.
        """
        net_kw, ended = self.load_kw - self.pv_kw, load_kw.shape[1]
        heard = ~np.isnan(load_kw - pv_kw)
        if not heard.any():
            return net_kw
        age_hours = hours * np.arange(ended)[::-1]
        ahead_hours = (hours * np.arange(1, net_kw.shape[1] - ended + 1)).astype(np.float32)
        silent_hours = hours * heard[:, ::-1].argmax(axis=1)
        load_error_kw = np.where(heard, load_kw - self.load_kw[:, :ended], 0).clip(-self._wild_kw, self._wild_kw)
        for share, memory_hours, fading_hours in _LOAD_SURPRISES:
            weight = np.exp(-age_hours / memory_hours)
            error_kw = load_error_kw @ weight / (heard @ weight + 1e-300) * np.exp(-silent_hours / fading_hours)
            net_kw[:, ended:] += np.outer((share * error_kw).astype(np.float32), np.exp(-ahead_hours / fading_hours))
        share, memory_hours, fading_hours = _PV_SURPRISE
        weight, sun_kw = np.exp(-age_hours / memory_hours) * hours / memory_hours, self.pv_kw[:, :ended]
        expected_kw = np.where(heard, sun_kw.clip(min=0), 0) @ weight + self._faint_kw
        missed = (np.where(heard, pv_kw - sun_kw, 0) @ weight / expected_kw).clip(-1, 1).astype(np.float32)
        net_kw[:, ended:] -= np.outer(share * missed, np.exp(-ahead_hours / fading_hours)) * self.pv_kw[:, ended:]
        return net_kw

    @cached_property
    def _wild_kw(self) -> Array:
        """[home, 1]: a larger surprise may be a faulty reading, and counts only this much."""
        return 1 + 3 * np.abs(self.offsets_kw).max(axis=(1, 2))[:, None]

    @cached_property
    def _faint_kw(self) -> Array:
        """[home]: sun as weak as this, at dawn, says little about the day."""
        return 0.15 * self.pv_kw.max(axis=1).clip(min=0) + 1e-6

    def tables(self) -> dict[str, pd.DataFrame]:
        """One row for each home, with lists, as a row for each step would take far longer to read."""
        lists = {"load_kw": self.load_kw, "pv_kw": self.pv_kw, "offsets_kw": self.offsets_kw}
        columns = {name: list(values.reshape(len(values), -1)) for name, values in lists.items()}
        return {"homes": pd.DataFrame({"home_id": self.home_id, **columns})}

    @classmethod
    def from_tables(cls, tables: Mapping[str, pd.DataFrame]) -> "HomeForecast":
        table = tables["homes"]
        load_kw, pv_kw, offsets_kw = (np.stack(table[name].to_numpy()) for name in ("load_kw", "pv_kw", "offsets_kw"))
        return cls(pd.Index(table["home_id"]), load_kw, pv_kw, offsets_kw.reshape(len(table), -1, DRAWS))


def spread_share(ahead_hours: Array) -> Array:
    """How much of the day-ahead spread is left that long after the latest reading."""
    return 1 - (1 - _SPREAD_JUST_AHEAD) * np.exp(-ahead_hours / _SPREAD_HOURS)
