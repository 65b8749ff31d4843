"""The `scenarios` section of the config."""

from pydantic import Field

from hems_tasks.settings import Section


class ScenarioSettings(Section):
    count: int = Field(1000, ge=1, le=10_000)
    """How many whole days are sampled."""
    keep: int = Field(20, ge=1)
    """How many of them the optimiser sees, after reduction."""
    match_moments: bool = True
    """Shift and stretch the kept scenarios to the sample's mean and spread at each step. Reduction alone keeps
    central days, and so understates the risk."""
