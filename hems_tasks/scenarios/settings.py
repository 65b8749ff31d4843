"""The `scenarios` section of the config."""

from typing import Literal

from pydantic import Field

from hems_tasks.settings import Section


class ScenarioSettings(Section):
    """Scenario sampling and reduction."""

    method: Literal["joint", "monte_carlo", "interval", "interstoch"] = "joint"
    """`joint` samples whole days with correlated errors. `monte_carlo` adds independent normal errors to the median.
    `interval` combines high and low price with high and low PV. `interstoch` takes high, central and low PV."""
    count: int = Field(1000, ge=1, le=10_000)
    """How many days `joint` and `monte_carlo` sample."""
    branches: int | None = Field(None, ge=1, le=20)
    """If set, price, load and PV are each reduced to this many, and the scenarios are all their combinations."""
    keep: int = Field(20, ge=1)
    """How many scenarios the optimiser sees, after reduction."""
    reduction: Literal["backward", "forward", "kmeans"] = "kmeans"
    """Kantorovich backward reduction, fast-forward selection, or k-means centroids."""
    match_moments: bool = False
    """Whether the kept scenarios are rescaled to the sample's mean and spread at each step. Reduction understates risk,
    so use this with `planning.risk_weight`."""
    optimism_pv: float = Field(0.5, ge=0, le=1)
    """For `interval` and `interstoch`: 0 counts on PV between its 10% quantile and median, 1 between its median and
    90% quantile."""
    optimism_price: float = Field(0.5, ge=0, le=1)
    """The same for the price, with `interval`. 1 is the higher price, which favours a seller."""
