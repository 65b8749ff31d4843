"""Runs a stage as its row in `_table` says: takes its locks, applies its time limit, saves it and publishes it."""

import pkgutil
import time
from collections.abc import Callable, Iterable
from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import partial
from typing import Any

from hems_tasks import clock
from hems_tasks.errors import HemsError
from hems_tasks.stages._archive.pickup import deliver, deliver_or_alert
from hems_tasks.stages._table import STAGES, OnFailure, Stage, row
from hems_tasks.stages._time_limits import cause, one_thread
from hems_tasks.stages.context import Context
from hems_tasks.stages.outcome import Outcome
from hems_tasks.stages.stage import Result, in_time, outcome, refuse_after_crashes, save, stamp
from hems_tasks.store.runs import Run, RunKey

Compute = Callable[[Context], Result | None]
"""A stage's work. It returns None if the archive already holds the result."""
Progress = Callable[[str], None]


def run_stages(key: RunKey, stages: Iterable[Stage], progress: Progress | None = None) -> Outcome:
    outcomes = []
    for stage in stages:
        if progress:
            progress(f"{key.day}: {stage.title}")
        outcomes.append(run_stage(key, stage.name))
    return Outcome.of(outcomes)


def run_stage(key: RunKey, name: str) -> Outcome:
    """Runs the stage if the run's config wants it. A retry or a second worker finds it done."""
    run = Run(key)
    if not run.done(name) and not STAGES[name].wanted(Context(run)):
        return Outcome("")
    return recording_failure(run, STAGES[name], partial(carry_out, run, name))


def recording_failure(run: Run, stage: Stage, work: Callable[[], Outcome]) -> Outcome:
    """Runs `work`, and archives the cause if it fails. The error is raised unless the day can do without the stage."""
    try:
        return work()
    except Exception as error:
        with suppress(HemsError):  # the disk may be what failed
            run.write_failure(stage.name, {"cause": cause(error), "failed_at": stamp(clock.now())})
        if stage.on_failure is not OnFailure.GO_ON:
            raise
        alert = f"{run.key.community} {run.date}: the day goes on without its {stage.name} stage: {cause(error)}"
        return Outcome("", (alert,), failures=(alert,))


def carry_out(run: Run, name: str, compute: Compute | None = None, again: bool = False) -> Outcome:
    """Runs the stage whatever the config says, brings the published files up to date, and raises any error."""
    stage = STAGES[name]
    with run.archive.lock(stage.archive_lock.format(day=run.date)) if stage.archive_lock else nullcontext():
        attempt(run, name, compute, again)
        outcomes = [outcome(run, name)]
        if stage.then:
            outcomes.append(function(stage.then)(run))
    if run.done("publish"):
        # A bid is of no use without its files. The work of any later stage stands, and the next one writes them.
        alerts = (deliver if name == "publish" else deliver_or_alert)(run.archive, run.date)
        outcomes.append(Outcome("", tuple(alerts)))
    return Outcome.of(outcomes)


def attempt(run: Run, name: str, compute: Compute | None = None, again: bool = False) -> None:
    """Computes and saves a stage under its lock. `compute` takes the place of the row's own function."""
    stage = row(name)
    with run.lock(stage.lock or name):
        if again or stage.repeats or not run.done(name):
            started, context = time.perf_counter(), Context(run)
            with one_thread(), run.trying(name) as context.crashes:
                if stage.on_failure is OnFailure.GO_ON and not again:
                    refuse_after_crashes(context)
                result = _limited(stage, context, compute or function(stage.compute))
            if result is not None:
                save(run, name, _with_damage(result, context), started)
                if stage.keeps_attempts:
                    run.prune(name, stage.keeps_attempts)
        run.forget_failure(name)


def function(name: str | None) -> Any:
    """Imports the function that a row of `_table` names."""
    assert name is not None
    return pkgutil.resolve_name(f"{__package__}.{name}")


def _limited(stage: Stage, context: Context, compute: Compute) -> Result | None:
    if stage.time_limit_s is None or stage.on_failure is OnFailure.FALL_BACK:
        return compute(context)
    return in_time(context, partial(compute, context), stage.time_limit_s(context.config, context.day))


def _with_damage(result: Result, context: Context) -> Result:
    if not context.damage:
        return result
    alerts = (*result.alerts, *(f"fallback: some inputs are left out: {error}" for error in sorted(context.damage)))
    return replace(result, facts={**result.facts, "fallback": True}, alerts=alerts)
