"""Child processes that log to files, and that stop together with everything they started."""

import os
import subprocess
import sys
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import psutil

from hems_tasks.errors import HemsError

_GRACE_SECONDS = 5
_LOG_BYTES = 20_000_000


class Process:
    """`python -m module ...` in a session of its own, so that Ctrl-C reaches only the launcher."""

    def __init__(self, name: str, arguments: list[str], environment: Mapping[str, str], logs: Path) -> None:
        self.name = name
        self.log = logs / f"{name}.log"
        self._command = [sys.executable, "-P", "-m", *arguments]
        self._environment = environment
        self._family: set[psutil.Process] = set()
        self.start()

    def start(self) -> None:
        self.log.parent.mkdir(parents=True, exist_ok=True)
        with self.log.open("ab") as log:
            self._child = subprocess.Popen(
                self._command,
                env=self._environment,
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        self._family = {psutil.Process(self._child.pid)}
        self.started = time.monotonic()

    def exit_code(self) -> int | None:
        return self._child.poll()

    def failure(self) -> HemsError:
        last_lines = self.log.read_text(errors="replace").splitlines()[-8:]
        return HemsError(
            "\n".join([f"{self.name} stopped with code {self.exit_code()}. {self.log} ends:", *last_lines])
        )

    def family(self) -> set[psutil.Process]:
        """It and its descendants, remembered between calls because an orphan can no longer be traced to it."""
        with suppress(psutil.Error):
            if self.exit_code() is None:
                self._family |= set(psutil.Process(self._child.pid).children(recursive=True))
        self._family = {process for process in self._family if _alive(process)}
        return self._family

    def trim_log(self) -> None:
        """Keeps the log of a server that runs for months from filling the disk."""
        with suppress(OSError):
            if self.log.stat().st_size > _LOG_BYTES:
                self.log.with_suffix(".log.1").write_bytes(self.log.read_bytes())
                os.truncate(self.log, 0)


def stop(*processes: Process) -> None:
    """Asks first, then insists. The store's writes are atomic, so a killed task loses nothing."""
    for signal_it in (psutil.Process.terminate, psutil.Process.kill):
        for member in [member for process in processes for member in process.family()]:
            with suppress(psutil.Error):
                signal_it(member)
        deadline = time.monotonic() + _GRACE_SECONDS
        while [process for process in processes if process.family()] and time.monotonic() < deadline:
            time.sleep(0.1)


def _alive(process: psutil.Process) -> bool:
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False
