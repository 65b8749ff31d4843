"""Plays a fleet of devices over MQTT. They know only the set-points that reach them, and the simulator's physics."""

import json
import logging
import secrets
import threading
from collections import defaultdict
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from paho.mqtt.client import Client, MQTTMessage

from hems_tasks import clock
from hems_tasks._gateway import broker
from hems_tasks._gateway.setpoints import stamp
from hems_tasks._gateway.topics import Topics
from hems_tasks.config import Config
from hems_tasks.devices._alone import _own_band_kw
from hems_tasks.devices._homes import SetPoints, Simulator
from hems_tasks.devices.car import Cars
from hems_tasks.devices.fleet import Fleet
from hems_tasks.devices.surroundings import Readings
from hems_tasks.errors import HemsError
from hems_tasks.layout import LAYOUTS, Array, Panel
from hems_tasks.stages._1_inputs.ingest import ingest_in_a_hurry
from hems_tasks.stages._1_inputs.readings import home_readings
from hems_tasks.stages._4_steering.start_state import live_start
from hems_tasks.stages._4_steering.steering import Steering
from hems_tasks.stages._archive.pickup import record_in_force
from hems_tasks.stages.context import Context
from hems_tasks.store.inputs import Inputs
from hems_tasks.store.runs import Archive

_log = logging.getLogger("hems.simulate")


class _Told(NamedTuple):
    from_s: float
    until_s: float
    kw: tuple[float, float, float]
    """The power, and the two ends of its band."""


