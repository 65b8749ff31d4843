"""Runs the gateway for `hems up`: `python -m hems_tasks.cli._gateway_process CONFIG [OPTIONS]`."""

import os
import signal
import sys
import threading

from hems_tasks.cli import main


def _stop_with_launcher() -> None:
    """Standard input is a pipe from `hems up`, which closes even if that is killed outright."""
    os.read(sys.stdin.fileno(), 1)
    os.kill(os.getpid(), signal.SIGTERM)


if __name__ == "__main__":
    threading.Thread(target=_stop_with_launcher, daemon=True).start()
    sys.argv.insert(1, "gateway")
    main()
