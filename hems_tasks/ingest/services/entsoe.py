"""Day-ahead and imbalance prices from the ENTSO-E Transparency Platform.

entsoe-py knows the areas and builds the queries. Replies go through the same parser as downloaded documents.
"""

import difflib
import io
from collections.abc import Mapping, Sequence
from http import HTTPStatus
from typing import Any, cast

import pandas as pd
import requests
from entsoe import entsoe
from entsoe.mappings import Area, lookup_area

from hems_tasks.clock import Day
from hems_tasks.errors import HemsError
from hems_tasks.ingest.files.entsoe import Acknowledgement, parse_entsoe
from hems_tasks.ingest.services.base import Delivery, days_between
from hems_tasks.ingest.services.client import Client, _Refused
from hems_tasks.ingest.services.settings import TOKEN_VARIABLES, Entsoe
from hems_tasks.layout import LAYOUTS
from hems_tasks.store.view import prices_known_until

_MARKET_TIME = "Europe/Brussels"
_MINUTES = 15
_TWO_AUCTIONS = ("DE_LU", "AT")


class _Session:
    """Takes the place of entsoe-py's session. The library logs its queries, so it never gets the real token."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self.headers: dict[str, str] = {}

    def get(self, params: Mapping[str, object], **_: Any) -> requests.Response:
        reply = self._client.get({name: value for name, value in params.items() if name != "securityToken"})
        if reply.status != HTTPStatus.OK and b"Acknowledgement_MarketDocument" not in reply.body:
            raise HemsError(f"the query was refused (HTTP {reply.status})")
        # Passed on as a success, since the library would drop an acknowledgement's reason.
        response = requests.Response()
        response.status_code, response.encoding, response.raw = HTTPStatus.OK, "utf-8", io.BytesIO(reply.body)
        return response


class EntsoePrices:
    title = "ENTSO-E"
    days_per_request = 31
    """A reply holds at most 100 documents, and a day can have several."""

    def __init__(self, source: str, settings: Entsoe, zone: str | None) -> None:
        self._source, self._auction = source, source == "day_ahead_prices"
        self._area = _area(settings.area or zone)
        if not self._auction and not settings.area and self._area.name == "DE_LU":
            self._area = Area.DE
        self.subject = self._area.code
        self.may_lag = pd.Timedelta(days=-1 if self._auction else 2)
        variable = TOKEN_VARIABLES["entsoe"]
        self.client = Client(settings.endpoint or entsoe.URL, settings.timeout_s, variable, "securityToken")

    def published(self, start: pd.Timestamp, end: pd.Timestamp, now: pd.Timestamp) -> list[Day]:
        return days_between(start, min(end, self._out_until(now)), _MARKET_TIME, _MINUTES)

    def fetch(self, days: Sequence[Day], now: pd.Timestamp) -> Delivery:
        if not self.client.has_token:
            raise _Refused(f"there is no token; set {self.client.token_variable}, or the Airflow connection `entsoe`")
        try:
            table = parse_entsoe(self._source, self._query(days[0].start, days[-1].end))
        except Acknowledgement as refusal:
            if "no matching data" not in refusal.reason.lower():
                raise HemsError(f"the query was refused: {refusal.reason}") from None
            return Delivery(None, dict.fromkeys(days, "no matching data found"))
        if not self._auction and "intermediate" not in table:
            table["intermediate"] = 0.0
        ends = table["time"] + pd.to_timedelta(table["minutes"], unit="min")
        parts, incomplete = [], {}
        for day in days:
            end = min(day.end, self._out_until(now))
            part = table[(table["time"] >= day.start) & (ends <= end)]
            prices = part[list(LAYOUTS[self._source].values)]
            covered = int(part.loc[prices.notna().all(axis=1), "minutes"].sum())
            asked = (end - day.start) // pd.Timedelta(minutes=1)
            if len(part) and not prices.fillna(0).any(axis=None):
                incomplete[day] = "every price is zero, which usually means that the day is not published yet"
                continue
            if covered < asked:
                incomplete[day] = f"the reply covers {covered / 60:g} of {asked / 60:g} hours"
            parts.append(part)
        return Delivery(pd.concat(parts) if parts else None, incomplete)

    def _out_until(self, now: pd.Timestamp) -> pd.Timestamp:
        return prices_known_until(now, _MARKET_TIME) if self._auction else now.floor(f"{_MINUTES}min")

    def _query(self, start: pd.Timestamp, end: pd.Timestamp) -> bytes:
        library = entsoe.EntsoeRawClient("withheld", cast(requests.Session, _Session(self.client)), retry_count=1)
        if not self._auction:
            return library.query_imbalance_prices(self._area, start, end)
        sequence: Any = 1 if self._area.name in _TWO_AUCTIONS else None
        return library.query_day_ahead_prices(self._area, start, end, sequence=sequence).encode()


def _area(name: str | None) -> Area:
    if not name:
        raise HemsError("it needs `market.zone`, such as NL or DE_LU")
    for spelling in (name, name.replace("-", "_")):
        try:
            return lookup_area(spelling)
        except ValueError:
            continue
    close = difflib.get_close_matches(name.upper(), Area.__members__, n=3)
    raise HemsError(f"it knows no area {name!r}" + (f"; did you mean {' or '.join(close)}?" if close else ""))
