"""Weather forecasts from Open-Meteo: a model's runs, exactly as they were issued.

Live days and backfills ask for the same runs, so a replay knows what the gate knew and no more.
"""

import re
from collections.abc import Sequence
from http import HTTPStatus

import pandas as pd

from hems_tasks.clock import Day
from hems_tasks.errors import HemsError
from hems_tasks.ingest.files.open_meteo import parse_open_meteo
from hems_tasks.ingest.services.base import Delivery, days_between
from hems_tasks.ingest.services.client import Client, _Refused
from hems_tasks.ingest.services.settings import TOKEN_VARIABLES, OpenMeteo
from hems_tasks.layout import LAYOUTS

_OUT_AFTER = pd.Timedelta(hours=7)
"""A global model's run takes hours to compute and publish."""
_FORECAST_DAYS = 4
"""Enough for the day after tomorrow, so that a missing run is bridged by the one before."""
_NEEDED_HOURS = 48


class OpenMeteoForecasts:
    title = "Open-Meteo"
    days_per_request = 1
    may_lag = pd.Timedelta(hours=24)

    def __init__(self, settings: OpenMeteo, latitude: float, longitude: float, hour: int = 0) -> None:
        """Of each day's run at that hour, in UTC."""
        self._after = pd.Timedelta(hours=hour)
        if hour:  # not every model has such a run, and no bid needs one
            self.title, self.may_lag = f"Open-Meteo's {hour:02d} UTC run", pd.Timedelta(days=36_500)
        self._about = {"latitude": latitude, "longitude": longitude, "models": settings.model}
        self.subject = f"{settings.model} {latitude} {longitude}"
        self.client = Client(settings.endpoint, settings.timeout_s, TOKEN_VARIABLES["open_meteo"], "apikey")

    def published(self, start: pd.Timestamp, end: pd.Timestamp, now: pd.Timestamp) -> list[Day]:
        days = days_between(start - self._after - _OUT_AFTER, min(end, now), "UTC", 60)
        return [day for day in days if day.start + self._after + _OUT_AFTER <= min(end, now)]

    def fetch(self, days: Sequence[Day], now: pd.Timestamp) -> Delivery:
        (day,) = days
        run = day.start + self._after
        reply = self.client.get(
            {
                **self._about,
                "run": f"{run:%Y-%m-%dT%H:%M}",
                "forecast_days": _FORECAST_DAYS,
                "hourly": "temperature_2m,cloud_cover,shortwave_radiation,wind_speed_10m",
                "wind_speed_unit": "ms",
                "timezone": "UTC",
            }
        )
        try:
            table = parse_open_meteo(reply.body)
        except HemsError as error:
            if re.search(r"(\b|api)key\b", str(error), re.IGNORECASE):
                raise _Refused(f"{error}; check the key in {self.client.token_variable}") from None
            if reply.status == HTTPStatus.BAD_REQUEST:
                return Delivery(None, {day: str(error)})
            raise
        table = table[table["time"].between(run, day.shifted(_FORECAST_DAYS).start, inclusive="left")]
        needed = table[table["time"] < run + pd.Timedelta(hours=_NEEDED_HOURS)]
        whole = needed.reindex(columns=LAYOUTS["weather"].values).notna().all(axis=1)
        hours = needed.loc[whole, "minutes"].sum() / 60
        incomplete = {day: f"the reply covers {hours:g} of {_NEEDED_HOURS} hours"} if hours < _NEEDED_HOURS else {}
        return Delivery(table.assign(issued_at=run + _OUT_AFTER), incomplete)
