"""Runs a stage that is not in the table, and that the day can do without."""

from collections.abc import Callable
from dataclasses import replace

from hems_tasks.config import Config
from hems_tasks.stages._runner import recording_failure
from hems_tasks.stages._table import OnFailure, row
from hems_tasks.stages.context import Context
from hems_tasks.stages.outcome import Outcome
from hems_tasks.stages.stage import Result, once
from hems_tasks.store.runs import Run, RunKey


def if_wanted(
    key: RunKey, stage: str, wanted: Callable[[Config], bool], compute: Callable[[Context], Result]
) -> Outcome:
    """Runs `compute` once if the run's config wants it. A failure becomes an alert."""
    run = Run(key)
    if not wanted(Context(run).config):
        return Outcome("")
    return recording_failure(run, replace(row(stage), on_failure=OnFailure.GO_ON), lambda: once(key, stage, compute))
