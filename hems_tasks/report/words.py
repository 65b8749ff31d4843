"""Figures and times as a person reads them."""

import datetime as dt
from collections.abc import Sequence
from typing import Any

import pandas as pd

from hems_tasks._counted import counted

UNKNOWN = "\N{EN DASH}"
BASELINE = (
    "Left alone, batteries store their own home's surplus and cover its demand, thermostats keep the same mean "
    "temperature, and all energy is bought at the day-ahead price."
)
_MINUS = "\N{MINUS SIGN}"
_TIE = "\N{NO-BREAK SPACE}"
_NAMES = {
    "pv": "PV",
    "curtailable_pv": "Curtailable PV",
    "vat": "VAT",
    "feed_in": "Feed-in",
    "fee": "Fees",
    "day_ahead": "Day-ahead",
    "what_if": "What-if",
}


def number(value: Any, unit: str = "", digits: int = 1, signed: bool = False, prefix: str = "") -> str:
    if pd.isna(value):
        return UNKNOWN
    rounded = round(float(value), digits)
    sign = _MINUS if rounded < 0 else "+" * (signed and rounded > 0)
    return f"{sign}{prefix}{abs(rounded):,.{digits}f}" + (unit if unit in ("", "%") else _TIE + unit)


def eur(value: Any, signed: bool = False) -> str:
    return number(value, digits=2, signed=signed, prefix="€")


def count(how_many: int, noun: str) -> str:
    return counted(how_many, noun)


def name(key: str) -> str:
    """`water_heaters` as "Water heaters"."""
    return _NAMES.get(key) or key.replace("_", " ").capitalize()


def long_date(date: dt.date) -> str:
    return f"{date:%A} {date.day} {date:%B %Y}"


def _long_dates(first: dt.date, last: dt.date) -> str:
    return long_date(first) if first == last else f"{long_date(first)} to {long_date(last)}"


def short_date(date: dt.date) -> str:
    return f"{date:%a} {date.day} {date:%b}"


def dates(days: Sequence[dt.date], most: int = 3) -> str:
    return ", ".join(map(short_date, days[:most])) + f" and {len(days) - most} more" * (len(days) > most)


def moment(time: Any, timezone: str) -> str:
    if pd.isna(time):
        return UNKNOWN
    local = pd.Timestamp(time).tz_convert(timezone)
    return f"{local.day} {local:%b %Y, %H:%M}"


def time_of_day(time: dt.datetime, timezone: str) -> str:
    """With the zone's name in the hour that a clock change repeats."""
    local = pd.Timestamp(time).tz_convert(timezone).to_pydatetime(warn=False)
    repeated = local.replace(fold=0).utcoffset() != local.replace(fold=1).utcoffset()
    return local.strftime("%H:%M %Z" if repeated else "%H:%M")


def duration(length: dt.timedelta) -> str:
    hours, minutes = divmod(int(abs(length.total_seconds()) // 60), 60)
    if hours >= 48:
        return count(round(abs(length) / dt.timedelta(days=1)), "day")
    return (f"{hours} h {minutes} min" if hours else f"{minutes} min").replace(" ", _TIE)
