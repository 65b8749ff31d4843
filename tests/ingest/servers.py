"""ENTSO-E and Open-Meteo on loopback, answering in the formats of the real ones."""

import io
import json
import threading
import zipfile
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

import pandas as pd

QUARTER_HOURS_FROM = pd.Timestamp("2025-10-01", tz="CET")


class Server(ThreadingHTTPServer):
    """Answers from `script` first, and then with `usual`. An answer is a body, or (status, body, headers)."""

    def __init__(self, usual):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.usual, self.script, self.queries = usual, [], []
        self.calls = []
        """Each request's path and headers."""
        self.url = f"http://127.0.0.1:{self.server_port}/api"


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        query = dict(parse_qsl(urlsplit(self.path).query))
        self.server.queries.append(query)
        self.server.calls.append((urlsplit(self.path).path, dict(self.headers)))
        answer = self.server.script.pop(0) if self.server.script else self.server.usual
        answer = answer(query) if callable(answer) else answer
        if answer is None:
            return
        status, body, headers = answer if isinstance(answer, tuple) else (200, answer, {})
        with suppress(OSError):
            self.send_response(status)
            for name, value in {"Content-Type": "text/xml", **headers}.items():
                self.send_header(name, value)
            self.end_headers()
            for part in [body] if isinstance(body, str | bytes) else body:
                self.wfile.write(part.encode() if isinstance(part, str) else part)

    def log_message(self, *_):
        pass


@contextmanager
def serving(usual):
    with Server(usual) as server:
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        try:
            yield server
        finally:
            server.shutdown()
            thread.join()


def price_at(time):
    """Differs for every quarter-hour of a month."""
    time = time.tz_convert("UTC")
    return time.day * 100 + time.hour + time.minute / 100


def days_asked(query):
    start, end = (pd.to_datetime(query[key], format="%Y%m%d%H%M", utc=True) for key in ("periodStart", "periodEnd"))
    return pd.date_range(start.tz_convert("CET"), end.tz_convert("CET"), inclusive="left")


def series(day, price=price_at, sequence=1, curve="A01", hours=None, categories=(None,)):
    """One day. Points for which `price` gives None are left out."""
    minutes = 15 if day >= QUARTER_HOURS_FROM or categories[0] else 60
    end = day + (pd.Timedelta(hours=hours) if hours else pd.DateOffset(days=1))
    points = "".join(
        f"<Point><position>{position}</position>"
        + (
            f"<imbalance_Price.amount>{price(time) + extra}</imbalance_Price.amount>"
            f"<imbalance_Price.category>{category}</imbalance_Price.category></Point>"
            if category
            else f"<price.amount>{price(time)}</price.amount></Point>"
        )
        for extra, category in enumerate(categories)
        for position, time in enumerate(pd.date_range(day, end, freq=f"{minutes}min", inclusive="left"), 1)
        if price(time) is not None
    )
    start, end = (f"{time.tz_convert('UTC'):%Y-%m-%dT%H:%MZ}" for time in (day, end))
    tag = "classificationSequence_AttributeInstanceComponent.position"
    return (
        f"<TimeSeries><currency_Unit.name>EUR</currency_Unit.name><{tag}>{sequence}</{tag}><curveType>{curve}</curveType>"
        f"<Period><timeInterval><start>{start}</start><end>{end}</end></timeInterval>"
        f"<resolution>PT{minutes}M</resolution>{points}</Period></TimeSeries>"
    )


def document(parts, root="Publication", kind="A44"):
    return (
        f'<{root}_MarketDocument xmlns="urn:iec62325.351"><type>{kind}</type>{"".join(parts)}</{root}_MarketDocument>'
    )


def acknowledgement(reason):
    return document([f"<Reason><code>999</code><text>{reason}</text></Reason>"], "Acknowledgement")


def entsoe(query):
    if query["documentType"] == "A44":
        return document(map(series, days_asked(query)))
    return document((series(day, categories=("A04", "A05")) for day in days_asked(query)), "Balancing", "A85")


def zipped(text):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("prices.xml", text)
    return 200, buffer.getvalue(), {"Content-Type": "application/zip"}


def open_meteo(query, hours=None):
    """The temperature tells which run it came from, and the radiation which stamp."""
    run = pd.Timestamp(query["run"])
    times = pd.date_range(run, periods=hours or 24 * int(query["forecast_days"]), freq="h")
    hourly = {
        "time": list(times.strftime("%Y-%m-%dT%H:%M")),
        "temperature_2m": [run.day] * len(times),
        "cloud_cover": [50] * len(times),
        "shortwave_radiation": [None, *times.hour[1:]],
        "wind_speed_10m": [5 if query.get("wind_speed_unit") == "ms" else 18] * len(times),
    }
    units = {"wind_speed_10m": "m/s" if query.get("wind_speed_unit") == "ms" else "km/h"}
    return json.dumps({"utc_offset_seconds": 0, "hourly_units": units, "hourly": hourly})
