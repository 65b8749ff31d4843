"""A tariff's prices, step by step."""

import datetime as dt
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from hems_tasks import clock
from hems_tasks.clock import Day
from hems_tasks.layout import Array
from hems_tasks.market.tariff_settings import WEEKDAYS, Period, Rate, Tariff

_VALLEY_HOURS, _PEAK_HOURS, _CRITICAL_HOURS = 6, 8, 4


@dataclass(frozen=True)
class Retail:
    """What a kWh at a home's meter costs and earns, shaped like the day-ahead prices it was made from."""

    tariff: Tariff
    energy_eur_kwh: Array
    """The aggregator's price for imports, before fee, tax and VAT."""
    sell_eur_kwh: Array

    @classmethod
    def of(cls, tariff: Tariff, day: Day, price_eur_mwh: Array) -> "Retail":
        return cls(tariff, rate_eur_kwh(tariff.buy, day, price_eur_mwh), rate_eur_kwh(tariff.sell, day, price_eur_mwh))

    @property
    def passed_on_eur_kwh(self) -> Array:
        """What leaves the community for each kWh that a home draws: fee, tax and VAT."""
        tariff = self.tariff
        levies_eur_kwh = tariff.import_fee_eur_kwh + tariff.import_tax_eur_kwh
        return levies_eur_kwh + tariff.vat_pct / 100 * (levies_eur_kwh + self.energy_eur_kwh)

    @property
    def buy_eur_kwh(self) -> Array:
        return self.energy_eur_kwh + self.passed_on_eur_kwh


def peak_eur_kw(tariff: Tariff) -> float:
    """With VAT."""
    return tariff.peak_eur_kw_month * (1 + tariff.vat_pct / 100)


def rate_eur_kwh(rate: Rate, day: Day, price_eur_mwh: Array) -> Array:
    """[..., step]. A step that a period covers in part has the mean of its minutes."""
    fixed_eur_kwh: Array | float = rate.eur_kwh
    if rate.periods:
        by_minute = np.full((*price_eur_mwh.shape, day.step_minutes), rate.eur_kwh)
        for period in rate.periods:
            called = period.above_eur_mwh is None or price_eur_mwh[..., None] > period.above_eur_mwh
            by_minute = np.where(_minutes_in(period, day) & called, period.eur_kwh, by_minute)
        fixed_eur_kwh = by_minute.mean(axis=-1)
    return fixed_eur_kwh + rate.day_ahead_factor * (price_eur_mwh / 1000)


def standard_rates(hourly_eur_kwh: Array) -> dict[str, Rate]:
    """The four price programmes of Gazafroudi et al.'s wind-and-EV study, from a mean price for each hour of the day.

    Flat is the mean. Time-of-use is half of that in the cheapest hours, and one and a half times it in the dearest.
    Critical peak is three times it in the dearest few.
    """
    flat, hours = round(float(hourly_eur_kwh.mean()), 4), np.argsort(hourly_eur_kwh, kind="stable").tolist()

    def periods(some: list[int], factor: float) -> tuple[Period, ...]:
        spans = [(dt.time(hour), dt.time((hour + 1) % len(hours))) for hour in sorted(some)]
        return tuple(Period(eur_kwh=round(factor * flat, 5), start=start, end=end) for start, end in spans)

    valley, peak = periods(hours[:_VALLEY_HOURS], 0.5), periods(hours[-_PEAK_HOURS:], 1.5)
    return {
        "flat": Rate(eur_kwh=flat),
        "time_of_use": Rate(eur_kwh=flat, periods=valley + peak),
        "critical_peak": Rate(eur_kwh=flat, periods=periods(hours[-_CRITICAL_HOURS:], 3)),
        "dynamic": Rate(day_ahead_factor=1),
    }


@lru_cache(maxsize=256)
def _minutes_in(period: Period, day: Day) -> Array:
    """[step, minute], by the local clock and calendar."""
    local = clock.steps(day.start, day.start + len(day) * day.step, 1).tz_convert(day.timezone)
    minute = (local.hour * 60 + local.minute).to_numpy().reshape(len(day), -1)
    start, end = (time.hour * 60 + time.minute for time in (period.start, period.end))
    within = (minute >= start) & (minute < end) if start < end else (minute >= start) | (minute < end)
    return within & _holds_on(period, day.date)


def _holds_on(period: Period, date: dt.date) -> bool:
    conditions = ((period.days, WEEKDAYS[date.weekday()]), (period.months, date.month), (period.dates, date))
    return all(allowed is None or today in allowed for allowed, today in conditions)
