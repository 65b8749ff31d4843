"""OpenADR 3 against a server on loopback. Where the specifications are at hand, all traffic is checked against them."""

import json
import threading
from functools import cache
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

import jsonschema
import numpy as np
import pandas as pd
import pytest
import yaml

from hems_tasks.errors import HemsError
from hems_tasks.market.requests import asked
from hems_tasks.stages._1_inputs.ingest import ingest
from hems_tasks.stages._1_inputs.requests import known_requests
from hems_tasks.stages._4_steering.intraday import intraday
from hems_tasks.stages.context import Context
from tests.community import DAY, LEAN, write_community
from tests.shared import SHARED

EAN, SECRET, TOKEN = "871234567890123456", "s3cr3t+/=", "bearer-4711"
DECISION = pd.Timestamp("2024-06-09T10:00+02:00")


@cache
def specification(version):
    path = SHARED / f"specs/openadr/openadr-{version}.yaml"
    return with_nulls(yaml.load(path.read_text(), yaml.CSafeLoader)) if path.exists() else None


def with_nulls(part):
    """OpenAPI's `nullable`, in JSON Schema's words."""
    if isinstance(part, dict):
        part = {key: with_nulls(value) for key, value in part.items()}
        return {"anyOf": [part, {"type": "null"}]} if part.pop("nullable", False) else part
    return list(map(with_nulls, part)) if isinstance(part, list) else part


class Vtn(ThreadingHTTPServer):
    def __init__(self, version):
        super().__init__(("127.0.0.1", 0), Handler)
        self.version, self.events, self.faults, self.queries = version, [], [], []
        self.after_page = lambda: None
        self.is_down = False

    def check(self, value, schema):
        document = schema | {"components": specification(self.version)["components"]}
        self.faults += [error.message for error in jsonschema.Draft4Validator(document).iter_errors(value)]

    def event(self, name, hour, kw, hours=1, kind="IMPORT", changed="2024-06-09T07:00:00Z", **more):
        """From that local hour of the day. `kw` holds a value for each interval."""
        payload = f"{kind}_CAPACITY_LIMIT"
        start = pd.Timestamp("2024-06-10T00:00+02:00") + pd.Timedelta(hours=hour)
        targets = more.pop("targets", [EAN])
        return {
            "id": name,
            "objectType": "EVENT",
            "programID": "grid",
            "createdDateTime": "2024-06-09T07:00:00Z",
            "modificationDateTime": changed,
            "targets": [{"type": "POWER_SERVICE_LOCATION", "values": targets}] if self.version == "3.0.1" else targets,
            "payloadDescriptors": [
                {"objectType": "EVENT_PAYLOAD_DESCRIPTOR", "payloadType": payload, "units": more.pop("units", "KW")}
            ],
            "intervalPeriod": {
                "start": start.isoformat(),
                "duration": hours if isinstance(hours, str) else f"PT{hours}H",
            },
            "intervals": [
                {"id": i, "payloads": [{"type": payload, "values": np.ravel(one).tolist()}]} for i, one in enumerate(kw)
            ],
        } | more


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        form = dict(parse_qsl(self.rfile.read(int(self.headers["Content-Length"])).decode()))
        if (operation := self.operation("post")) is not None:
            self.server.check(form, operation["requestBody"]["content"][self.headers["Content-Type"]]["schema"])
        if (form["client_id"], form["client_secret"]) == ("us", SECRET):
            self.answer(operation, 200, {"access_token": TOKEN, "token_type": "Bearer", "expires_in": 60})
        else:
            self.answer(operation, 400, {"error": "invalid_client", "error_description": form["client_secret"]})

    def do_GET(self):
        server, query = self.server, dict(parse_qsl(urlsplit(self.path).query))
        server.queries.append(query)
        if (operation := self.operation("get")) is not None:
            schemas = {one["name"]: one["schema"] for one in operation["parameters"]}
            typed = {
                name: int(text) if schemas.get(name, {}).get("type") == "integer" else text
                for name, text in query.items()
            }
            server.check(typed, {"type": "object", "properties": schemas, "additionalProperties": False})
        if server.is_down or self.headers["Authorization"] != f"Bearer {TOKEN}":
            self.answer(operation, 403, {"title": "Forbidden", "status": 403})
        else:
            page = server.events[int(query["skip"]) :][: int(query["limit"])]
            server.after_page()
            self.answer(operation, 200, page)

    def operation(self, method):
        found = specification(self.server.version)
        return found and found["paths"][urlsplit(self.path).path.removeprefix("/vtn")][method]

    def answer(self, operation, status, body):
        if operation is not None:
            reply = operation["responses"][str(status)]
            if "$ref" in reply:
                reply = specification(self.server.version)["components"]["responses"][reply["$ref"].split("/")[-1]]
            self.server.check(body, reply["content"]["application/json"]["schema"])
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.end_headers()
        self.wfile.write(json.dumps(body).encode())

    def log_message(self, *_):
        pass


