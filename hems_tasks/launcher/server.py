"""Starts Airflow's components in order, restarts one that dies, and stops them all."""

import datetime as dt
import signal
import socket
import sys
import time
from collections.abc import Callable, Sequence
from importlib.metadata import version
from pathlib import Path

from hems_tasks.errors import HemsError
from hems_tasks.launcher import _logs
from hems_tasks.launcher import home as airflow_home
from hems_tasks.launcher.api import Api
from hems_tasks.launcher.processes import Process, stop
from hems_tasks.launcher.settings import HOST, address, environment
from hems_tasks.store.files import write_text

_GATEWAY = "hems_tasks.cli._gateway_process"
_STEADY_SECONDS = 60
"""A component that dies sooner than this after a restart would only do so again."""
_PRUNE_EVERY_SECONDS = 6 * 3600
_DEMO_PATIENCE_SECONDS = 30
"""How long the login is held back for the demo's days, without which the first page is all warnings."""


class _Stopped(Exception):
    """The user asked to stop."""


class Server:
    def __init__(self, home: Path, port: int, configs: Sequence[Path], store: Path | None, overrides: Sequence[str]):
        self._home = home
        self._port = port
        self._environment = environment(home, port, configs, store, overrides)
        self._processes: list[Process] = []
        self._stopping = False

    def run(self, preparation: list[str] | None = None, gateways: Sequence[list[str]] = ()) -> None:
        """Blocks until a signal. `preparation` is a module and its arguments, run before anything is scheduled.

        `gateways` holds the arguments of `hems gateway` for each community that has one.
        """
        _check_port(self._port)
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            # nohup has asked for its signal to be ignored.
            if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:
                signal.signal(number, lambda *_: setattr(self, "_stopping", True))
        with airflow_home.claimed(self._home):
            try:
                self._serve(preparation, gateways)
            except _Stopped:
                pass
            finally:
                # The API server goes last, so that running tasks can report that they were interrupted.
                stop(*(process for process in self._processes if process.name != "api-server"))
                stop(*self._processes)
        _say("Stopped.")

    def _serve(self, preparation: list[str] | None, gateways: Sequence[list[str]]) -> None:
        password = airflow_home.password(self._home)
        api = Api(address(self._port), airflow_home.USER, password)
        started = dt.datetime.now(dt.UTC)
        _say(f"Starting Airflow, which takes about a minute. Its logs are in {self._home / 'logs'}.")
        preparing = self._start("demo", preparation) if preparation else None
        # Devices need not wait for Airflow: what is already planned can be sent at once.
        components = [self._start(f"gateway-{n}", [_GATEWAY, *own]) for n, own in enumerate(gateways, 1)]
        self._migrate()
        components += [self._component("api-server"), self._component("dag-processor")]
        self._wait(lambda: api.dags_parsed(since=started), components)
        if preparing:
            deadline = time.monotonic() + _DEMO_PATIENCE_SECONDS
            self._wait(lambda: preparing.exit_code() is not None or time.monotonic() > deadline, components)
        print(f"Airflow is at {address(self._port)}\n  pages:    {address(self._port)}/hems/")
        print(f"  user:     {airflow_home.USER}\n  password: {password}", flush=True)
        if preparing and preparing.exit_code() is None:
            _say("The demo's first days are still being bid and settled. Each appears on the pages when it is done.")
        if preparing and self._finish(preparing, components):
            _say(f"warning: {preparing.failure()}")
        components.append(self._component("scheduler", "--skip-serve-logs"))
        self._wait(lambda: api.scheduler_alive(since=started), components)
        print("Airflow is ready. Ctrl-C stops it.", flush=True)
        self._keep_running(components)

    def _migrate(self) -> None:
        done = self._home / f"migrated-{version('apache-airflow-core')}"
        if not (done.exists() and (self._home / "airflow.db").exists()):
            migration = self._start("migrate", ["airflow", "db", "migrate"])
            if self._finish(migration, []):
                raise migration.failure()
            write_text(done, "")

    def _keep_running(self, components: list[Process]) -> None:
        restarted: set[str] = set()
        prune_at = time.monotonic()
        while True:
            if time.monotonic() >= prune_at:
                _logs.prune(self._home / "logs")
                prune_at = time.monotonic() + _PRUNE_EVERY_SECONDS
            self._pause(2)
            for component in components:
                component.family()
                component.trim_log()
                if component.exit_code() is None:
                    continue
                if component.name in restarted and time.monotonic() - component.started < _STEADY_SECONDS:
                    raise component.failure()
                _say(f"warning: {component.name} stopped and is being restarted; see {component.log}")
                stop(component)
                component.start()
                restarted.add(component.name)

    def _component(self, name: str, *flags: str) -> Process:
        return self._start(name, ["hems_plugin.component", name, *flags])

    def _start(self, name: str, arguments: list[str]) -> Process:
        self._processes.append(Process(name, arguments, self._environment, self._home / "logs"))
        return self._processes[-1]

    def _finish(self, process: Process, components: list[Process]) -> int | None:
        self._wait(lambda: process.exit_code() is not None, components)
        return process.exit_code()

    def _wait(self, ready: Callable[[], bool], components: list[Process]) -> None:
        while not ready():
            for component in components:
                if component.exit_code() is not None:
                    raise component.failure()
            self._pause(1)

    def _pause(self, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        while not self._stopping and time.monotonic() < deadline:
            time.sleep(0.1)
        if self._stopping:
            raise _Stopped


def _check_port(port: int) -> None:
    with socket.socket() as probe:
        # As the server does, so that connections left over from the last start do not count.
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind((HOST, port))
        except OSError as error:
            raise HemsError(
                f"cannot use port {port}: {str(error.strerror).lower()}; choose another with --port"
            ) from None


def _say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)
