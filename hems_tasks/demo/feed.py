"""The demo as a source: it hands over, day by day, what a real one would have published by now."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hems_tasks.clock import steps
from hems_tasks.demo import homes
from hems_tasks.demo.noise import Noise
from hems_tasks.demo.world import Place, World
from hems_tasks.ingest.settings import Synthetic
from hems_tasks.layout import LAYOUTS
from hems_tasks.store.view import prices_known_until

_DAY = pd.Timedelta(days=1)
_FORECAST_ISSUED = pd.Timedelta(hours=4)
_FORECAST_REACH = pd.Timedelta(days=3)


@dataclass(frozen=True)
class Feed:
    source: str
    settings: Synthetic
    place: Place
    minutes: int

    def deliveries(
        self, start: pd.Timestamp, end: pd.Timestamp, now: pd.Timestamp
    ) -> Iterator[tuple[pd.Timestamp, pd.Timestamp]]:
        """Spans that cover start to end, as far as they are out: UTC days, or for weather each day's forecast."""
        if self.source == "weather":
            first = (start - _FORECAST_ISSUED).floor("D") + _FORECAST_ISSUED
            yield from ((issue, issue + _FORECAST_REACH) for issue in pd.date_range(first, min(end, now)))
            return
        auction = self.source == "day_ahead_prices"
        out = prices_known_until(now, self.place.timezone) if auction else now.floor(f"{self.minutes}min")
        for day in pd.date_range(start.floor("D"), min(end, out)):
            if day < min(end, out):
                yield day, min(day + _DAY, out)

    def table(self, start: pd.Timestamp, end: pd.Timestamp) -> pd.DataFrame:
        """One delivery in the plain layout."""
        forecast = self.source == "weather"
        minutes = 60 if forecast else self.minutes
        times = steps(start, end, minutes)
        world = World(Noise(self.settings.seed), self.place, times, minutes, start if forecast else None)
        if self.source == "meters":
            count = self.settings.homes
            home = pd.Categorical.from_codes(np.repeat(np.arange(count), len(times)), homes.home_ids(count))
            values = {name: column.ravel().round(3) for name, column in homes.readings(world, count).items()}
            time = times[np.tile(np.arange(len(times)), count)]
            return pd.DataFrame({"time": time, "minutes": minutes, "home_id": home, **values})
        if forecast:
            columns = [world.temperature_c, 100 * world.cloud, world.ghi_w_m2, world.wind_speed_ms]
        elif self.source == "imbalance_signal":
            columns = [*world.imbalance_signal()]
        else:
            columns = [world.price_eur_mwh] if self.source == "day_ahead_prices" else [*world.imbalance_eur_mwh()]
        values = dict(zip(LAYOUTS[self.source].values, np.round(columns, 2), strict=True))
        return pd.DataFrame({"time": times, "minutes": minutes, **values, **({"issued_at": start} if forecast else {})})
