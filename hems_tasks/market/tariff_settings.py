"""What homes pay at their own meters."""

import datetime as dt
from typing import Annotated, Literal, get_args

from pydantic import BeforeValidator, Field, model_validator

from hems_tasks.market.request_settings import TimeOfDay
from hems_tasks.settings import Section

Weekday = Literal["mon", "tue", "wed", "thu", "fri", "sat", "sun"]
WEEKDAYS: tuple[Weekday, ...] = get_args(Weekday)
STANDARD_RATES = ("flat", "time_of_use", "critical_peak", "dynamic")
"""The names of the programmes that any tariff can be compared with."""


def _listed(given: object) -> object:
    return given if given is None or isinstance(given, list | tuple) else [given]


_OneOrMany = BeforeValidator(_listed)


class Period(Section):
    """A price for some hours. All conditions that are given must hold, by the local clock and calendar."""

    eur_kwh: float
    """Replaces the tariff's `eur_kwh` during the period."""
    start: TimeOfDay = dt.time()
    """When it begins."""
    end: TimeOfDay = dt.time()
    """When it ends. A period from 22:00 to 06:00 covers both ends of the same day."""
    days: Annotated[tuple[Weekday, ...] | None, _OneOrMany] = None
    """Days of the week, such as `[sat, sun]`."""
    months: Annotated[tuple[Annotated[int, Field(ge=1, le=12)], ...] | None, _OneOrMany] = None
    """Months, from 1 to 12."""
    dates: Annotated[tuple[dt.date, ...] | None, _OneOrMany] = None
    """Single days, such as holidays or announced critical peaks."""
    above_eur_mwh: float | None = None
    """Applies only in steps whose day-ahead price is above this."""


class Rate(Section):
    """A price per kWh: `eur_kwh` plus `day_ahead_factor` times the day-ahead price. A bare number is a flat price."""

    eur_kwh: float = 0.0
    """The flat price, or the mark-up on a dynamic one."""
    day_ahead_factor: float = 0.0
    """1 passes the day-ahead price on."""
    periods: tuple[Period, ...] = ()
    """Time-of-use and critical-peak prices. Where periods overlap, the last listed counts."""

    @model_validator(mode="before")
    @classmethod
    def _bare_number(cls, given: object) -> object:
        return {"eur_kwh": given} if isinstance(given, str | int | float) else given


class Tariff(Section):
    """What homes pay at their own meters."""

    buy: Rate = Rate(day_ahead_factor=1)
    """What a home pays the aggregator for what it draws, before fee, tax and VAT. Unset, the day-ahead price."""
    sell: Rate = Rate(day_ahead_factor=1)
    """What it is paid for what it feeds in. Unset, the day-ahead price."""
    import_fee_eur_kwh: float = Field(default=0.0, ge=0)
    """Charged on what each home draws."""
    import_tax_eur_kwh: float = Field(default=0.0, ge=0)
    """Energy tax on what each home draws."""
    peak_eur_kw_month: float = Field(default=0.0, ge=0)
    """Charged on each home's highest import in one step of the calendar month."""
    peak_free_kw: float = Field(default=0.0, ge=0)
    """The part of that peak which is not charged."""
    vat_pct: float = Field(default=0.0, ge=0, le=100)
    """On the energy drawn, the fee, the tax and the peak charge."""
    minimise: Literal["community", "bills"] = "community"
    """`community`: the wholesale cost plus fees, tax, peak charges and VAT. `bills`: the sum of the homes' bills,
    whatever that costs the aggregator."""


class TariffSettings(Tariff):
    """What homes pay at their own meters."""

    close_after_days: int | None = Field(default=None, ge=1, le=3660)
    """The daily settlement closes the days that lie this many days or more before the one it settles. A closed day's
    bills no longer change. If unset, only `hems close` and the Day page close days."""
    gain_share: float | None = Field(default=None, ge=0, le=1)
    """If set, monthly bills refund any home that pays more than it would have without steering. The homes also get this
    share of the aggregator's remaining gain."""
    alternatives: dict[str, Tariff] = Field(default_factory=dict)
    """Named tariffs for `hems tariffs` to compare. They inherit unset keys from this one."""
