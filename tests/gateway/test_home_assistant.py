"""The real Home Assistant, on the wall clock, with the gateway and the blueprint that hems ships."""

import json
import shutil
import subprocess
import time
from pathlib import Path

import pandas as pd
import pytest
import yaml

from hems_tasks.stages._4_steering.intraday import intraday
from tests.community import LEAN, hems, write_community
from tests.gateway.rig import stored, until

pytestmark = pytest.mark.mqtt
PYTHON = Path(__file__).parents[2] / "build/home-assistant/bin/python"
SENSOR, TOPIC = "sensor.b1_set_point", "hems/three/h1/b1/"
INPUTS = {
    "setpoint": SENSOR,
    "lowest_power": "input_number.lowest",
    "highest_power": "input_number.highest",
    "measured_power": "input_number.measured",
    "state_of_charge": "input_number.charge",
    "capacity_kwh": 10,
    "telemetry_topic": TOPIC + "telemetry",
}


class HomeAssistant:
    def __init__(self, rig, blueprint):
        assert PYTHON.exists(), "Home Assistant is needed; `make mqtt` installs it"
        folder = rig.folder / "home"
        (folder / "blueprints/automation/hems").mkdir(parents=True)
        shutil.copy(blueprint, folder / "blueprints/automation/hems")
        automation = {"id": "b1", "use_blueprint": {"path": f"hems/{blueprint.name}", "input": INPUTS}}
        (folder / "configuration.yaml").write_text(yaml.safe_dump({"automation": [automation]}))
        command = [PYTHON, "-I", Path(__file__).with_name("home_assistant.py"), folder, str(rig.port)]
        log = rig.enter_context((rig.folder / "home-assistant.log").open("w"))
        self._process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=log, text=True)
        rig.processes["home-assistant"] = self._process

    def ask(self, command="states"):
        print(json.dumps(command), file=self._process.stdin, flush=True)
        return json.loads(self._process.stdout.readline())

    def sensor(self):
        return self.ask().get(SENSOR, [None, {}])

    def band_w(self):
        states = self.ask()
        return [float(states[f"input_number.{name}"][0]) for name in ("lowest", "highest")]


def test_it_finds_a_battery_applies_its_setpoint_reports_back_and_drops_an_expired_one(rig, monkeypatch):
    now = pd.Timestamp.now("UTC")
    start = (now + pd.Timedelta(minutes=5)).floor("h")  # the step that lasts through this test
    today = start.tz_convert("Europe/Amsterdam").date()
    community = write_community(rig.folder / "three", today, gateway=rig.settings, **LEAN)
    rig.at(community.config().decision_time(community.config().day(today)))
    run = community.plan(today)[0]
    rig.at(start)
    intraday(community.config(), start)
    power_kw = run.table("resolve", "setpoints").set_index(["device_id", "time"])["power_kw"]["b1", start]
    hems("credentials", community.path, "--out", rig.folder / "shipped")
    rig.broker()
    rig.start("gateway", "gateway", community.path)
    home = HomeAssistant(rig, rig.folder / "shipped/hems_battery.yaml")

    until(lambda: home.sensor()[1].get("valid_until"), 120)
    assert float(home.sensor()[0]) == pytest.approx(power_kw, abs=1e-6)
    home.ask("reload automations")
    until(lambda: home.band_w() == pytest.approx([1000 * power_kw] * 2, abs=0.01))
    minutes = pd.date_range(now.floor("min") - pd.Timedelta(minutes=2), periods=10, freq="min")
    until(lambda: stored(community, "telemetry", "power_kw", minutes).count().sum())
    assert set(stored(community, "telemetry", "power_kw", minutes)["b1"].dropna()) == {1.25}
    assert set(stored(community, "telemetry", "stored_kwh", minutes)["b1"].dropna()) == {4.0}

    # From here the test stands in for a bridge, which drops the broker's own expiry.
    rig.stop("gateway")
    bridge = rig.listen(topics=["none"])

    def tell(seconds, **kw):
        deadline = pd.Timestamp.now("UTC") + pd.Timedelta(seconds=seconds)
        bridge.send(TOPIC + "setpoint", kw | {"valid_until": deadline.isoformat()}, retain=True)
        until(lambda: home.sensor()[1].get("valid_until") == deadline.isoformat())

    tell(600, power_kw=0.2, min_kw=-1.5, max_kw=9)
    until(lambda: home.band_w() == [-1500, 4000])
    writes = home.ask()["writes"]
    tell(900, power_kw=0.3, min_kw=-1.5, max_kw=9)
    time.sleep(0.5)
    assert home.ask()["writes"] == writes
    tell(6, power_kw=-2)
    until(lambda: home.band_w() == [-2000, -2000])
    until(lambda: home.band_w() == [-4000, 4000], 15)

    home.ask("reload mqtt")
    until(lambda: home.sensor()[1].get("power_kw") == -2)  # the retained message has come again
    time.sleep(0.5)
    assert (home.sensor()[0], home.band_w()) == ("unknown", [-4000, 4000])