@pytest.fixture(params=["3.0.1", "3.1.0"])
def vtn(request, monkeypatch):
    monkeypatch.setenv("OPENADR_CLIENT_SECRET", SECRET)
    monkeypatch.setenv("HEMS_NOW", str(DECISION + pd.Timedelta(seconds=20)))
    with Vtn(request.param) as server:
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        yield server
        server.shutdown()
        thread.join()
    assert server.faults == []


class Polling:
    def __init__(self, folder, vtn, monkeypatch, **settings):
        openadr = {"endpoint": f"http://127.0.0.1:{vtn.server_port}/vtn", "client_id": "us", "program_id": "grid"}
        sources = {name: {"path": f"{name}.parquet"} for name in ("meters", "day_ahead_prices")}
        sources["requests"] = {"openadr": openadr | {"targets": [EAN]}}
        self.community = write_community(folder, sources=sources, **(LEAN | settings))
        self.run, self.alerts = self.community.plan()
        self._now, self._monkeypatch = DECISION, monkeypatch

    def poll(self):
        """An hour later. Returns the alerts."""
        self._now += pd.Timedelta(hours=1)
        self._monkeypatch.setenv("HEMS_NOW", str(self._now))
        return "\n".join(ingest(self.community.config()).alerts)

    def limits(self, side="high_kw", at=None):
        """By local hour, where there is one."""
        context = Context(self.run)
        found = getattr(asked(known_requests(context, context.inputs.view(at or self._now)), context.day), side)
        return {hour: kw for hour, kw in enumerate(found.tolist()) if np.isfinite(kw)}


def test_limits_from_every_page_bind_the_bid(tmp_path, vtn, monkeypatch):
    vtn.events = [vtn.event(f"other-{i}", 3, [0], targets=["871234567890000000"]) for i in range(110)]
    vtn.events += [vtn.event("evening", 17, [2, 2.5]), vtn.event("noon", 12, [1], kind="EXPORT")]
    polling = Polling(tmp_path, vtn, monkeypatch)
    assert (polling.limits(), polling.limits("low_kw")) == ({17: 2, 18: 2.5}, {12: -1})
    assert {query["skip"] for query in vtn.queries} == {"0", "50", "100", "112"}
    bids = polling.run.table("solve", "bids").set_index("time")["quantity_kwh"]
    assert bids["2024-06-10T15:00Z"].max() <= 2 + 1e-6
    revision = Context(polling.run).inputs.revision
    assert (polling.poll(), Context(polling.run).inputs.revision) == ("", revision)


def test_a_change_and_a_cancellation_count_from_when_they_are_known_and_spare_other_requests(
    tmp_path, vtn, monkeypatch
):
    vtn.events = [vtn.event("a", 17, [2, 2]), vtn.event("b", 8, [5]), vtn.event("c", 9, [6])]
    own = {"requests": [{"start": "08:00", "end": "09:00", "max_import_kw": 7}]}
    polling = Polling(tmp_path, vtn, monkeypatch, grid=own)
    vtn.events[0] = vtn.event("a", 18, [4], changed="2024-06-09T08:30:00Z")
    polling.poll()
    assert polling.limits() == {8: 5, 9: 6, 18: 4}
    del vtn.events[1]
    polling.poll()
    assert polling.limits() == {8: 7, 9: 6, 18: 4}
    vtn.events = [vtn.event("c", 9, [6], hours="PT0S", changed="2024-06-09T10:30:00Z")]
    polling.poll()
    assert polling.limits() == {8: 7}
    assert polling.limits(at=DECISION) == {8: 5, 9: 6, 17: 2, 18: 2}


