"""A mosquitto on loopback, hems' services as processes, and a clock that a test moves."""

import getpass
import json
import os
import shutil
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import pandas as pd
from paho.mqtt.client import Client, MQTTv5
from paho.mqtt.enums import CallbackAPIVersion

from hems_tasks._gateway.status import Status
from hems_tasks.store.inputs import Inputs
from tests.airflow.instance import free_port

HEMS = Path(sys.executable).with_name("hems")
START = pd.Timestamp("2024-06-10T00:00+02:00").tz_convert("UTC")
HOUR = pd.Timedelta(hours=1)
_OPEN = """listener {port} 127.0.0.1
allow_anonymous true
user {user}
persistence true
persistence_location ./
autosave_interval 1
max_queued_messages 100000
"""


def until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return found


class Listener:
    """Keeps every message on its topics."""

    def __init__(self, port, topics=("#",), login=None, ca_file=None):
        self.heard, self.reasons, self.answer = [], {}, None
        self.client = client = Client(CallbackAPIVersion.VERSION2, protocol=MQTTv5)
        client.on_connect = lambda _, __, ___, reason, ____: self._connected(reason, topics)
        client.on_subscribe = lambda *_: setattr(self, "answer", "subscribed")
        client.on_message = lambda _, __, message: self.heard.append((message.topic, message.payload))
        client.on_publish = lambda _, __, mid, reason, ___: self.reasons.update({mid: reason})
        client.reconnect_delay_set(1, 1)
        if login:
            client.username_pw_set(*login)
        if ca_file:
            client.tls_set(ca_file)
        client.connect("127.0.0.1", port)
        client.loop_start()
        until(lambda: self.answer)

    def _connected(self, reason, topics):
        if reason.is_failure:
            self.answer = str(reason)
        else:
            self.client.subscribe([(topic, 1) for topic in topics])

    def send(self, topic, payload, retain=False):
        """Returns whether the broker took it."""
        text = payload if isinstance(payload, str | bytes) else json.dumps(payload)
        mid = self.client.publish(topic, text, qos=1, retain=retain).mid
        until(lambda: mid in self.reasons)
        return not self.reasons[mid].is_failure

    def setpoints(self):
        """The latest on each topic."""
        return {topic: json.loads(text) for topic, text in list(self.heard) if topic.endswith("/setpoint")}

    def close(self):
        self.client.disconnect()
        self.client.loop_stop()


class Rig(ExitStack):
    def __init__(self, folder, monkeypatch):
        super().__init__()
        self.folder, self.port, self.processes = folder, free_port(), {}
        self.broker_folder = folder / "broker"
        self.at(START - 14 * HOUR)
        monkeypatch.setenv("HEMS_NOW", f"@{folder / 'now'}")
        self.callback(lambda: [self.kill(name) for name in list(self.processes)])

    @property
    def settings(self):
        return {"mqtt": {"host": "127.0.0.1", "port": self.port}}

    def at(self, time):
        (self.folder / "next").write_text(time.isoformat())
        (self.folder / "next").replace(self.folder / "now")

    def broker(self):
        self.broker_folder.mkdir(exist_ok=True)
        if not (config := self.broker_folder / "mosquitto.conf").exists():
            config.write_text(_OPEN.format(port=self.port, user=getpass.getuser()))
        program = shutil.which("mosquitto", path=f"{os.environ['PATH']}:/usr/sbin")
        assert program, "mosquitto is needed; `make mqtt` installs it"
        self.spawn("broker", [program, "-c", config.name], cwd=self.broker_folder)
        until(self._is_listening)

    def start(self, name, *arguments):
        return self.spawn(name, [HEMS, *arguments])

    def spawn(self, name, command, **options):
        with (self.folder / f"{name}.log").open("a") as log:
            self.processes[name] = subprocess.Popen(list(map(str, command)), stdout=log, stderr=log, **options)
        return self.processes[name]

    def log(self, name):
        return (self.folder / f"{name}.log").read_text()

    def kill(self, name):
        self.processes[name].kill()
        self.processes.pop(name).wait()

    def stop(self, name):
        self.processes[name].terminate()
        return self.processes.pop(name).wait(60)

    def listen(self, **options):
        listener = Listener(options.pop("port", self.port), **options)
        self.callback(listener.close)
        return listener

    def _is_listening(self):
        assert self.processes["broker"].poll() is None, self.log("broker")
        with suppress(OSError), socket.create_connection(("127.0.0.1", self.port), 1):
            return True
        return False


def status(community):
    return Status.read(community.config()) or Status("")


def stored(community, source, column, times):
    """[step, member], whatever the clock says."""
    config = community.config()
    panel = Inputs(config.store, config.name, config.timezone).view(times[-1] + 24 * HOUR).panel(source, times)
    return pd.DataFrame(panel.of(column, panel.members).T, times, panel.members)
