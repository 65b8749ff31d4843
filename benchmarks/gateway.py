"""The gateway with a large synthetic fleet, through a mosquitto on loopback.

python benchmarks/gateway.py [DEVICES] [MINUTES]

It times a re-solve's set-points on their way to a subscriber. Then every device reports once for each simulated minute,
as fast as the gateway takes them, and the store is compared with what was sent.
"""

import datetime as dt
import getpass
import json
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pandas as pd
from fleet import write_fleet
from paho.mqtt.client import Client, MQTTv5
from paho.mqtt.enums import CallbackAPIVersion

from hems_tasks._gateway.members import Members
from hems_tasks._gateway.status import Status
from hems_tasks._gateway.topics import Topics
from hems_tasks.config import Config, load_config
from hems_tasks.stages._1_inputs.ingest import ingest
from hems_tasks.stages._4_steering.intraday import intraday
from hems_tasks.stages.pipeline import plan_day
from hems_tasks.store.inputs import Inputs

DAY = dt.date(2025, 2, 12)
FIRST_STEP = 90
"""Late in the day, when the store's file of that day is at its largest."""
MINUTE = pd.Timedelta(minutes=1)
BROKER = "listener {port} 127.0.0.1\nallow_anonymous true\nuser {user}\nmax_queued_messages 2000000\n"


def wait(condition: Callable[[], object], seconds: float = 300) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            raise SystemExit("gave up waiting")
        time.sleep(0.1)


def set_clock(folder: Path, now: pd.Timestamp) -> None:
    (folder / "next").write_text(now.isoformat())
    (folder / "next").replace(folder / "now")
    os.environ["HEMS_NOW"] = f"@{folder / 'now'}"


def started(stack: ExitStack, *command: object) -> subprocess.Popen:
    process = stack.enter_context(subprocess.Popen(list(map(str, command)), stderr=subprocess.DEVNULL))
    stack.callback(process.terminate)
    return process


def write_devices(folder: Path, count: int) -> Path:
    """As many homes as batteries."""
    path = write_fleet(folder, count, DAY, ["batteries"])
    table = pd.read_csv(folder / "batteries.csv").sample(count, replace=True, random_state=0)
    home_id = pd.read_parquet(folder / "meters.parquet", columns=["home_id"])["home_id"].unique()
    table.assign(device_id=[f"b{i}" for i in range(count)], home_id=home_id).to_csv(
        folder / "batteries.csv", index=False
    )
    return path


def report_earlier_steps(config: Config, start: pd.Timestamp) -> None:
    """Writes what the gateway would have stored since the UTC day began."""
    times = pd.date_range(start.floor("D"), start, freq=f"{config.step_minutes}min", inclusive="left")
    rows = pd.MultiIndex.from_product([times, list(Members.of(config).home_of)], names=["time", "device_id"]).to_frame(
        index=False
    )
    power_kw, stored_kwh = np.random.default_rng(1).uniform(0, 2, (2, len(rows)))
    rows = rows.assign(minutes=config.step_minutes, power_kw=power_kw, stored_kwh=stored_kwh)
    Inputs(config.store, config.name, config.timezone).write("telemetry", [rows], "gateway")


def time_setpoints(
    config: Config, folder: Path, client: Client, heard: dict[str, float], start: pd.Timestamp, count: int
) -> None:
    client.subscribe(Topics(config.name).setpoint(None, None), qos=1)
    wait(lambda: len(heard) == count)
    # Only changes are sent. So the next step is solved first, and all its set-points fall due at one moment.
    intraday(config, start)
    before = dict(heard)
    set_clock(folder, start)
    solved = time.monotonic()
    wait(lambda: all(heard[topic] > at for topic, at in before.items()))
    print(f"{count:,} set-points arrived within {max(heard.values()) - solved:.1f} s of falling due")
    client.unsubscribe(Topics(config.name).setpoint(None, None))


def report(config: Config, folder: Path, client: Client, start: pd.Timestamp, minutes: int) -> None:
    home_of, topics = Members.of(config).home_of, Topics(config.name)
    power_kw = np.random.default_rng(0).uniform(-3, 3, (len(home_of), minutes)).round(3)
    slowest_s = 0.0
    for minute in range(minutes):
        began, stamp = time.monotonic(), (start + minute * MINUTE).isoformat()
        set_clock(folder, start + (minute + 1) * MINUTE)
        for (device_id, home_id), kw in zip(home_of.items(), power_kw[:, minute].tolist(), strict=True):
            payload = json.dumps({"time": stamp, "power_kw": kw, "stored_kwh": 2.0})
            client.publish(topics.telemetry(home_id, device_id), payload, qos=1)
        due_s = (start + minute * MINUTE).timestamp()
        wait(lambda: all(own[3] == due_s for own in Status.read(config).devices.values()))  # noqa: B023
        slowest_s = max(slowest_s, time.monotonic() - began)
    times = pd.date_range(start, periods=minutes // config.step_minutes, freq=f"{config.step_minutes}min")
    sent_kw, inputs = (
        power_kw.reshape(len(home_of), len(times), -1).mean(axis=2),
        Inputs(config.store, config.name, config.timezone),
    )

    def wrong() -> int:
        stored_kw = (
            inputs.view(start + minutes * MINUTE).panel("telemetry", times).of("power_kw", pd.Index(list(home_of)))
        )
        return int((~np.isclose(stored_kw, sent_kw, atol=1e-9)).sum())

    ended = time.monotonic()
    wait(lambda: wrong() == 0)
    print(f"{power_kw.size:,} readings: the slowest minute's were on disk after {slowest_s:.1f} s")
    waited_s = time.monotonic() - ended
    print(f"{waited_s:.0f} s after the last, {wrong()} of {sent_kw.size:,} step means in the store differ from them")


def main(count: int = 10_000, minutes: int = 60) -> None:
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = probe.getsockname()[1]
        settings = [f"gateway.mqtt.port={port}", "offers.when=never", "planning.method=rules"]
        path = write_devices(folder / "fleet", count)
        config = load_config(path, overrides=settings)
        set_clock(folder, config.decision_time(config.day(DAY)))
        ingest(config)
        plan_day(config, DAY)
        start = config.day(DAY).times[FIRST_STEP]
        report_earlier_steps(config, start)
        set_clock(folder, start - MINUTE)
        (folder / "mosquitto.conf").write_text(BROKER.format(port=port, user=getpass.getuser()))
        started(stack, shutil.which("mosquitto") or "/usr/sbin/mosquitto", "-c", folder / "mosquitto.conf")
        gateway = started(
            stack, Path(sys.executable).with_name("hems"), "gateway", path, *(f"--set={s}" for s in settings)
        )
        wait(lambda: (status := Status.read(config)) and status.doing == "sending set-points")
        client, heard = Client(CallbackAPIVersion.VERSION2, protocol=MQTTv5), dict[str, float]()
        client.on_message = lambda _, __, message: heard.update({message.topic: time.monotonic()})
        client.max_inflight_messages = 0
        client.connect("127.0.0.1", port)
        client.loop_start()
        time_setpoints(config, folder, client, heard, start, count)
        report(config, folder, client, start, minutes)
        peak = next(line for line in Path(f"/proc/{gateway.pid}/status").read_text().splitlines() if "VmHWM" in line)
        print(
            f"the gateway's peak memory: {int(peak.split()[1]) / 1024:.0f} MB; dropped: {Status.read(config).dropped}"
        )
        client.loop_stop()


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
