"""Checks a store: that no file is damaged, that no day is stale, and that a run can be reproduced."""

from pathlib import Path

import pandas as pd

from hems_tasks.config import Config
from hems_tasks.errors import HemsError
from hems_tasks.stages._5_settlement.handover import stale_days
from hems_tasks.stages._archive.pickup import altered_files
from hems_tasks.stages._runner import function
from hems_tasks.stages._table import STAGES, OnFailure, leading_to
from hems_tasks.stages._time_limits import one_thread
from hems_tasks.stages.context import Context
from hems_tasks.store import root
from hems_tasks.store.files import partition
from hems_tasks.store.inputs import Inputs
from hems_tasks.store.runs import Archive, Run


def problems(config: Config) -> list[str]:
    if not root.check_format(config.store):
        raise HemsError(f"there is no store at {config.store}")
    archive = Archive(config.store, config.name)
    damaged = Inputs(config.store, config.name, config.timezone).damaged()
    for date in archive.days():
        damaged += [path for run in archive.versions(date) for path in (*run.damaged(), *_lost_stages(run))]
        damaged += altered_files(archive, date)
    if damaged:
        return [f"damaged or missing: {path}" for path in damaged]
    return [
        f"stale: {run.key} started from device states that have changed since; `hems rerun` runs it again"
        for run in stale_days(archive)
    ]


def _lost_stages(run: Run) -> list[Path]:
    needed = [stage.name for stage in leading_to("publish") if stage.on_failure is not OnFailure.GO_ON]
    lost = [name for name in needed if not run.done(name)] if run.done("publish") else []
    return [run.path / partition("stage", name) for name in lost]


def reproduce(run: Run) -> dict[str, list[str]]:
    """Computes each stage again from what the manifests name, and lists its tables that differ. Writes nothing."""
    context, found = Context(run, reproducing=True), {}
    with one_thread():
        for stage in STAGES.values():
            if stage.reproducible and run.done(stage.name):
                again = function(stage.compute)(context).tables
                archived = {name: table for name, table in run.tables(stage.name).items() if name not in stage.logs}
                found[stage.name] = [name for name, table in archived.items() if not _same(table, again.get(name))]
    return found


def _same(archived: pd.DataFrame, again: pd.DataFrame | None) -> bool:
    if again is None or archived.empty:
        return again is not None and again.empty
    try:
        options = {"check_dtype": False, "check_categorical": False, "rtol": 1e-9, "atol": 1e-9}
        pd.testing.assert_frame_equal(archived, again.reset_index(drop=True)[archived.columns], **options)
    except (AssertionError, KeyError):
        return False
    return True
