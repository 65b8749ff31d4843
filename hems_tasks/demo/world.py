"""The demo's sky and market. One set of clouds and winds drives weather, PV and prices, as in north-west Europe."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from hems_tasks.demo.noise import Noise
from hems_tasks.layout import Array

_HOUR_NS = 3.6e12
_PER_HOUR = 4
"""Imbalance is settled by the quarter-hour."""


@dataclass(frozen=True)
class Place:
    latitude: float
    longitude: float
    timezone: str


def bump(hour: Array, centre: Array | float, width: float) -> Array:
    """A peak of height 1 at an hour of the day, which wraps around midnight."""
    distance = (hour - centre + 12) % 24 - 12
    return np.exp(-0.5 * (distance / width) ** 2)


@dataclass(frozen=True)
class World:
    """The state of things in the middle of each interval."""

    noise: Noise
    place: Place
    times: pd.DatetimeIndex
    minutes: int
    issued_at: pd.Timestamp | None = None
    """If set, the weather is as it was forecast then."""

    @cached_property
    def hours(self) -> Array:
        """Since 1970, UTC."""
        return self.times.as_unit("ns").asi8 / _HOUR_NS + self.minutes / 120

    @cached_property
    def _local_hours(self) -> Array:
        local = self.times.tz_convert(self.place.timezone).tz_localize(None)
        return local.as_unit("ns").asi8 / _HOUR_NS + self.minutes / 120

    @property
    def clock_hour(self) -> Array:
        return self._local_hours % 24

    @property
    def day(self) -> Array:
        return self._local_hours // 24

    @property
    def weekend(self) -> Array:
        return (self.day + 3) % 7 >= 5  # 1970 began on a Thursday

    @cached_property
    def winter(self) -> Array:
        """1 in the depth of winter, -1 in high summer."""
        return np.cos(self._year_angle - 0.3) * np.sign(self.place.latitude)

    @property
    def _year_angle(self) -> Array:
        return 2 * np.pi * self.hours / (24 * 365.2422)

    @property
    def solar_hour(self) -> Array:
        return (self.hours + self.place.longitude / 15) % 24

    @cached_property
    def sun_height(self) -> Array:
        """The sine of the sun's elevation; 0 at night."""
        declination = np.radians(-23.44) * np.cos(self._year_angle + 0.17)
        latitude, hour_angle = np.radians(self.place.latitude), np.radians(15 * (self.solar_hour - 12))
        height = np.sin(latitude) * np.sin(declination) + np.cos(latitude) * np.cos(declination) * np.cos(hour_angle)
        return np.maximum(height, 0)

    def _anomaly(self, name: str, lasts_h: float, error: float) -> Array:
        """Weather systems with shorter changes on top. A forecast of them errs more the further it looks."""
        truth = 0.9 * self.noise.drift(name, self.hours / lasts_h) + 0.4 * self.noise.drift(f"{name}+", self.hours / 5)
        if self.issued_at is None:
            return truth
        issued = self.issued_at.value / _HOUR_NS
        size = error * np.sqrt((self.hours - issued + 6) / 36)
        return truth + size * self.noise.drift(f"{name} error", self.hours / 7, np.array([issued]))

    @cached_property
    def cloud(self) -> Array:
        """The covered share of the sky."""
        return 1 / (1 + np.exp(-(0.55 + 0.6 * self.winter + 1.9 * self._anomaly("cloud", 31, 0.35))))

    @cached_property
    def ghi_w_m2(self) -> Array:
        return 1020 * self.sun_height**1.2 * (1 - 0.8 * self.cloud**2.5)

    @cached_property
    def temperature_c(self) -> Array:
        swing = (3.5 - 1.5 * self.winter) * (1.25 - 0.8 * self.cloud)
        daily = swing * np.cos(2 * np.pi * (self.solar_hour - 15) / 24)
        return 10.8 - 7.3 * self.winter + daily + 2.8 * self._anomaly("warmth", 110, 0.3)

    @cached_property
    def wind_speed_ms(self) -> Array:
        return (4.0 + 0.8 * self.winter) * np.exp(0.42 * np.tanh(self._anomaly("wind", 43, 0.3) / 3) * 3)

    @cached_property
    def price_eur_mwh(self) -> Array:
        """The merit order of what sun and wind leave of national demand: flat in the middle, steep at both ends."""
        hour = self.clock_hour
        working = 0.16 * bump(hour, 8, 1.6) + 0.17 * bump(hour, 12.5, 3.5)
        demand = 0.6 + np.where(self.weekend, 0.35 * working - 0.05, working) + 0.27 * bump(hour, 19, 2.3)
        demand += 0.008 * np.maximum(12 - self.temperature_c, 0)
        residual = demand - 0.92 * self.ghi_w_m2 / 1000 - 0.5 * np.minimum(self.wind_speed_ms / 10, 1) ** 2
        residual += 0.035 * self.noise.drift("outages", self.hours / 9)
        fuel = np.exp(0.12 * np.tanh(self.noise.drift("gas", self.hours / 700)))
        price = 165 * (residual - 0.06) + 900 * np.maximum(residual - 0.72, 0) ** 2 - 350 * np.minimum(residual, 0) ** 2
        return fuel * price + 2.5 * self.noise.bell("auction", self.hours * 60)

    def imbalance_eur_mwh(self) -> tuple[Array, Array]:
        """What a surplus earns and a shortage costs, by the quarter-hour."""
        return self._regulated_eur_mwh(self._shortage)

    def imbalance_signal(self) -> tuple[Array, Array, Array]:
        """Estimates of those prices, and the system's surplus in MW. They near the truth as the quarter-hour ends."""
        left = np.maximum(1 - (_PER_HOUR * self.hours) % 1 - _PER_HOUR * self.minutes / 120, 0)
        shortage = self._shortage + 0.7 * left * self.noise.drift("estimate", self.hours * 12)
        return *self._regulated_eur_mwh(shortage), -150 * shortage

    @cached_property
    def _quarter(self) -> Array:
        return np.floor(_PER_HOUR * self.hours)

    @cached_property
    def _shortage(self) -> Array:
        """The whole system's, in standard deviations. About half of it lasts from one quarter-hour to the next."""
        slow, quick = (self.noise.drift(f"system {count}", self._quarter / count) for count in (14, 3))
        return 0.45 * slow + 0.65 * quick + 0.6 * self.noise.bell("system", self._quarter)

    def _regulated_eur_mwh(self, shortage: Array) -> tuple[Array, Array]:
        """Reserves cost more as more are called, with spikes. Near balance both ways are called, at dual prices."""
        quarters = pd.to_datetime(self._quarter.astype(np.int64) * 900, unit="s", utc=True)
        day_ahead = World(self.noise, self.place, quarters, 60 // _PER_HOUR).price_eur_mwh
        size = np.minimum(np.abs(shortage), 4)
        markup = 30 + 45 * size + 160 * np.maximum(size - 1.7, 0) ** 2
        is_dual = size < 0.18
        up, down = day_ahead + markup, day_ahead - markup
        return np.where((shortage < 0) | is_dual, down, up), np.where((shortage > 0) | is_dual, up, down)
