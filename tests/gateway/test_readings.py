"""From a message to the store, without a broker."""

import json

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hems_tasks._gateway import journal, setpoints
from hems_tasks._gateway.intake import Intake
from hems_tasks._gateway.members import Members
from hems_tasks._gateway.topics import Topics
from hems_tasks.config._gateway_settings import GatewaySettings
from hems_tasks.stages._4_steering.intraday import intraday
from hems_tasks.store.inputs import Inputs
from tests.community import DAY, LEAN, day, hems, write_community
from tests.gateway.rig import HOUR, START

MEMBERS = Members({"b": "h"}, {"b": "batteries"}, ("h",))
TOPIC, NOW = "hems/c/h/b/telemetry", START + HOUR
QUARTERS = pd.date_range(START, periods=4, freq="15min")


def read(message, topic=TOPIC, retained=False, intake=None):
    intake = intake or Intake("c", GatewaySettings(), MEMBERS)
    payload = message if isinstance(message, bytes) else json.dumps(message).encode()
    return intake.readings(topic, payload, retained, NOW.timestamp()), dict(intake.dropped)


def sample(seconds, **values):
    return read({"time": (START + pd.Timedelta(seconds=seconds)).isoformat(), **values})[0]


@pytest.fixture
def passing(tmp_path):
    """Journals readings, stores them, and returns a column by quarter-hour."""
    book, inputs = journal.Journal(tmp_path / "journal"), Inputs(tmp_path / "store", "c", "UTC")

    def passed(readings, column="power_kw", now=NOW, source="telemetry"):
        book.add([reading for own in readings for reading in own])
        book.store(inputs, "gateway", 15, now.value // 10**6)
        return inputs.view(NOW).panel(source, QUARTERS).of(column, ["b"])[0].tolist()

    passed.book = book
    yield passed
    book.close()


@pytest.mark.parametrize(
    ("message", "reason"),
    [
        (b"", "malformed"),
        (b"[" * 4000, "malformed"),
        ({}, "malformed"),
        ({"power_kw": True}, "malformed"),
        ({"power_kw": "unavailable"}, "malformed"),
        ({"power_kw": 10**400}, "malformed"),
        ({"power_kw": 1, "device_id": "another"}, "malformed"),
        ({"power_kw": 1, "time": 1718000000}, "malformed"),
        ({"power_kw": 1, "minutes": 0}, "malformed"),
        (b'{"power_kw": NaN}', "impossible value"),
        ({"temperature_c": 228}, "impossible value"),
        ({"power_kw": 1, "time": "2024-06-10T00:00"}, "time without an offset"),
        ({"power_kw": 1, "time": "1970-01-01T00:00Z"}, "wrong clock"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_bad_message_is_counted_under_its_reason(message, reason):
    assert read(message) == ([], {reason: 1})


def test_a_retained_reading_counts_only_with_its_time():
    assert read({"power_kw": 1}, retained=True) == ([], {"retained without a time": 1})
    assert read({"power_kw": "1.5"})[0][0][2:] == (NOW.value // 10**6, None, {"power_kw": 1.5})


def test_what_the_broker_kept_through_a_long_absence_is_no_flood():
    intake = Intake("c", GatewaySettings(max_messages_per_minute=1), MEMBERS)
    intake.expect_backlog(away_s=6000)
    assert sum(len(read({"power_kw": 1}, intake=intake)[0]) for _ in range(200)) == 150


@given(st.lists(st.text(min_size=1, max_size=4), min_size=2, max_size=2, unique=True))
def test_any_id_stays_one_level_of_a_topic_and_differs_from_every_other(ids):
    topics = [Topics(ids[0]).setpoint(name, name) for name in ids]
    assert topics[0] != topics[1]
    assert all(topic.count("/") == 4 and not {"+", "#", "\0"} & set(topic) for topic in topics)


def test_samples_within_a_minute_are_averaged_and_a_repeat_counts_once(passing):
    samples = [sample(10 * i, power_kw=i, stored_kwh=i) for i in range(90)]
    assert passing([*samples, samples[0]])[0] == pytest.approx(44.5)
    assert passing([], "stored_kwh")[0] == 89
    assert passing.book.waiting() == 0


def test_a_cars_message_tells_whether_it_is_plugged_in(passing):
    readings = [sample(0, plugged=True), sample(900, plugged=False, power_kw=0)]
    assert passing(readings, "plugged", source="charging")[:2] == [1, 0]


def test_beyond_the_days_limit_readings_become_step_means_and_late_ones_still_count(passing, monkeypatch):
    monkeypatch.setattr(journal, "MOST_ROWS_A_DAY", 10)
    assert passing([sample(60 * i, power_kw=1) for i in range(15)])[0] == pytest.approx(1)
    running = [sample(900 + 60 * i, power_kw=i) for i in range(14)]
    assert pd.isna(passing(running, now=START + pd.Timedelta(minutes=29))[1])
    assert passing([])[1] == pytest.approx(6.5)
    assert passing([sample(900 + 60 * 14, power_kw=29)])[1] == pytest.approx(8)
    passing([sample(2000, power_kw=0)], now=NOW + 5 * HOUR)  # the journal forgets the old ones
    assert passing([sample(900, power_kw=23)], now=NOW + 5 * HOUR)[1] == pytest.approx(9)


@pytest.mark.slow
def test_only_a_live_record_is_sent(tmp_path, monkeypatch):
    community = write_community(tmp_path, **LEAN)
    config, rehearsal = community.config(), community.config("gateway.rehearsal=true")
    community.run()
    assert "is a replay" in setpoints.Step.at(config, NOW).why_not
    assert setpoints.Step.at(rehearsal, NOW).run is not None
    monkeypatch.setenv("HEMS_NOW", str(START + 10 * HOUR))
    community.plan(day(1), what_if=True)
    assert "has no bid" in setpoints.Step.at(config, NOW + 24 * HOUR).why_not
    community.plan(day(1), "gateway.rehearsal=true")
    assert "synthetic" in setpoints.Step.at(config, NOW + 24 * HOUR).why_not
    live = community.plan(day(1))[0]
    community.plan(day(1), what_if=True)
    assert setpoints.Step.at(config, NOW + 24 * HOUR).run.key == live.key


def test_a_late_bid_is_sent_once_a_live_step_has_steered_by_it_and_carries_the_homes_limit(tmp_path, monkeypatch):
    community = write_community(
        tmp_path, grid={"home_max_import_kw": 9}, **(LEAN | {"control": {"method": "inverter", "by_home": False}})
    )
    monkeypatch.setenv("HEMS_NOW", str(NOW))
    community.plan(DAY)
    assert setpoints.Step.at(community.config(), NOW).run is None
    intraday(community.config(), NOW)
    step = setpoints.Step.at(community.config(), NOW)
    told = setpoints.fields_by_device(step.run, step.t, 0)
    assert {name: told["b1"][name] for name in ("min_kw", "max_kw", "max_import_kw")} == {
        "min_kw": -4,
        "max_kw": 4,
        "max_import_kw": 9,
    }
    assert "min_kw" not in told["t3"]
    assert list(setpoints.messages(Topics("three"), Members.of(community.config()), told, NOW + HOUR)) == []


@pytest.mark.parametrize(
    ("command", "setting", "message"),
    [
        ("gateway", "gateway.dry_run=true", "names no MQTT broker"),
        ("gateway", "gateway.mqtt.host=broker.invalid", "needs TLS and a login"),
        ("gateway", "gateway.mqtt={host: broker.invalid, tls: true}", "needs TLS and a login"),
        ("gateway", "gateway.mqtt.username=gateway", "has no password; set HEMS_MQTT_PASSWORD"),
        ("simulate", "gateway.mqtt.port=1", "set gateway.rehearsal: true"),
    ],
)
def test_an_unsafe_or_incomplete_setting_is_refused_before_any_connection(
    tmp_path, monkeypatch, command, setting, message
):
    monkeypatch.delenv("HEMS_MQTT_PASSWORD", raising=False)
    code, _, error = hems(command, write_community(tmp_path).path, "--set", setting)
    assert (code, message in error) == (1, True), error
