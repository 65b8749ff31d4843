"""Runs one of Airflow's components for `hems up`: `python -m hems_plugin.component scheduler`."""

import importlib
import os
import signal
import sys
import threading


def _stop_with_launcher() -> None:
    """Standard input is a pipe from `hems up`, which closes even if that is killed outright."""
    os.read(sys.stdin.fileno(), 1)
    os.killpg(0, signal.SIGTERM)


def main() -> None:
    threading.Thread(target=_stop_with_launcher, daemon=True).start()
    from airflow.__main__ import main as airflow

    if sys.argv[1] == "scheduler":
        importlib.import_module("hems_plugin.preload")
    airflow()


if __name__ == "__main__":
    main()
