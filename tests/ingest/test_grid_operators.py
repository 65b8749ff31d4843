"""Elia and TenneT on loopback, answering with made-up prices in the formats of the real services."""

import datetime as dt
import json
import re
import time

import numpy as np
import pandas as pd
import pytest
import yaml

from hems_tasks.clock import steps
from hems_tasks.config import load_config
from hems_tasks.errors import HemsError
from hems_tasks.ingest.files.read import read_file
from hems_tasks.ingest.services import elia
from hems_tasks.ingest.settings import Source
from hems_tasks.stages._1_inputs.ingest import ingest, ingest_in_a_hurry
from tests.ingest.servers import price_at, serving
from tests.tables import LATER, inputs_in

NOW = pd.Timestamp("2025-10-27T11:20:30Z")
KEY = "k3y-of+tennet"


@pytest.fixture(autouse=True)
def _surroundings(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("HEMS_NOW", NOW.isoformat())
    monkeypatch.setenv("TENNET_API_KEY", KEY)
    monkeypatch.setattr(elia, "_PAUSE_S", 0)


def configured(folder, **sources):
    (folder / "meters.csv").write_text("time,home_id,load_kw\n2025-10-01T00:00Z,a,1\n2025-10-01T01:00Z,a,1\n")
    (folder / "prices.csv").write_text("time,price_eur_mwh\n2025-10-01T00:00Z,1\n2025-10-01T01:00Z,1\n")
    files = {"meters": {"path": "meters.csv"}, "day_ahead_prices": {"path": "prices.csv"}}
    (folder / "c.yaml").write_text(yaml.safe_dump({"name": "c", "history_days": 2, "sources": files | sources}))
    return load_config(folder / "c.yaml", folder / "store")


def stored(config, source, start, end, minutes):
    times = steps(pd.Timestamp(start), pd.Timestamp(end), minutes)
    return inputs_in(config.store).view(LATER).frame(source, times)


def ask_for_signal(config):
    return ingest_in_a_hurry(config, "imbalance_signal", config.day_at(NOW))


def records(times):
    found = [{"datetime": t.isoformat(), "imbalanceprice": price_at(t), "systemimbalance": -t.minute} for t in times]
    return json.dumps({"total_count": len(found), "results": found})


def quarter_hours(query):
    start, end = (pd.Timestamp(text) for text in re.findall('"(.+?)"', query["where"]))
    return records(pd.date_range(start, end, freq="15min", inclusive="left")[: int(query["limit"])])


def balance_delta(start, prices):
    """A point every 12 seconds, each with its upward, downward and mid price."""
    names = ("max_upw_regulation_price", "min_downw_regulation_price", "mid_price")
    points = [
        {"timeInterval_start": f"{pd.Timestamp(start) + pd.Timedelta(seconds=12 * i):%Y-%m-%dT%H:%M:%SZ}"}
        | {name: None if price is None else str(price) for name, price in zip(names, point, strict=True)}
        for i, point in enumerate(prices)
    ]
    return json.dumps({"Response": {"TimeSeries": [{"Period": [{"points": points}]}]}})


def test_elia_gives_each_ended_quarter_hour_also_on_a_day_of_25_hours(tmp_path):
    with serving(quarter_hours) as server:
        config = configured(tmp_path, imbalance_prices={"elia": {"endpoint": server.url}})
        assert not ingest(config, config.day(dt.date(2025, 10, 27))).alerts
        assert [path.split("/")[-2] for path, _ in server.calls] == ["ods162", "ods134", "ods134", "ods134"]
    prices = stored(config, "imbalance_prices", "2025-10-25T22:00Z", "2025-10-27T11:30Z", 15)
    for column in prices:
        assert prices[column].iloc[:-1].tolist() == pytest.approx([price_at(t) for t in prices.index[:-1]])
    assert prices.iloc[-1].isna().all()


def test_elias_recent_prices_fill_what_its_history_lacks(tmp_path):
    def answer(query):
        return records([]) if "ods134" in server.calls[-1][0] else quarter_hours(query)

    with serving(answer) as server:
        config = configured(tmp_path, imbalance_prices={"elia": {"endpoint": server.url}})
        notes = ingest(config, config.day(dt.date(2025, 10, 27))).notes
    assert stored(config, "imbalance_prices", "2025-10-25T22:00Z", "2025-10-26T23:00Z", 15).notna().all(axis=None)
    assert any("Elia lacks 2 days from 2025-10-24" in note for note in notes)


def test_elias_minutes_come_with_the_systems_imbalance_and_only_once_they_have_ended(tmp_path):
    minutes = pd.date_range("2025-10-27T11:10Z", "2025-10-27T11:20Z", freq="min")
    with serving(records(minutes[::-1])) as server:
        config = configured(tmp_path, imbalance_signal={"elia": {"endpoint": server.url}})
        assert ask_for_signal(config) == []
        assert server.calls[0][0].endswith("/ods161/records")
    signal = stored(config, "imbalance_signal", minutes[0], "2025-10-27T11:21Z", 1)
    assert signal.iloc[-2].tolist() == pytest.approx([2711.19, 2711.19, -19])
    assert signal.iloc[-1].isna().all()


def test_tennets_prices_are_those_of_the_quarter_hour_so_far(tmp_path):
    calm, minute = (None, None, 70), 5
    prices = [(900, None, 70)] * minute  # of a quarter-hour whose start is cut off
    prices += [calm] * minute + [(110, None, 70), (150, None, 70), (120, None, 70), calm, calm] + [calm] * minute
    prices += [(None, -20, 70)] * minute + [calm] * 11 * minute + [(None, 15, 60)] * minute
    with serving(balance_delta("2025-10-27T10:59Z", prices)) as server:
        config = configured(tmp_path, imbalance_signal={"tennet": {"endpoint": server.url}})
        assert ask_for_signal(config) == []
        assert server.calls[0][1]["apikey"] == KEY
        assert server.queries == [{}]
    signal = stored(config, "imbalance_signal", "2025-10-27T10:59Z", "2025-10-27T11:16Z", 1)
    expected = [[np.nan] * 2, [70, 70], [150, 150], [150, 150], *[[-20, 150]] * 12, [15, 15]]
    np.testing.assert_array_equal(signal[["long_eur_mwh", "short_eur_mwh"]], expected)


def test_tennet_is_asked_under_ten_times_a_minute_and_left_alone_for_as_long_as_it_asks(tmp_path, monkeypatch):
    def ask_at(seconds):
        monkeypatch.setenv("HEMS_NOW", (NOW + pd.Timedelta(seconds=seconds)).isoformat())
        return ask_for_signal(config)

    with serving(balance_delta("2025-10-27T11:00Z", [(None, None, 70)] * 5)) as server:
        config = configured(tmp_path, imbalance_signal={"tennet": {"endpoint": server.url}})
        for seconds in range(0, 60, 4):
            ask_at(seconds)
        assert 1 < len(server.calls) < 10
        server.calls.clear()
        server.script.append((429, "{}", {"Retry-After": "120"}))
        assert "HTTP 429" in ask_at(100)[0]
        assert "HTTP 429" in ask_at(200)[0]
        assert len(server.calls) == 1
        assert ask_at(221) == []


@pytest.mark.parametrize("service", ["elia", "tennet"])
@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        (lambda _: time.sleep(0.4), "no full answer within 0.1 s"),
        ((503, "", {}), "the service is down"),
        ((401, "", {}), "access was refused"),
        ("<html>maintenance</html>", "the reply"),
        ("[1, 2]", "the reply"),
    ],
)
def test_a_failing_signal_is_one_request_and_an_alert_with_the_cause(tmp_path, service, answer, cause):
    with serving(answer) as server:
        config = configured(tmp_path, imbalance_signal={service: {"endpoint": server.url, "timeout_s": 0.1}})
        (alert,) = ask_for_signal(config)
        assert cause in alert
        assert len(server.calls) == 1


