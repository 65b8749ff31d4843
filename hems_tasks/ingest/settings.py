"""Where a community's data comes from."""

import datetime as dt
from typing import Self

from pydantic import Field, field_validator, model_validator

from hems_tasks.ingest.files.settings import FileSource
from hems_tasks.ingest.services.settings import Elia, Entsoe, OpenMeteo, Tennet, _OpenAdr
from hems_tasks.layout import LAYOUTS
from hems_tasks.settings import ConfigPath, Section

_OFFERS = {
    "synthetic": ("meters", "weather", "day_ahead_prices", "imbalance_prices", "imbalance_signal"),
    "entsoe": ("day_ahead_prices", "imbalance_prices"),
    "open_meteo": ("weather",),
    "elia": ("imbalance_prices", "imbalance_signal"),
    "tennet": ("imbalance_signal",),
    "openadr": ("requests",),
}


class Synthetic(Section):
    """Made-up data for any date, from the demo's generator. Results that rest on it are labelled synthetic."""

    seed: int = Field(default=1, ge=0)
    """Sources with the same seed share their weather."""
    homes: int = Field(default=25, ge=1)
    """How many homes the meters cover."""


class Source(FileSource):
    """One kind of data, from files, a service or the generator. A service fetches what the files lack."""

    path: ConfigPath | None = None  # type: ignore[assignment]
    """A file, a pattern such as `meters/*.csv`, or a folder."""
    entsoe: Entsoe | None = None
    """Fetch prices from ENTSO-E; `{}` takes the defaults."""
    open_meteo: OpenMeteo | None = None
    """Fetch weather forecasts from Open-Meteo; `{}` takes the defaults."""
    elia: Elia | None = None
    """Fetch Belgian imbalance prices, or their signal, from Elia; `{}` takes the defaults."""
    tennet: Tennet | None = None
    """Fetch the Dutch imbalance signal from TenneT; `{}` takes the defaults."""
    openadr: _OpenAdr | None = None
    """Fetch the grid operator's capacity limits from an OpenADR 3 server, as requests."""
    synthetic: Synthetic | None = None
    """Generate the data."""
    delay_minutes: int = Field(default=0, ge=0, le=7 * 24 * 60)
    """How late the data arrives, after its interval ends or it is issued. Decisions do not see it earlier."""

    @model_validator(mode="after")
    def _has_an_origin(self) -> Self:
        if self.elia and (self.entsoe or self.tennet):
            raise ValueError("give only one service")
        real = self.path or self.entsoe or self.open_meteo or self.elia or self.tennet or self.openadr
        if not real and not self.synthetic:
            raise ValueError("say where it comes from: `path: FILE`, `entsoe: {}`, `open_meteo: {}` or `synthetic: {}`")
        if real and self.synthetic:
            raise ValueError("remove `synthetic` to use real data")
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
    imbalance_signal: Source | None = None
    """Early estimates of the imbalance prices, and optionally `system_imbalance_mw`. Used for steering only."""
    telemetry: Source | None = None
    """Devices' measured power and state, which replace the simulator."""
    charging: Source | None = None
    """Cars' charging sessions: `car, plug_in, plug_out, energy_kwh`."""
    submeters: Source | None = None
    """Appliances' measured power, from which preferred times are learned."""
    requests: Source | None = None
    """The grid operator's requests, one per row."""
    positions: Source | None = None
    """The quantities that really cleared. They replace hems' own clearing of the bid."""

    @field_validator("requests")
    @classmethod
    def _from_files(cls, source: Source | None) -> Source | None:
        if source and source.path is None and source.openadr is None:
            raise ValueError("requests come from files or from OpenADR; give `path` or `openadr`")
        return source

    @model_validator(mode="after")
    def _origins_offer_their_sources(self) -> Self:
        for name, source in self.given().items():
            for origin, offered in _OFFERS.items():
                if getattr(source, origin) and name not in offered:
                    raise ValueError(f"`{origin}` cannot give {name}, only {', '.join(offered)}")
        return self

    def given(self) -> dict[str, Source]:
        """The configured sources by name."""
        return {name: source for name in LAYOUTS if (source := getattr(self, name, None))}

    @property
    def delays(self) -> dict[str, dt.timedelta]:
        """Of the sources that have one."""
        given = self.given().items()
        return {name: dt.timedelta(minutes=source.delay_minutes) for name, source in given if source.delay_minutes}

    @property
    def synthetic(self) -> bool:
        return any(source.synthetic for source in self.given().values())
