"""Belgium's single imbalance price from Elia's open data: by the quarter-hour, and by the minute as it forms.

A day of quarter-hours takes one request, and at most five requests are sent a second.
"""

import json
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from http import HTTPStatus

import pandas as pd

from hems_tasks.clock import Day
from hems_tasks.errors import HemsError
from hems_tasks.ingest.services.base import Delivery, days_between
from hems_tasks.ingest.services.client import Client
from hems_tasks.ingest.services.settings import Elia

_HISTORY, _QUARTER_HOURS, _MINUTES = "ods134", "ods162", "ods161"
_MINUTES_IN_PERIOD = 15
_MOST_RECORDS = 100
"""In one reply. A day has no more quarter-hours than that."""
_RECENT = pd.Timedelta(days=2)
"""The history may lack a day as recent as this."""
_PAUSE_S = 0.2


class EliaPrices:
    title = "Elia"
    subject = "BE"
    days_per_request = 1
    may_lag = _RECENT

    def __init__(self, settings: Elia) -> None:
        self.client = _client(settings)
        self._asked_at = -_PAUSE_S

    def published(self, start: pd.Timestamp, end: pd.Timestamp, now: pd.Timestamp) -> list[Day]:
        return days_between(start, min(end, _out_until(now)), "Europe/Brussels", _MINUTES_IN_PERIOD)

    def fetch(self, days: Sequence[Day], now: pd.Timestamp) -> Delivery:
        (day,) = days
        end = min(day.end, _out_until(now))
        wanted = (end - day.start) // day.step
        datasets = [_HISTORY] if day.end <= now else []
        if now - day.start < _RECENT:
            datasets.append(_QUARTER_HOURS)
        parts = []
        for dataset in datasets:
            time.sleep(max(self._asked_at + _PAUSE_S - time.monotonic(), 0))
            self._asked_at = time.monotonic()
            where = f'datetime >= "{day.start.isoformat()}" and datetime < "{end.isoformat()}"'
            part = _records(self.client, dataset, {"where": where, "order_by": "datetime"})
            parts.append(part[part["time"].between(day.start, end, inclusive="left")])
            table = pd.concat(parts).drop_duplicates("time").drop(columns="system_imbalance_mw")
            if len(table) >= wanted:
                break
        incomplete = {day: f"the reply covers {len(table)} of {wanted} quarter-hours"} if len(table) < wanted else {}
        return Delivery(table.assign(minutes=_MINUTES_IN_PERIOD) if len(table) else None, incomplete)


class EliaSignal:
    title = "Elia"

    def __init__(self, settings: Elia) -> None:
        self.client = _client(settings)

    def latest(self) -> pd.DataFrame:
        """Each minute's record is of its quarter-hour so far."""
        return _records(self.client, _MINUTES, {"order_by": "datetime desc"}).assign(minutes=1)


def _client(settings: Elia) -> Client:
    return Client(settings.endpoint.rstrip("/"), settings.timeout_s, "", "")


def _out_until(now: pd.Timestamp) -> pd.Timestamp:
    return now.floor(f"{_MINUTES_IN_PERIOD}min")


def _records(client: Client, dataset: str, query: Mapping[str, object]) -> pd.DataFrame:
    """Those that have a price."""
    reply = replace(client, endpoint=f"{client.endpoint}/{dataset}/records").get({**query, "limit": _MOST_RECORDS})
    if reply.status != HTTPStatus.OK:
        raise HemsError(f"the query of {dataset} was refused (HTTP {reply.status})")
    try:
        records = json.loads(reply.body)["results"]
        price_eur_mwh = pd.Series([record["imbalanceprice"] for record in records], dtype=float)
        table = pd.DataFrame(
            {
                "time": pd.to_datetime([record["datetime"] for record in records], utc=True).as_unit("ns"),
                "long_eur_mwh": price_eur_mwh,
                "short_eur_mwh": price_eur_mwh,
                "system_imbalance_mw": pd.Series([record.get("systemimbalance") for record in records], dtype=float),
            }
        )
    except (ValueError, KeyError, TypeError):
        raise HemsError(f"the reply from {dataset} is not a list of records with datetime and imbalanceprice") from None
    return table.dropna(subset=["time", "long_eur_mwh"]).sort_values("time")
