"""What a position and the metered energy cost."""

from dataclasses import dataclass

import numpy as np

from hems_tasks.layout import Array


@dataclass(frozen=True)
class Prices:
    """By step. A surplus is sold at the long price, and a deficit bought at the short price."""

    day_ahead_eur_mwh: Array
    long_eur_mwh: Array
    short_eur_mwh: Array

    @classmethod
    def with_spread(cls, day_ahead: Array, spread: float, long: Array, short: Array) -> "Prices":
        """The spread stands in wherever an imbalance price is NaN."""
        return cls(
            day_ahead,
            np.where(np.isnan(long), day_ahead - spread, long),
            np.where(np.isnan(short), day_ahead + spread, short),
        )

    def costs_eur(self, position_kwh: Array, metered_kwh: Array) -> tuple[Array, Array]:
        """The day-ahead and the imbalance cost of each step."""
        imbalance_kwh = metered_kwh - position_kwh
        imbalance_eur_mwh = np.where(imbalance_kwh > 0, self.short_eur_mwh, self.long_eur_mwh)
        return position_kwh * self.day_ahead_eur_mwh / 1000, imbalance_kwh * imbalance_eur_mwh / 1000