class Rehearsal:
    """After each step, the devices in `playing` report what they did. With none named, all do.

    `meters` holds the homes' load, which their meters then report too. Without it, the community's own readings count.
    """

    def __init__(self, config: Config, playing: Collection[str] = (), meters: Inputs | None = None) -> None:
        if not config.gateway.rehearsal:
            raise HemsError("simulated devices must not report to a real community; set gateway.rehearsal: true")
        self._config, self._playing, self._meters = config, set(playing), meters
        self._topics, self._stopping = Topics(config.name), threading.Event()
        self._told: dict[str, list[_Told]] = defaultdict(list)
        self._lock = threading.Lock()
        self._state: pd.DataFrame | None = None
        self._client = broker.new_client(broker.settings_of(config), f"hems{secrets.token_hex(9)}", reconnects=True)
        self._client.on_connect, self._client.on_message = self._connected, self._hear

    def stop(self) -> None:
        self._stopping.set()

    def run(self) -> None:
        settings, step = broker.settings_of(self._config), pd.Timedelta(minutes=self._config.step_minutes)
        today = self._config.day_at(clock.now())
        start = today.times[today.ended_steps(clock.now())]
        self._client.connect_async(settings.host, settings.port, broker.KEEP_ALIVE_S)
        self._client.loop_start()
        try:
            while not self._stopping.wait(0.05):
                if clock.now() >= start + step:
                    self._play(start)
                    start += step
        finally:
            self._client.disconnect()
            self._client.loop_stop()

    def _connected(self, client: Client, _: Any, flags: Any, reason: Any, properties: Any) -> None:
        if reason.is_failure:
            _log.warning("the broker refuses the connection (%s); check the login", reason)
        else:
            client.subscribe(self._topics.setpoint(None, None), qos=1)
            _log.info("connected")

    def _hear(self, client: Client, _: Any, message: MQTTMessage) -> None:
        with suppress(ValueError, KeyError, TypeError), self._lock:
            own = json.loads(message.payload)
            kw = own["power_kw"], own.get("min_kw", own["power_kw"]), own.get("max_kw", own["power_kw"])
            from_s, until_s = (pd.Timestamp(own[name]).timestamp() for name in ("sent_at", "valid_until"))
            self._told[message.topic].append(_Told(from_s, until_s, kw))

    def _play(self, start: pd.Timestamp) -> None:
        config, day = self._config, self._config.day_at(start)
        run = record_in_force(Archive(config.store, config.name), day.date)
        if run is None:
            _log.warning("%s has no bid, so the step at %s is not simulated", day, stamp(start))
            return
        context, t = Context(run), day.ended_steps(start)
        if unknown := self._playing - set(context.devices.device_id.tolist()):
            raise HemsError(f"--device: there is no device {min(unknown)!r}")
        readings = self._readings(context, start + day.step)
        fleet = self._fleet(context, start).map(lambda devices: devices.observe(readings))
        home_id = context.homes.home_id
        net_kw = (readings.meters.of("load_kw", home_id) - readings.meters.of("pv_kw", home_id))[:, t]
        net_kw = np.where(np.isnan(net_kw), context.homes.net_kw(context.net_load.median)[:, t], net_kw)
        simulator = Simulator(fleet, home_id, day.step_hours, context._managed_limits_kw(home_id))
        done = simulator.step(fleet, t, self._setpoints(fleet, t, start, day.step), net_kw)
        self._state = done.fleet.state_table()
        common = {"time": stamp(start), "minutes": day.step_minutes, "simulated": True}
        for topic, values in (*self._telemetry(done.fleet, done.results[0], readings), *self._metered(readings, t)):
            self._client.publish(topic, json.dumps(common | values), qos=1)
        _log.info("simulated the step at %s", stamp(start))

    def _fleet(self, context: Context, start: pd.Timestamp) -> Fleet:
        """The first step begins in the state that hems believes. From then on the devices keep their own."""
        if self._state is None:
            view, steering = context.inputs.view(start), Steering(context)
            self._state = steering.situation(
                view, live_start(context, view)[0], steering.in_force()
            ).fleet.state_table()
        fleet = context.fleet.with_state(self._state)
        if self._config.sources.charging:
            return fleet
        # Their own earlier reports must not keep cars from making their simulated trips.
        return fleet.map(lambda d: replace(d, last_seen=d.last_seen * np.nan) if isinstance(d, Cars) else d)

    def _readings(self, context: Context, end: pd.Timestamp) -> Readings:
        """The world outside the devices, as it was up to `end`."""
        if self._meters is None:
            ingest_in_a_hurry(self._config, "meters", context.day)
        view, times = context.inputs.view(end).without_delays(), context.day.times
        meters = home_readings(view if self._meters is None else self._meters.view(end), times, {})
        readings = replace(context.readings(view), meters=meters, telemetry=view.panel("telemetry", times, ()))
        if self._config.sources.charging:
            return readings
        return replace(readings, panel=lambda _, steps: Panel(steps, pd.Index([], dtype="str"), {}))

    def _setpoints(self, fleet: Fleet, t: int, start: pd.Timestamp, step: pd.Timedelta) -> SetPoints:
        """Each device's mean over the step. While it has no valid set-point, it behaves as it does by itself."""
        own_kw = np.hstack([_own_band_kw(devices, t, step.total_seconds() / 3600) for devices in fleet])
        mean_kw = np.vstack([own_kw[:1], own_kw])
        start_s, end_s = start.timestamp(), (start + step).timestamp()
        with self._lock:
            for row, (home_id, device_id) in enumerate(
                zip(fleet.home_id.tolist(), fleet.device_id.tolist(), strict=True)
            ):
                told = self._told[self._topics.setpoint(home_id, device_id)]
                next_s = [one.from_s for one in told[1:]] + [np.inf]
                spans_s = [
                    min(one.until_s, s, end_s) - max(one.from_s, start_s) for one, s in zip(told, next_s, strict=False)
                ]
                share = np.maximum(spans_s, 0) / (end_s - start_s)
                mean_kw[:, row] *= round(1 - share.sum(), 9)
                mean_kw[:, row] += share @ np.reshape([one.kw for one in told], (-1, 3))
                told[:] = [one for one, s in zip(told, next_s, strict=False) if s > end_s]
        return SetPoints(*mean_kw)

    def _telemetry(self, fleet: Fleet, power_kw: Array, readings: Readings) -> Iterator[tuple[str, dict[str, float]]]:
        for _, devices, rows in fleet.with_rows():
            columns = {"power_kw": power_kw[rows]}
            columns |= {name: getattr(devices, name) for name in LAYOUTS["telemetry"].states if hasattr(devices, name)}
            if isinstance(devices, Cars) and not self._config.sources.charging:
                columns["plugged"] = devices._so_far(readings)[0][:, readings.ended_steps]
            for row, device_id in enumerate(devices.device_id.tolist()):
                if device_id in self._playing or not self._playing:
                    topic = self._topics.telemetry(str(devices.home_id[row]), device_id)
                    yield topic, {name: float(values[row]) for name, values in columns.items()}

    def _metered(self, readings: Readings, t: int) -> Iterator[tuple[str, dict[str, float]]]:
        for row, home_id in enumerate(readings.meters.members if self._meters else ()):
            values = {name: float(column[row, t]) for name, column in readings.meters.columns.items()}
            if known := {name: value for name, value in values.items() if not np.isnan(value)}:
                yield self._topics.meter(home_id), known
