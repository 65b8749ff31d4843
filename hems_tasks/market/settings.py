"""Settings of the market and the grid connection."""

import datetime as dt
from typing import Self

from pydantic import Field, model_validator

from hems_tasks.settings import Section, TimeZone


class MarketSettings(Section):
    """The day-ahead market."""

    zone: str | None = None
    """The bidding zone, such as NL or DE_LU. It also gives the country for holidays."""
    imbalance_spread_eur_mwh: float = Field(default=30.0, ge=0)
    """Imbalance is planned at the day-ahead price plus or minus this, and settled so without `imbalance_prices`."""
    decision_time: dt.time = dt.time(10)
    """The local time, on the day before delivery, at which the plan's data is cut; at the latest an hour before the
    gate."""
    gate_closure: dt.time = dt.time(12)
    """When bids are due, on the day before delivery."""
    gate_timezone: TimeZone = "Europe/Brussels"
    """The time zone of `gate_closure`."""
    min_price_eur_mwh: float = -500.0
    """The exchange's lower price limit, where every curve starts."""
    max_price_eur_mwh: float = 4000.0
    """The upper price limit, where every curve ends."""

    @model_validator(mode="after")
    def _limits_in_order(self) -> Self:
        if self.min_price_eur_mwh >= self.max_price_eur_mwh:
            raise ValueError("min_price_eur_mwh must be below max_price_eur_mwh")
        return self


class GridSettings(Section):
    """Limits of the grid connection. Unset means none."""

    max_import_kw: float | None = Field(default=None, ge=0)
    """The most that the community may draw."""
    max_export_kw: float | None = Field(default=None, ge=0)
    """The most that it may feed in."""
    max_ramp_kw_per_h: float | None = Field(default=None, ge=0)
    """How fast its power may change."""
    home_max_import_kw: float | None = Field(default=None, ge=0)
    """The most that each home may draw."""
    home_max_export_kw: float | None = Field(default=None, ge=0)
    """The most that each home may feed in."""
    shortfall_eur_kwh: float = Field(default=5.0, gt=0)
    """The plan's price for energy beyond a limit that cannot be kept."""