def test_tennets_key_reaches_neither_an_alert_nor_the_store(tmp_path):
    with serving(json.dumps({"error": f"No data found for {KEY}"})) as server:
        config = configured(tmp_path, imbalance_signal={"tennet": {"endpoint": server.url}})
        assert "No data found for ***" in ask_for_signal(config)[0]
    assert not any(KEY.encode() in path.read_bytes() for path in config.store.rglob("*") if path.is_file())


def test_tennets_estimates_cannot_be_settled_at(tmp_path):
    with pytest.raises(HemsError, match="`tennet` cannot give imbalance_prices"):
        configured(tmp_path, imbalance_prices={"tennet": {}})


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("long_eur_mwh,short_eur_mwh,system_imbalance_mw", "-35.5,-35.5,120"),
        ("price_eur_mwh,system_imbalance_mw", "-35.5,120"),
    ],
)
def test_a_signal_is_read_from_a_file(tmp_path, header, cells):
    rows = "".join(f"2025-10-27T11:0{minute}Z,{cells}\n" for minute in range(3))
    (tmp_path / "signal.csv").write_text(f"time,{header}\n{rows}")
    path = tmp_path / "signal.csv"
    table = pd.concat(read_file("imbalance_signal", path, Source(path=path), "UTC", 15).chunks)
    columns = ["minutes", "long_eur_mwh", "short_eur_mwh", "system_imbalance_mw"]
    assert table[columns].to_numpy().tolist() == [[1, -35.5, -35.5, 120]] * 3
