"""Settings of steering on the imbalance price."""

from pydantic import Field, field_validator

from hems_tasks.settings import Section


class RealTimeSettings(Section):
    """How the fleet steers on the imbalance price. These apply only with `market.follow_imbalance_price`."""

    risk_weight: float = Field(default=0.0, ge=0, le=1)
    """The weight of the worst 10% of forecast prices against their mean. Higher values make the fleet deviate less."""
    max_deviation_kw: float | None = Field(default=None, ge=0)
    """The largest planned deviation from the position, in either direction."""
    max_cycles_per_day: float | None = Field(default=None, ge=0)
    """The most full cycles per battery and day."""
    value_swings: bool = True
    """Whether batteries keep charge and room for later changes in the price forecast."""
    stale_after_minutes: int = Field(default=90, ge=0, le=720)
    """If the latest known imbalance price is older than this, the fleet steers on day-ahead prices, with an alert."""
    clear_every_minutes: int = 5
    """How often set-points are updated within a step from `sources.imbalance_signal`: 1, 3, 5 or 15."""

    @field_validator("clear_every_minutes")
    @classmethod
    def _divides_the_quarter_hour(cls, minutes: int) -> int:
        if minutes not in (1, 3, 5, 15):
            raise ValueError(f"must be 1, 3, 5 or 15, not {minutes}")
        return minutes
