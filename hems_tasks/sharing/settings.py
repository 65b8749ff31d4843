"""The `sharing` section of the config."""

from typing import Literal

from pydantic import Field

from hems_tasks.settings import Section


class SharingSettings(Section):
    """The internal market between homes."""

    enabled: bool = False
    """Whether the market runs after each bid, steers the devices and is settled. `hems share` runs it in any case."""
    method: Literal["parallel", "sequential"] = "parallel"
    """`parallel`: all homes respond to the same price in each round, with damping. `sequential`: one home at a time, as
    in Zheng et al., which may not converge."""
    scenarios: int = Field(default=10, ge=1, le=100)
    """How many scenarios of its own load and PV each home plans on."""
    max_rounds: int = Field(default=200, ge=1)
    """After this many rounds the market closes as it stands, marked as not converged."""
    tolerance: float = Field(default=0.005, gt=0, lt=1)
    """The market has converged when a round changes prices (RMS over the day) by less than this share of the buy-sell
    spread."""
    waives_levies: bool = False
    """Whether shared energy is legally exempt from the import fee, tax and VAT. If not, the aggregator pays them for
    the homes."""
