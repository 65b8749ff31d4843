"""Where a community's data comes from."""

from typing import Self

from pydantic import Field, model_validator

from hems_tasks.ingest.files.settings import FileSource
from hems_tasks.layout import LAYOUTS
from hems_tasks.settings import ConfigPath, Section


class Synthetic(Section):
    """Made-up data for any date, from the demo's generator. Results that rest on it are labelled synthetic."""

    seed: int = Field(default=1, ge=0)
    """Sources with the same seed share their weather."""
    homes: int = Field(default=25, ge=1)
    """How many homes the meters cover."""


class Source(FileSource):
    """One kind of data, from files or the generator."""

    path: ConfigPath | None = None  # type: ignore[assignment]
    """A file, a pattern such as `meters/*.csv`, or a folder."""
    synthetic: Synthetic | None = None
    """Generate the data."""

    @model_validator(mode="after")
    def _has_an_origin(self) -> Self:
        if (self.path is None) == (self.synthetic is None):
            raise ValueError("give one of `path` and `synthetic`")
        return self


class Sources(Section):
    """The data that the pipeline reads."""

    meters: Source
    """Each home's load and PV, or its grid meter's import and export."""
    day_ahead_prices: Source
    """The bidding zone's day-ahead prices."""
    weather: Source | None = None
    """Weather forecasts. Without them, load and PV are forecast from their own history."""
    imbalance_prices: Source | None = None
    """Prices to settle imbalance at, in place of the day-ahead price plus or minus the spread."""
    telemetry: Source | None = None
    """Devices' measured power and state, which replace the simulator."""

    def given(self) -> dict[str, Source]:
        """The configured sources by name."""
        return {name: source for name in LAYOUTS if (source := getattr(self, name, None))}

    @property
    def synthetic(self) -> bool:
        return any(source.synthetic for source in self.given().values())
