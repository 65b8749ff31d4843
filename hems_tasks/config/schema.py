"""Every setting of a community. Each package brings its own section."""

import datetime as dt
import difflib
from pathlib import Path
from typing import Self

import pandas as pd
from pydantic import Field, field_validator, model_validator

from hems_tasks import clock
from hems_tasks.clock import Day
from hems_tasks.config._gateway_settings import GatewaySettings
from hems_tasks.devices import KINDS
from hems_tasks.devices.settings import ComfortSettings
from hems_tasks.errors import HemsError
from hems_tasks.forecast.settings import ForecastSettings
from hems_tasks.ingest.settings import Sources
from hems_tasks.market._real_time_settings import RealTimeSettings
from hems_tasks.market.settings import GridSettings, MarketSettings, OfferSettings
from hems_tasks.market.tariff_settings import TariffSettings
from hems_tasks.optimize.settings import ControlSettings, PlanningSettings, SolverSettings
from hems_tasks.scenarios.settings import ScenarioSettings
from hems_tasks.settings import ConfigPath, Section, TimeZone
from hems_tasks.sharing.settings import SharingSettings

_STEPS_MINUTES = (5, 15, 30, 60)
_SETTLEMENT_PERIOD_MINUTES = 15
_YEARS = range(1970, 2200)


class Location(Section):
    """Where the homes are, for the sun's position and the weather."""

    latitude: float = Field(ge=-90, le=90)
    """Degrees north."""
    longitude: float = Field(ge=-180, le=180)
    """Degrees east."""


class Config(Section):
    name: str = Field(min_length=1, max_length=60)
    """The community's name in the store and the UI."""
    timezone: TimeZone = "Europe/Brussels"
    """The zone whose local days are bid and settled."""
    step_minutes: int = 15
    """The length of a step: 5, 15, 30 or 60."""
    store: ConfigPath = Field(default=Path("hems-store"), validate_default=True)
    """The folder of inputs and results. Communities may share one."""
    history_days: int = Field(default=180, ge=1, le=1100)
    """How many days of meter readings the forecasts learn from."""
    location: Location | None = None
    sources: Sources
    devices: dict[str, ConfigPath] = Field(default_factory=dict)
    """The path of a table for each kind of device, such as `batteries`. See [devices](devices.md)."""
    market: MarketSettings = MarketSettings()
    grid: GridSettings = GridSettings()
    offers: OfferSettings = OfferSettings()
    tariff: TariffSettings = TariffSettings()
    comfort: ComfortSettings = ComfortSettings()
    forecast: ForecastSettings = ForecastSettings()
    scenarios: ScenarioSettings = ScenarioSettings()
    planning: PlanningSettings = PlanningSettings()
    control: ControlSettings = ControlSettings()
    real_time: RealTimeSettings = RealTimeSettings()
    gateway: GatewaySettings = GatewaySettings()
    sharing: SharingSettings = SharingSettings()
    solver: SolverSettings = SolverSettings()

    @field_validator("step_minutes")
    @classmethod
    def _divides_the_hour(cls, minutes: int) -> int:
        if minutes not in _STEPS_MINUTES:
            raise ValueError(f"must be 5, 15, 30 or 60, not {minutes}")
        return minutes

    @field_validator("devices", mode="before")
    @classmethod
    def _known_kinds(cls, tables: object) -> object:
        if not isinstance(tables, dict):
            return tables
        for name in tables:
            if name not in KINDS:
                close = difflib.get_close_matches(str(name), KINDS, 1)
                raise ValueError(
                    f"{name!r} is not a kind of device; "
                    + (f"did you mean {close[0]}?" if close else f"choose from {', '.join(KINDS)}")
                )
        return {name: tables[name] for name in KINDS if tables.get(name) is not None}

    @model_validator(mode="after")
    def _can_follow_the_imbalance_price(self) -> Self:
        if self.market.follow_imbalance_price:
            if self.sources.imbalance_prices is None:
                raise ValueError("market.follow_imbalance_price needs sources.imbalance_prices")
            if self.control.by_home is False:
                raise ValueError("market.follow_imbalance_price needs planning by home; remove control.by_home: false")
            if self.tariff.minimise == "bills":
                raise ValueError(
                    "market.follow_imbalance_price cannot be used with `tariff.minimise: bills`, "
                    "because the homes' bills do not depend on the imbalance price"
                )
        return self

    @property
    def follows_imbalance_price(self) -> bool:
        """The other methods of control make no re-solves."""
        return self.market.follow_imbalance_price and self.control.method == "optimise"

    @property
    def clears_within_steps(self) -> bool:
        """A longer step is settled at its mean price, which would reward knowing the price of a part that is over."""
        has_signal = self.follows_imbalance_price and self.sources.imbalance_signal is not None
        return has_signal and self.real_time.clear_every_minutes < self.step_minutes <= _SETTLEMENT_PERIOD_MINUTES

    @property
    def synthetic(self) -> bool:
        return self.sources.synthetic or self.gateway.rehearsal

    @property
    def _has_telemetry(self) -> bool:
        return bool(self.sources.telemetry or self.gateway.mqtt)

    def day(self, date: dt.date) -> Day:
        if date.year not in _YEARS:
            raise HemsError(f"{date} is outside the years {_YEARS[0]} to {_YEARS[-1]}")
        return Day(date, self.timezone, self.step_minutes)

    def day_at(self, time: pd.Timestamp) -> Day:
        return Day.containing(time, self.timezone, self.step_minutes)

    def gate(self, day: Day) -> pd.Timestamp:
        return clock.local_time(day.shifted(-1).date, self.market.gate_closure, self.market.gate_timezone)

    def decision_time(self, day: Day) -> pd.Timestamp:
        return min(day.shifted(-1).at(self.market.decision_time), self.gate(day) - pd.Timedelta(hours=1))
