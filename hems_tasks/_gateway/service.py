"""The gateway's loops. Each has a thread of its own, so that neither the store nor a service holds up set-points."""

import logging
import math
import threading
import time
from collections import Counter
from collections.abc import Callable, Hashable
from functools import partial
from pathlib import Path

import pandas as pd
from filelock import FileLock, Timeout

from hems_tasks import clock
from hems_tasks._gateway import broker, discovery, setpoints, status
from hems_tasks._gateway.inbox import Inbox, Incoming
from hems_tasks._gateway.intake import Intake, Reading
from hems_tasks._gateway.journal import Journal
from hems_tasks._gateway.members import Members
from hems_tasks._gateway.session import Session
from hems_tasks._gateway.topics import Topics
from hems_tasks.config import Config
from hems_tasks.errors import HemsError
from hems_tasks.stages._4_steering.intraday import clear_running_step
from hems_tasks.stages._time_limits import cause
from hems_tasks.store import root
from hems_tasks.store.files import writing_to
from hems_tasks.store.inputs import Inputs

_log = logging.getLogger("hems.gateway")
_REAL, _REHEARSED = "gateway", "synthetic:rehearsal"
_RETRY_S = 1.0
_MEMBERS_EVERY_S = 600
_MOST_AT_ONCE = 5000
_SHARE_FOR_STORING = 0.2
"""Of the time. A large fleet's batches take longer to write, and so come less often."""


