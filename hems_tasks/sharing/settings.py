"""The `sharing` section of the config."""

from typing import Literal

from pydantic import Field

from hems_tasks.settings import Section


class SharingSettings(Section):
    """The internal market between homes."""

    enabled: bool = False
    """Whether the market runs after each bid, steers the devices and is settled. `hems share` runs it in any case."""
    method: Literal["parallel", "sequential"] = "parallel"
    """`parallel`: all homes answer one price at once, in damped moves. `sequential`: the rounds of Zheng et al., one
    home at a time, which need not converge."""
    scenarios: int = Field(default=10, ge=1, le=100)
    """How many scenarios of its own load and PV each home plans on."""
    max_rounds: int = Field(default=200, ge=1)
    """After this many rounds the market closes as it stands, marked as not converged."""
    tolerance: float = Field(default=0.005, gt=0, lt=1)
    """Prices have settled when a round moves them by less than this share of the gap between buying and selling, as a
    root mean square over the day."""
    waives_levies: bool = False
    """Whether the law frees shared energy of the import fee, tax and VAT. If not, the homes still save them, and the
    aggregator pays them out of its margin."""
