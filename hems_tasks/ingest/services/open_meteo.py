"""Weather forecasts from Open-Meteo: each day's 00 UTC model run, exactly as it was issued.

Live days and backfills ask for the same runs, so a replay knows what the gate knew and no more.
"""

from collections.abc import Sequence
from http import HTTPStatus

import pandas as pd

from hems_tasks.clock import Day
from hems_tasks.errors import HemsError
from hems_tasks.ingest.files.open_meteo import parse_open_meteo
from hems_tasks.ingest.services.base import Delivery, days_between
from hems_tasks.ingest.services.client import Client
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

    def __init__(self, settings: OpenMeteo, latitude: float, longitude: float) -> None:
        self._about = {"latitude": latitude, "longitude": longitude, "models": settings.model}
        self.subject = f"{settings.model} {latitude} {longitude}"
        self.client = Client(settings.endpoint, settings.timeout_s, TOKEN_VARIABLES["open_meteo"], "apikey")

    def published(self, start: pd.Timestamp, end: pd.Timestamp, now: pd.Timestamp) -> list[Day]:
        days = days_between(start - _OUT_AFTER, min(end, now), "UTC", 60)
        return [day for day in days if day.start + _OUT_AFTER <= min(end, now)]

    def fetch(self, days: Sequence[Day], now: pd.Timestamp) -> Delivery:
        (day,) = days
        reply = self.client.get(
            {
                **self._about,
                "run": f"{day}T00:00",
                "forecast_days": _FORECAST_DAYS,
                "hourly": "temperature_2m,cloud_cover,shortwave_radiation,wind_speed_10m",
                "wind_speed_unit": "ms",
                "timezone": "UTC",
            }
        )
        try:
            table = parse_open_meteo(reply.body)
        except HemsError as error:
            if reply.status == HTTPStatus.BAD_REQUEST:
                return Delivery(None, {day: str(error)})
            raise
        table = table[table["time"].between(day.start, day.shifted(_FORECAST_DAYS).start, inclusive="left")]
        needed = table[table["time"] < day.start + pd.Timedelta(hours=_NEEDED_HOURS)]
        whole = needed.reindex(columns=LAYOUTS["weather"].values).notna().all(axis=1)
        hours = needed.loc[whole, "minutes"].sum() / 60
        incomplete = {day: f"the reply covers {hours:g} of {_NEEDED_HOURS} hours"} if hours < _NEEDED_HOURS else {}
        return Delivery(table.assign(issued_at=day.start + _OUT_AFTER), incomplete)
