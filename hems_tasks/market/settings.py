"""Settings of the market and the grid connection."""

import datetime as dt
from typing import Literal, Self

from pydantic import Field, model_validator

from hems_tasks.market._exchange_settings import NordPool, ScheduleDocument
from hems_tasks.market.request_settings import GridRequest
from hems_tasks.settings import ConfigPath, Section, TimeZone

_LOWER_FLOOR_FROM = dt.date(2026, 5, 28)
_LOWER_FLOOR_EUR_MWH = -600.0


class MarketSettings(Section):
    """The day-ahead market."""

    zone: str | None = None
    """The bidding zone, such as NL or DE_LU. It also gives the country for holidays."""
    imbalance_spread_eur_mwh: float = Field(default=30.0, ge=0)
    """Plans price imbalance at the day-ahead price plus or minus this. So does settlement without
    `imbalance_prices`."""
    follow_imbalance_price: bool = False
    """Whether the fleet deviates from its position when the forecast imbalance price makes that pay. Not every zone
    allows it. Needs `sources.imbalance_prices`."""
    decision_time: dt.time = dt.time(10)
    """The bid uses the data known at this local time on the day before delivery, or an hour before gate closure if that
    is earlier."""
    gate_closure: dt.time = dt.time(12)
    """When bids are due, on the day before delivery."""
    gate_timezone: TimeZone = "Europe/Brussels"
    """The time zone of `gate_closure`."""
    min_price_eur_mwh: float = -500.0
    """The exchange's lower price limit, where every curve starts. Unless you set it, it is -600 for delivery days from
    2026-05-28."""
    max_price_eur_mwh: float = 4000.0
    """The upper price limit, where every curve ends."""
    price_tick_eur_mwh: float = Field(default=0.01, ge=1e-6)
    """Published prices are multiples of this."""
    lot_kw: float | None = Field(default=None, ge=1e-3)
    """The exchange's lot size. Unset, quantities are not rounded."""
    max_curve_points: int = Field(default=200, ge=2)
    """The most points in a published curve, the two price limits included."""
    nord_pool: NordPool | None = None
    """Also publish each bid as a curve order."""
    schedule_document: ScheduleDocument | None = None
    """Also publish each position as a schedule document."""

    @model_validator(mode="after")
    def _limits_in_order(self) -> Self:
        if self.min_price_eur_mwh >= self.max_price_eur_mwh:
            raise ValueError("min_price_eur_mwh must be below max_price_eur_mwh")
        for name in ("min_price_eur_mwh", "max_price_eur_mwh"):
            ticks = getattr(self, name) / self.price_tick_eur_mwh
            if abs(ticks - round(ticks)) > 1e-6:
                raise ValueError(f"{name} must be a multiple of price_tick_eur_mwh")
        return self

    def _on(self, date: dt.date) -> Self:
        """With the price limits of that delivery day, where the config gives none."""
        if "min_price_eur_mwh" in self.model_fields_set or date < _LOWER_FLOOR_FROM:
            return self
        return self.model_copy(update={"min_price_eur_mwh": _LOWER_FLOOR_EUR_MWH})


class GridSettings(Section):
    """Limits of the grid connection. Unset means none."""

    max_import_kw: float | None = Field(default=None, ge=0)
    """The most that the community may draw."""
    max_export_kw: float | None = Field(default=None, ge=0)
    """The most that it may feed in."""
    max_ramp_kw_per_h: float | None = Field(default=None, ge=0)
    """How fast its power may change."""
    margin_deviations: float = Field(default=2.5, ge=0, le=10)
    """The safety margin that re-solves keep to these limits and to requests, in standard deviations of the net load's
    forecast error."""
    home_max_import_kw: float | None = Field(default=None, ge=0)
    """The most that each home may draw."""
    home_max_export_kw: float | None = Field(default=None, ge=0)
    """The most that each home may feed in."""
    home_limits: ConfigPath | None = None
    """A table of `home_id, max_import_kw, max_export_kw` for homes with other limits."""
    home_load_management: bool = True
    """Whether simulated devices turn down at their home's limit, like a charger with load balancing."""
    shortfall_eur_kwh: float = Field(default=5.0, gt=0)
    """The plan's penalty for exceeding a limit of the community."""
    requests: tuple[GridRequest, ...] = ()
    """Requests of the grid operator, besides those of `sources.requests`."""


class OfferSettings(Section):
    """Flexibility offers and demand curves, which are made after the bid is published."""

    when: Literal["live", "always", "never"] = "live"
    """`live`: only for bids published before gate closure. `always`: for replays and what-ifs too."""
    points: int = Field(default=4, ge=1, le=50)
    """The most points in each offer, besides the origin. A demand curve has one more."""
