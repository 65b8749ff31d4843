"""How much comfort and stored energy are worth to the plan."""

from typing import Literal

from pydantic import Field

from hems_tasks.settings import Section


class ComfortSettings(Section):
    """What the households are promised."""

    shortfall_eur_kwh: float = Field(default=10.0, gt=0)
    """The plan's price for energy that a household asks for and does not get."""
    hot_water_cover: float = Field(default=0.97, ge=0, le=1)
    """Tanks keep a reserve for the largest draw near each hour on this share of recent days. 0 keeps none."""
    car_cover: float = Field(default=0.9, ge=0, le=1)
    """A car at home is kept ready at the times of day that hold this share of its departures. 1 is always."""


EndOfDay = Literal["value", "initial"]
