"""Checks a store: that its files are whole, that its days follow on, and that a run can be made again."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import pandas as pd
from threadpoolctl import threadpool_limits

from hems_tasks.config import Config
from hems_tasks.errors import HemsError
from hems_tasks.forecast.settings import SERIES
from hems_tasks.stages._2_bid import forecast, history, peaks, scenarios, solve
from hems_tasks.stages._2_bid.reach import reach
from hems_tasks.stages._3_after_bid import clear, offers, share, value
from hems_tasks.stages._4_steering import replay
from hems_tasks.stages._5_settlement import accounts
from hems_tasks.stages._5_settlement.handover import stale_days
from hems_tasks.stages._archive.pickup import altered_files
from hems_tasks.stages.context import Context
from hems_tasks.stages.stage import Result
from hems_tasks.store import root
from hems_tasks.store.files import partition
from hems_tasks.store.inputs import Inputs
from hems_tasks.store.runs import Archive, Run

_COMPUTED: dict[str, Callable[[Context], Result]] = {
    "history": history.compute,
    **{f"forecast_{series}": partial(forecast.compute, series=series) for series in SERIES},
    "scenarios": scenarios.compute,
    "peaks": peaks.compute_outlook,
    "reach": reach,
    "solve": solve.compute,
    "share": share.compute,
    "value": value.compute,
    "offers": offers.compute,
    "clear": clear.compute,
    "resolve": replay.compute,
    "settle": accounts.compute,
}
_BEFORE_PUBLISHING = ("begin", "history", *(f"forecast_{series}" for series in SERIES), "scenarios", "solve")
_LOGS = ("solves", "tracking", "start_states")
"""Tables of timings and of failures, which a second run need not repeat."""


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
    return [f"stale: {run.key} began from a state that the day before no longer ends in" for run in stale_days(archive)]


def _lost_stages(run: Run) -> list[Path]:
    needed = _BEFORE_PUBLISHING if run.done("publish") else ()
    return [run.path / partition("stage", stage) for stage in needed if not run.done(stage)]


def reproduce(run: Run) -> dict[str, list[str]]:
    """Computes each stage again from what the manifests name, and lists its tables that differ. Writes nothing."""
    context, found = Context(run, reproducing=True), {}
    with threadpool_limits(1):
        for stage in filter(run.done, _COMPUTED):
            again, archived = _COMPUTED[stage](context).tables, run.tables(stage)
            found[stage] = [
                name for name in archived if name not in _LOGS and not _same(archived[name], again.get(name))
            ]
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