class Gateway:
    """`load` reads the config, and is called again whenever `config_file` or a device table changes."""

    def __init__(self, config_file: Path, load: Callable[[], Config]) -> None:
        self._config_file, self._load = config_file, load
        self._config = config = load()
        broker.new_client(broker.settings_of(config), "", reconnects=False)  # a missing password shows at once
        self._files_seen, self._members_at = self._file_stamps(), time.monotonic()
        self._members, self._topics = Members.of(config), Topics(config.name)
        self._intake = Intake(config.name, config.gateway, self._members)
        self._inbox = Inbox(config.gateway.max_message_bytes)
        self._unsaved: list[Incoming] = []
        self._readings: list[Reading] | None = None
        """Of the unsaved messages, once they have been read."""
        self._session: Session | None = None
        self._sent: dict[str, setpoints.Fields] = {}
        self._sent_for: Hashable = None
        self._is_announced = False
        self._cleared_at: pd.Timestamp | None = None
        self._doing, self._troubles = "starting", dict[str, str]()
        before = status.Status.read(config)
        self._connected_at = before.connected_at if before else None
        self._heard = {name: (kw, at) for name, (_, _, kw, at) in before.devices.items()} if before else {}
        self._clearing_alerts: list[str] = []
        self._told_dropped: dict[str, int] = {}
        self._told_dropped_at = -math.inf
        self._stopping = threading.Event()

    def stop(self) -> None:
        self._stopping.set()

    def run(self) -> None:
        """Until `stop`. Set-points that were sent stay valid to their deadline, so a restart disturbs no device."""
        folder, lock = status.folder(self._config), FileLock(status.folder(self._config) / "lock", blocking=False)
        root.create(self._config.store)
        self._refuse_mixing()
        with writing_to(folder):
            folder.mkdir(parents=True, exist_ok=True)
            try:
                lock.acquire()
            except Timeout:
                raise HemsError(f"a gateway for {self._config.name} is already running on this store") from None
        try:
            self._journal = Journal(folder / "journal.sqlite")
            self._run_loops()
            self._journal.close()
        finally:
            lock.release()

    def _run_loops(self) -> None:
        jobs = {
            "set-points": (self._steer, 0.25),
            "receiving": (self._receive, 0.0),
            "storing": (self._store, 1.0),
            "real-time curve": (self._clear, 1.0),
            "config": (self._reload, 1.0),
            "status": (self._write_status, 2.0),
        }
        threads = [threading.Thread(target=self._repeat, args=(name, *job), daemon=True) for name, job in jobs.items()]
        for thread in threads:
            thread.start()
        self._stopping.wait()
        for thread in threads:
            thread.join(30)
        self._try("receiving", self._receive)
        if self._session is not None:
            self._session.close()
        self._try("storing", self._store)
        self._try("status", self._write_status)

    def _repeat(self, name: str, job: Callable[[], None], pause_s: float) -> None:
        while not self._stopping.is_set():
            self._stopping.wait(pause_s if self._try(name, job) else _RETRY_S)

    def _try(self, name: str, job: Callable[[], None]) -> bool:
        """A trouble is logged when it begins and when it ends."""
        try:
            job()
        except Exception as error:
            if self._troubles.get(name) != (trouble := f"{name}: {cause(error)}"):
                _log.warning("%s", trouble)
            self._troubles[name] = trouble
            return False
        if self._troubles.pop(name, None):
            _log.info("%s: working again", name)
        return True

    def _steer(self) -> None:
        session, config, members = self._connected(), self._config, self._members
        if config.gateway.dry_run:
            self._sent, self._sent_for = {}, None
            self._say("only listening, as gateway.dry_run is set")
            return
        is_released, refused = status.is_released(config), session.refused
        step = setpoints.Step(None) if is_released else setpoints.Step.at(config, clock.now())
        wanted_for = is_released, step.identity, members
        if wanted_for != self._sent_for:
            wanted = setpoints.released(members) if is_released else {}
            if step.run is not None:
                wanted = setpoints.fields_by_device(step.run, step.t, config.gateway.grace_minutes)
            news = {
                name: own for name, own in wanted.items() if name in members.home_of and own != self._sent.get(name)
            }
            if not session.send(list(setpoints.messages(self._topics, members, news, clock.now()))):
                return
            if session.refused > refused:
                raise HemsError(
                    f"the broker's access rules refuse the set-points; let this login write {self._topics.root}/#"
                )
            self._sent, self._sent_for = wanted, wanted_for
        not_sending = (
            "leaving all devices to their own controllers, until `hems release --undo`"
            if is_released
            else f"sending nothing, as {step.why_not}"
        )
        self._say("sending set-points" if step.run else not_sending)
        if not self._is_announced:
            self._is_announced = session.send(list(discovery.announcements(config, members)))

    def _connected(self) -> Session:
        if self._session is not None and not self._session.trouble:
            return self._session
        if self._session is not None:
            self._session.close()
        self._session, self._doing = None, "waiting for the broker"
        if self._connected_at is not None:
            self._intake.expect_backlog(max((clock.now() - pd.Timestamp(self._connected_at)).total_seconds(), 0))
        topics = self._topics.telemetry(None, None), self._topics.meter(None)
        session = Session(broker.settings_of(self._config), self._journal.client_id, topics, self._inbox)
        session.open()
        self._session, self._sent, self._sent_for, self._is_announced = session, {}, None, False
        return session

    def _receive(self) -> None:
        """Readings that cannot be saved are not acknowledged, and are tried again."""
        self._unsaved = self._unsaved or self._inbox.take(_MOST_AT_ONCE, wait_s=0.1)
        now_s = clock.now().timestamp()
        if self._readings is None:
            read = partial(self._intake.readings, now_s=now_s)
            self._readings = [one for message in self._unsaved for one in read(*message[:3])]
        if self._readings:
            self._journal.add(self._readings)
        for message in self._unsaved:
            message.acknowledge()
        saved, self._unsaved, self._readings = self._readings, [], None
        for source, device_id, time_ms, minutes, values in saved:
            ends_s = min(time_ms / 1000 + 60 * (minutes or 0), now_s)
            if source == "telemetry" and ends_s >= (self._heard.get(device_id, (None, None))[1] or 0):
                self._heard[device_id] = values.get("power_kw"), ends_s

    def _store(self) -> None:
        config, started = self._config, time.monotonic()
        inputs, origin = Inputs(config.store, config.name, config.timezone), self._origin()
        self._journal.store(inputs, origin, config.step_minutes, clock.now().value // 10**6)
        self._stopping.wait((time.monotonic() - started) * (1 / _SHARE_FOR_STORING - 1))

    def _clear(self) -> None:
        config = self._config
        due_at = clock.now().floor(f"{config.real_time.clear_every_minutes}min")
        if config.clears_within_steps and due_at != self._cleared_at:
            alerts = clear_running_step(config, clock.now())
            self._cleared_at, self._clearing_alerts = due_at, alerts
        if config.clears_within_steps and self._clearing_alerts:
            raise HemsError(self._clearing_alerts[0])

    def _reload(self) -> None:
        """A config that does not load changes nothing."""
        stamps, old = self._file_stamps(), self._config
        if stamps == self._files_seen and time.monotonic() < self._members_at + _MEMBERS_EVERY_S:
            return
        config = self._load()
        fixed = [(one.name, one.store, one.gateway.mqtt, one.gateway.rehearsal) for one in (old, config)]
        if fixed[0] != fixed[1]:
            self._config = old.model_copy(
                update={"gateway": old.gateway.model_copy(update={"dry_run": config.gateway.dry_run})}
            )
            raise HemsError(
                "the config's name, store, broker or gateway.rehearsal has changed; restart the gateway to apply that"
            )
        members = Members.of(config)
        self._inbox.max_bytes = config.gateway.max_message_bytes
        self._intake.serve(config.gateway, members)
        if members != self._members or config != old:
            self._config, self._members, self._is_announced = config, members, False
        self._files_seen, self._members_at = stamps, time.monotonic()

    def _write_status(self) -> None:
        now, session = setpoints.stamp(clock.now()), self._session
        if session is not None and not session.trouble:
            self._connected_at = now
        sent_kw = {name: float(own["power_kw"]) for name, own in self._sent.items() if "released" not in own}
        devices = {
            name: (home_id, sent_kw.get(name), *self._heard.get(name, (None, None)))
            for name, home_id in self._members.home_of.items()
        }
        dropped = dict(Counter(dict(self._intake.dropped)) + Counter({"too many": self._inbox.overflowed}))
        if dropped != self._told_dropped and (time.monotonic() > self._told_dropped_at + 60 or self._stopping.is_set()):
            _log.warning("dropped messages so far: %s", ", ".join(f"{n} {why}" for why, n in dropped.items()))
            self._told_dropped, self._told_dropped_at = dropped, time.monotonic()
        facts = list(self._troubles.values()), dropped, dict(self._intake.last_dropped), devices
        status.Status(now, self._connected_at, not self._stopping.is_set(), self._doing, *facts).write(self._config)

    def _say(self, doing: str) -> None:
        if doing != self._doing:
            _log.info("%s", doing)
        self._doing = doing

    def _origin(self) -> str:
        return _REHEARSED if self._config.gateway.rehearsal else _REAL

    def _refuse_mixing(self) -> None:
        config = self._config
        origins = Inputs(config.store, config.name, config.timezone).receipts("telemetry")
        if any((origin == _REHEARSED) != config.gateway.rehearsal for origin in origins):
            held = "real" if config.gateway.rehearsal else "rehearsed"
            raise HemsError(f"the store holds {held} telemetry for {config.name}; give a rehearsal a store of its own")

    def _file_stamps(self) -> list[int | None]:
        paths = self._config_file, *self._config.devices.values()
        return [path.stat().st_mtime_ns if path.exists() else None for path in paths]
