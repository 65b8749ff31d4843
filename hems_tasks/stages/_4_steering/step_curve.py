"""Holds a step's real-time curve: each device's set-point at any imbalance price."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hems_tasks.layout import Array
from hems_tasks.optimize.problem import Plan
from hems_tasks.stages._4_steering.imbalance import PriceOutlook

COLUMNS = ("power_kw", "min_kw", "max_kw")


@dataclass(frozen=True)
class StepCurve:
    price_eur_mwh: Array
    """[point], rising: midway between the long and the short price."""
    setpoints_kw: Array
    """[point, column of COLUMNS, device]"""
    beyond_position_kw: Array
    """[point]: what the fleet then expects to draw beyond its position."""

    @classmethod
    def of(cls, plan: Plan, setpoint_kw: Array, expected: PriceOutlook, others_kw: float) -> "StepCurve":
        """Builds the curve from a plan.

        The plan's own set-points hold at the expected price, and for every device that no price moves. `others_kw` is
        the expected net load less the position.
        """
        assert plan.curve_kw is not None
        power_kw = setpoint_kw[:, 0]
        band_kw = [power_kw, power_kw] if plan.band_kw is None else plan.band_kw[:, :, 0]
        is_other_price = expected.curve_eur_mwh != expected.middle_eur_mwh
        moves = is_other_price[:, None, None] & np.ptp(plan.curve_kw, axis=0).any(axis=0)
        beyond_kw = np.minimum.accumulate(others_kw + plan.curve_kw[:, 0].sum(axis=1))
        return cls(expected.curve_eur_mwh, np.where(moves, plan.curve_kw, [power_kw, *band_kw]), beyond_kw)

    def holding(self, is_held: Array, power_kw: Array, band_kw: Array | None) -> "StepCurve":
        """Returns this curve with the devices in `is_held` fixed at the first step of these set-points."""
        held_kw = np.array([power_kw] * 3 if band_kw is None else [power_kw, *band_kw])[:, :, 0]
        return replace(self, setpoints_kw=np.where(is_held, held_kw, self.setpoints_kw)) if is_held.any() else self

    def cleared_kw(self, price_eur_mwh: float) -> Array:
        """Interpolates the set-points at a price, as [column, device]. Beyond the curve, its ends hold."""
        place = float(np.interp(price_eur_mwh, self.price_eur_mwh, np.arange(len(self.price_eur_mwh))))
        below, above = self.setpoints_kw[int(place)], self.setpoints_kw[int(np.ceil(place))]
        return below + (place - int(place)) * (above - below)

    def quantity_kw(self, price_eur_mwh: float) -> float:
        return float(np.interp(price_eur_mwh, self.price_eur_mwh, self.beyond_position_kw))

    def table(self) -> pd.DataFrame:
        """Returns a table with a row for each point, whose lists are in the order of the fleet's devices."""
        lists = {name: list(self.setpoints_kw[:, column]) for column, name in enumerate(COLUMNS)}
        return pd.DataFrame({"price_eur_mwh": self.price_eur_mwh, "beyond_kw": self.beyond_position_kw, **lists})

    @classmethod
    def from_table(cls, table: pd.DataFrame) -> "StepCurve":
        setpoints_kw = np.stack([np.stack(table[name].to_numpy()) for name in COLUMNS], axis=1)
        return cls(table["price_eur_mwh"].to_numpy(), setpoints_kw, table["beyond_kw"].to_numpy())
