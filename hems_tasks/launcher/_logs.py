"""Removes Airflow's old logs, which it never does itself. The archive keeps every stage's summary and alerts."""

import shutil
import time
from contextlib import suppress
from pathlib import Path

_DAY_SECONDS = 86_400
_KEPT_DAYS = {"dag_id=hems_intraday": 14, "dag_processor": 14}
"""These write every few minutes."""
_OTHERS_KEPT_DAYS = 400


def prune(logs: Path) -> None:
    """Each run, and each day of parsing, goes as a whole once nothing in it has been written for long enough."""
    for folder in (*logs.glob("dag_id=*/run_id=*"), *logs.glob("dag_processor/????-??-??")):
        oldest = time.time() - _DAY_SECONDS * _KEPT_DAYS.get(folder.parent.name, _OTHERS_KEPT_DAYS)
        with suppress(OSError):  # the next round tries again
            if folder.stat().st_mtime < oldest and all(path.lstat().st_mtime < oldest for path in folder.rglob("*")):
                shutil.rmtree(folder)
