"""A request of the grid operator, as the config, the trigger form and the source's rows give it."""

import datetime as dt
import re
from typing import Annotated, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from hems_tasks.settings import Section

_TIME_OF_DAY = re.compile(r"\s*(\d{1,2}):(\d\d)(:00)?\s*")
_YEARS = range(1970, 2200)


def _time_of_day(given: object) -> object:
    if isinstance(given, dt.time):
        return given
    found = _TIME_OF_DAY.fullmatch(str(given))
    if not found or int(found[2]) > 59 or (int(found[1]), int(found[2])) > (24, 0):
        raise ValueError(f"{given!r} is not a time of day; write one such as 17:00")
    return dt.time(int(found[1]) % 24, int(found[2]))


def _moment(given: object) -> dt.datetime:
    try:
        moment = given if isinstance(given, dt.datetime) else dt.datetime.fromisoformat(str(given).strip())
    except ValueError:
        raise ValueError(f"{given!r} is not a time; write one such as 2024-06-01T17:00") from None
    if moment.year not in _YEARS:
        raise ValueError(f"{given} is outside the years {_YEARS[0]} to {_YEARS[-1]}")
    return moment


def _either(given: object) -> object:
    return _time_of_day(given) if isinstance(given, dt.time) or len(str(given).strip()) <= 8 else _moment(given)


TimeOfDay = Annotated[dt.time, BeforeValidator(_time_of_day)]
"""Whole minutes, with 24:00 for midnight."""
_When = Annotated[dt.time | dt.datetime, BeforeValidator(_either)]


class GridRequest(Section):
    """A grid operator's temporary limit on the community's power."""

    start: _When
    """A date and time, local unless it has an offset; or a local time of day, which makes the request daily."""
    end: _When
    """When it ends."""
    issued_at: Annotated[dt.datetime, BeforeValidator(_moment)] | None = None
    """When it was announced. Earlier decisions ignore it. Unset, it was always known."""
    max_import_kw: float | None = Field(default=None, ge=0)
    """The most that the community may draw."""
    max_export_kw: float | None = Field(default=None, ge=0)
    """The most that it may feed in."""
    power_kw: tuple[float, ...] | None = Field(default=None, min_length=1)
    """The power that it must draw, negative for feeding in. A list divides the period into equal parts."""
    tolerance_kw: float | None = Field(default=None, ge=0)
    """How far it may stray from `power_kw` either way."""
    max_ramp_kw_per_h: float | None = Field(default=None, ge=0)
    """How fast its power may change."""
    payment_eur: float = Field(default=0.0, ge=0)
    """The operator's payment for the whole request, earned pro rata for each step that complies."""
    cancel: bool = False
    """Withdraws all earlier requests for this period."""

    @field_validator("power_kw", mode="before")
    @classmethod
    def _one_or_many(cls, given: object) -> object:
        return [given] if isinstance(given, str | int | float) else given

    @model_validator(mode="after")
    def _asks_something(self) -> Self:
        limits = (self.max_import_kw, self.max_export_kw, self.power_kw, self.max_ramp_kw_per_h)
        if all(limit is None for limit in limits) and not self.cancel:
            raise ValueError("asks nothing; give max_import_kw, max_export_kw, power_kw, max_ramp_kw_per_h or cancel")
        if self.tolerance_kw is not None and self.power_kw is None:
            raise ValueError("tolerance_kw needs a power_kw")
        return self

    @model_validator(mode="after")
    def _takes_some_time(self) -> Self:
        start, end = self.start, self.end
        if isinstance(start, dt.time) != isinstance(end, dt.time):
            raise ValueError("give start and end both with a date, or both as a time of day")
        if isinstance(start, dt.datetime) and isinstance(end, dt.datetime):
            if (start.tzinfo is None) != (end.tzinfo is None):
                raise ValueError("give start and end both with an offset, or both without")
            if end - start < dt.timedelta(minutes=1):
                raise ValueError(f"end must be after the start, {start}")
        return self
