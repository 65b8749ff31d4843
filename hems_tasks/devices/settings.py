"""How much comfort and stored energy are worth to the plan."""

from typing import Literal

from pydantic import Field

from hems_tasks.settings import Section


class ComfortSettings(Section):
    """What the households are promised."""

    shortfall_eur_kwh: float = Field(default=10.0, gt=0)
    """The plan's penalty for energy that a household needs and does not get."""
    hot_water_cover: float = Field(default=0.97, ge=0, le=1)
    """At 0.97, a tank's reserve would have covered the largest hourly draw within two hours of that time on 97% of
    recent days. 0 keeps no reserve."""
    car_cover: float = Field(default=0.9, ge=0, le=1)
    """At 0.9, a car is kept charged during the times of day in which 90% of its departures fall. 1 is always."""


EndOfDay = Literal["value", "initial"]