def test_the_highest_priority_counts_and_a_limit_may_hold_for_ever(tmp_path, vtn, monkeypatch):
    vtn.events = [vtn.event("always", -40, [20], hours="P9999Y"), vtn.event("lifted", 5, [30], priority=0)]
    vtn.events += [
        vtn.event("tight", 5, [3, 3], priority=2),
        vtn.event("elsewhere", 7, [25], priority=0, programID="other"),
    ]
    assert Polling(tmp_path, vtn, monkeypatch).limits() == dict.fromkeys(range(24), 20) | {5: 30, 6: 3}


@pytest.mark.parametrize("vtn", ["3.1.0"], indirect=True)
def test_values_may_share_an_interval_and_intervals_may_repeat(tmp_path, vtn, monkeypatch):
    vtn.events = [vtn.event("loop", 2, [[4, 5]], hours=2, duration="PT5H")]
    assert Polling(tmp_path, vtn, monkeypatch).limits() == {2: 4, 3: 5, 4: 4, 5: 5, 6: 4}


def test_an_event_that_slips_between_two_pages_is_not_taken_as_cancelled(tmp_path, vtn, monkeypatch):
    vtn.events = [*(vtn.event(f"old-{i}", -99, [0]) for i in range(50)), vtn.event("ours", 17, [2])]
    vtn.after_page = lambda: vtn.events.pop(0) if len(vtn.events) > 50 else None
    assert Polling(tmp_path, vtn, monkeypatch).limits() == {17: 2}


def test_no_trouble_withdraws_a_limit_and_no_alert_has_a_secret(tmp_path, vtn, monkeypatch):
    vtn.events = [vtn.event("a", 17, [2])]
    polling = Polling(tmp_path, vtn, monkeypatch)
    vtn.events = [vtn.event("a", 17, [16], units="AMPS", changed="2024-06-09T08:30:00Z")]
    alerts = [polling.poll()]
    vtn.is_down = True
    alerts.append(polling.poll())
    monkeypatch.setenv("OPENADR_CLIENT_SECRET", "wrong-secret")
    alerts.append(polling.poll())
    causes = ("'a' is left out: its limit is in AMPS", "access was refused", "the login was refused")
    assert [cause in alert for cause, alert in zip(causes, alerts, strict=True)] == [True] * 3
    assert not any(secret in "".join(alerts) for secret in (SECRET, TOKEN, "wrong-secret"))
    assert polling.limits() == {17: 2}


@pytest.mark.parametrize("vtn", ["3.0.1"], indirect=True)
def test_a_live_step_steers_for_a_limit_that_was_issued_just_before(tmp_path, vtn, monkeypatch):
    polling = Polling(tmp_path, vtn, monkeypatch, control={"method": "optimise"})
    vtn.events = [vtn.event("now", 0, [0], kind="EXPORT", changed="2024-06-09T21:58:00Z")]
    now = pd.Timestamp("2024-06-09T22:00:10Z")
    monkeypatch.setenv("HEMS_NOW", str(now))
    intraday(polling.community.config(), now)
    told = polling.run.table("resolve", "setpoints").query("time == @now.floor('h')")
    net_kw, planned_kw = Context(polling.run).net_load.median[0], polling.run.table("solve", "plan")["devices_kw"][0]
    assert net_kw + planned_kw < -1
    assert net_kw + told["power_kw"].sum() > 0


@pytest.mark.parametrize("vtn", ["3.1.0"], indirect=True)
def test_an_event_for_a_named_connection_needs_that_name_in_the_config(tmp_path, vtn, monkeypatch):
    vtn.events = [vtn.event("a", 17, [2])]
    community = Polling(tmp_path, vtn, monkeypatch).community
    alerts = ingest(community.config("sources.requests.openadr.targets=[]"), community.config().day(DAY)).alerts
    assert f"it targets '{EAN}'; list the community's own targets under `targets`" in alerts[0]
    with pytest.raises(HemsError, match="must start with https"):
        community.config("sources.requests.openadr.endpoint=http://vtn.invalid/")
