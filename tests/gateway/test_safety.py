"""What the gateway sends and what it refuses, against a real mosquitto."""

import datetime as dt
import ipaddress
import json
import stat
import time

import pandas as pd
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from hems_tasks.stages._4_steering.intraday import intraday
from tests.airflow.instance import free_port
from tests.community import BATTERIES, LEAN, hems, write_community
from tests.gateway.rig import HOUR, START, status, stored, until

pytestmark = pytest.mark.mqtt
HOURS = pd.date_range(START, periods=24, freq="h")
B1 = "hems/three/h1/b1/"


def planned(rig, **gateway):
    community = write_community(rig.folder / "three", gateway=rig.settings | gateway, **LEAN)
    return community, community.plan()[0]


def reading(t, **values):
    return {"time": HOURS[t].isoformat(), "minutes": 60, "power_kw": 1.5} | values


def test_it_waits_for_the_broker_sends_the_step_with_a_deadline_and_releases_on_one_command(rig):
    community, run = planned(rig)
    rig.at(HOURS[3] + pd.Timedelta(minutes=20))
    rig.start("gateway", "gateway", community.path)
    until(lambda: "waiting for the broker" in rig.log("gateway"))
    assert "already running" in hems("gateway", community.path)[2]
    rig.broker()
    until(lambda: status(community).doing == "sending set-points")
    late = rig.listen()  # gets only what is retained
    until(lambda: len(late.setpoints()) == 3)
    told, schedule = late.setpoints()[B1 + "setpoint"], run.table("solve", "schedule").set_index(["device_id", "time"])
    assert told["power_kw"] == pytest.approx(schedule["power_kw"]["b1", HOURS[3]], abs=1e-6)
    assert (told["time"], told["valid_until"]) == ("2024-06-10T01:00:00Z", "2024-06-10T02:02:00Z")

    count = len(late.heard)
    intraday(community.config(), HOURS[3])  # changes nothing, so nothing is sent
    assert hems("release", community.path)[0] == 0
    until(lambda: all(own.get("released") for own in late.setpoints().values()))
    assert pd.Timestamp(late.setpoints()[B1 + "setpoint"]["valid_until"]) < START
    assert len([topic for topic, _ in late.heard[count:] if topic.endswith("/setpoint")]) == 3
    hems("release", community.path, "--undo")
    until(lambda: not any(own.get("released") for own in late.setpoints().values()))

    rig.at(START + 25 * HOUR)
    until(lambda: "2024-06-11 has no bid" in status(community).doing)
    assert rig.stop("gateway") == 0
    assert not status(community).is_running


def test_a_dry_run_sends_nothing_and_stores_what_is_sound_among_all_that_is_not(rig):
    community, _ = planned(rig)
    rig.at(HOURS[5])
    rig.broker()
    home = rig.listen()
    rig.start("gateway", "gateway", community.path, "--dry-run", "--set", "gateway.max_messages_per_minute=2")
    until(lambda: "only listening" in status(community).doing)
    for payload in (b"\xff\xfe", "[]", "x" * 5000, reading(0, simulated=True), reading(0, power_kw=2500)):
        home.send(B1 + "telemetry", payload)
    home.send("hems/three/h2/b1/telemetry", reading(0))
    for _ in range(300):
        home.client.publish("hems/three/h2/b2/telemetry", json.dumps(reading(0)))
    home.send(B1 + "telemetry", reading(1, stored_kwh=4))
    until(lambda: stored(community, "telemetry", "stored_kwh", HOURS).get("b1", pd.Series()).count())
    assert stored(community, "telemetry", "power_kw", HOURS)["b1"].dropna().to_dict() == {HOURS[1]: 1.5}
    assert rig.stop("gateway") == 0
    dropped = status(community).dropped
    assert 195 <= dropped.pop("too many") <= 200
    reasons = ("too large", "simulated, outside a rehearsal", "impossible value", "unknown device or home")
    assert dropped == {"malformed": 2} | dict.fromkeys(reasons, 1)
    assert all(topic.endswith("/telemetry") for topic, _ in home.heard)


def test_no_acknowledged_reading_is_lost_when_the_gateway_is_killed_in_a_stream_of_them(rig):
    community, _ = planned(rig)
    rig.at(HOURS[23])
    rig.broker()
    home, minutes = rig.listen(topics=["none"]), pd.date_range(START, periods=900, freq="min")
    rig.start("gateway", "gateway", community.path)
    until(lambda: status(community).doing == "sending set-points")
    for i, minute in enumerate(minutes):
        home.client.publish(B1 + "telemetry", json.dumps({"time": minute.isoformat(), "power_kw": i / 100}), qos=1)
        if i == 400:
            rig.kill("gateway")
        time.sleep(0.002)
    until(lambda: len(home.reasons) == len(minutes))
    assert rig.stop("broker") == 0
    rig.broker()
    rig.start("gateway", "gateway", community.path)
    until(lambda: stored(community, "telemetry", "power_kw", minutes).count().sum() == len(minutes))
    assert stored(community, "telemetry", "power_kw", minutes)["b1"].tolist() == [i / 100 for i in range(900)]


