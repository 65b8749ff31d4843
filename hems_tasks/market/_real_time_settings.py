"""Settings of steering on the imbalance price."""

from pydantic import Field, field_validator

from hems_tasks.settings import Section


class RealTimeSettings(Section):
    """How the fleet steers on the imbalance price. These apply only with `market.follow_imbalance_price`."""

    risk_weight: float = Field(default=0.0, ge=0, le=1)
    """The weight of the worst tenth of the forecast prices against their mean. The higher it is, the larger the
    expected gain must be before the fleet leaves its position."""
    max_deviation_kw: float | None = Field(default=None, ge=0)
    """The most by which the fleet may plan to leave its position, in either direction."""
    max_cycles_per_day: float | None = Field(default=None, ge=0)
    """How many times a day each battery may give out its usable energy."""
    value_swings: bool = True
    """Whether stored energy is valued with later swings of the price in mind, rather than on the mean forecast."""
    stale_after_minutes: int = Field(default=90, ge=0, le=720)
    """If the latest known imbalance price is older than this, the fleet steers on day-ahead prices, with an alert."""
    clear_every_minutes: int = 5
    """How often, within a step, its curve is cleared again at the price of `sources.imbalance_signal`: 1, 3, 5 or
    15."""

    @field_validator("clear_every_minutes")
    @classmethod
    def _divides_the_quarter_hour(cls, minutes: int) -> int:
        if minutes not in (1, 3, 5, 15):
            raise ValueError(f"must be 1, 3, 5 or 15, not {minutes}")
        return minutes
