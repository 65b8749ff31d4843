"""The plain layout of each source, and readings laid out on steps."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Array = NDArray[Any]


@dataclass(frozen=True)
class Layout:
    """The columns of one source.

    A table in this layout has `time` (datetime64[ns, UTC], the interval's start), `minutes` (the interval's length),
    the `member` column if there is one, and any of `values` (float64, NaN where not given).
    """

    values: tuple[str, ...]
    member: str | None = None
    issued: bool = False
    """Rows may carry `issued_at` (UTC; NaT counts as always known)."""
    states: tuple[str, ...] = ()
    """Values that hold at the interval's end, rather than being its mean."""
    marks: tuple[str, ...] = ()
    """Columns of 1 or 0 that say something of a row's values. They are stored, and read apart from the values."""


LAYOUTS: Mapping[str, Layout] = {
    "meters": Layout(("load_kw", "pv_kw", "hot_water_kw", "import_kw", "export_kw"), member="home_id"),
    "weather": Layout(("temperature_c", "cloud_cover_pct", "ghi_w_m2", "wind_speed_ms"), issued=True),
    "day_ahead_prices": Layout(("price_eur_mwh",)),
    "imbalance_prices": Layout(("long_eur_mwh", "short_eur_mwh"), marks=("intermediate",)),
    "imbalance_signal": Layout(("long_eur_mwh", "short_eur_mwh", "system_imbalance_mw")),
    "telemetry": Layout(
        ("power_kw", "stored_kwh", "temperature_c"), member="device_id", states=("stored_kwh", "temperature_c")
    ),
    "charging": Layout(("plugged", "arrival_kw"), member="device_id", states=("plugged",)),
    "submeters": Layout(("power_kw",), member="device_id"),
    "requests": Layout(
        ("max_import_kw", "max_export_kw", "power_kw", "tolerance_kw", "max_ramp_kw_per_h", "payment_eur", "cancel"),
        issued=True,
        marks=("openadr",),
    ),
    "positions": Layout(("position_kw",)),
}


@dataclass(frozen=True)
class Panel:
    """Readings of homes or devices on regular steps. Each column is [member, step], NaN where nothing is known."""

    times: pd.DatetimeIndex
    members: pd.Index
    columns: Mapping[str, Array]

    def of(self, column: str, members: pd.Index | Array) -> Array:
        """The rows of those members, in their order; NaN for a member or column without readings."""
        rows = self.members.get_indexer(members)
        found = np.full((len(rows), len(self.times)), np.nan)
        if column in self.columns:
            found[rows >= 0] = self.columns[column][rows[rows >= 0]]
        return found