def write_certificate(folder):
    key, name = ec.generate_private_key(ec.SECP256R1()), x509.Name.from_rfc4514_string("CN=test broker")
    now, address = dt.datetime.now(dt.UTC), x509.IPAddress(ipaddress.ip_address("127.0.0.1"))
    certificate = (
        x509.CertificateBuilder(name, name, key.public_key(), 1, now - dt.timedelta(days=1), now + dt.timedelta(days=1))
        .add_extension(x509.SubjectAlternativeName([address]), critical=False)
        .sign(key, hashes.SHA256())
    )
    pem = serialization.Encoding.PEM
    (folder / "server.crt").write_bytes(certificate.public_bytes(pem))
    (folder / "server.key").write_bytes(
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    )
    return str(folder / "server.crt")


def test_over_tls_each_home_reaches_its_own_topics_and_no_others_and_no_log_has_a_secret(rig):
    """One home is named `#`, and its device `a/+`."""
    folder, tls_port = rig.broker_folder, free_port()
    community = write_community(rig.folder / "three", gateway=rig.settings, **LEAN)
    community.change("meters", lambda table: table.replace({"home_id": {"h2": "#"}}))
    (community.folder / "batteries.csv").write_text(BATTERIES.replace("b2,h2", "a/+,#"))
    community.plan()
    assert hems("credentials", community.path, "--out", folder)[0] == 0
    logins = {home["home_id"]: home for home in json.loads((folder / "homes.json").read_text())}
    hems("credentials", community.path, "--out", folder, "--renew", "h3")
    again = {home["home_id"]: home for home in json.loads((folder / "homes.json").read_text())}
    assert {name: again[name] == login for name, login in logins.items()} == {"#": True, "h1": True, "h3": False}
    assert {stat.S_IMODE(path.stat().st_mode) for path in folder.iterdir()} == {0o600}
    config = (folder / "mosquitto.conf").read_text().replace("#listener 8883", f"listener {tls_port} 127.0.0.1")
    (folder / "mosquitto.conf").write_text(config.replace("#certfile", "certfile").replace("#keyfile", "keyfile"))
    ca_file = write_certificate(folder)
    rig.broker()
    rig.at(HOURS[5])

    mqtt = {"port": tls_port, "tls": True, "username": "gateway", "password_file": str(folder / "gateway.password")}
    rig.start("gateway", "gateway", community.path, "--set", f"gateway.mqtt={json.dumps(mqtt)}")
    until(lambda: "certificate is not trusted" in rig.log("gateway"))
    rig.kill("gateway")
    rig.start("gateway", "gateway", community.path, "--set", f"gateway.mqtt={json.dumps(mqtt | {'ca_file': ca_file})}")

    def login(home_id, password=None):
        own = logins[home_id]
        return rig.listen(port=tls_port, ca_file=ca_file, login=(own["username"], password or own["password"]))

    assert rig.listen().answer == login("h1", "guess").answer == login("h3").answer == "Not authorized"
    odd, plain, odd_topic = login("#"), login("h1"), "hems/three/%23/a%2F%2B/"
    until(lambda: len(odd.heard) == len(plain.heard) == 2)  # a set-point and its announcement
    assert (list(odd.setpoints()), list(plain.setpoints())) == ([odd_topic + "setpoint"], [B1 + "setpoint"])
    forbidden = [B1 + "telemetry", B1 + "setpoint", "hems/three/h1/meter", odd_topic + "setpoint", plain.heard[1][0]]
    assert [odd.send(topic, reading(1)) for topic in forbidden] == [False] * 5
    assert logins["#"]["telemetry_topics"] == {"a/+": odd_topic + "telemetry"}
    assert odd.send(odd_topic + "telemetry", reading(2))
    until(lambda: stored(community, "telemetry", "power_kw", HOURS).count().sum())
    assert stored(community, "telemetry", "power_kw", HOURS).count().to_dict() == {"a/+": 1}
    assert len(odd.heard) == len(plain.heard) == 2
    rig.stop("gateway")
    secret = (folder / "gateway.password").read_bytes().strip()
    written = [*community.config().store.rglob("*"), rig.folder / "gateway.log"]
    assert not [path for path in written if path.is_file() and secret in path.read_bytes()]
