"""What all stages of a run share: they run once, under a lock, and leave a manifest."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from hems_tasks import clock
from hems_tasks.errors import HemsError
from hems_tasks.layout import Array
from hems_tasks.stages._failures import cause as cause
from hems_tasks.stages._failures import within as within
from hems_tasks.stages.context import Context
from hems_tasks.stages.outcome import Outcome
from hems_tasks.store.runs import Run, RunKey

_T = TypeVar("_T")
_LEAST_TIME_S = 60.0
"""What loading a forecaster's libraries may take, whatever the solver's limit."""
_MOST_CRASHES = 2
"""Airflow tries a task three times, and the last try must not go the way of the others."""


@dataclass(frozen=True)
class Result:
    summary: str
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    facts: Mapping[str, Any] = field(default_factory=dict)
    alerts: tuple[str, ...] = ()


def once(key: RunKey, stage: str, compute: Callable[[Context], Result]) -> Outcome:
    """Runs the stage, unless a retry or a second worker finds it done."""
    run = Run(key)
    with run.lock(stage):
        if not run.done(stage):
            started, context = time.perf_counter(), Context(run)
            # Threads change the order of sums, and so the last digits; on these small matrices they save nothing.
            with threadpool_limits(1), run.trying(stage) as context.crashes:
                result = compute(context)
            save(run, stage, _with_damage(result, context), started)
    return outcome(run, stage)


def _with_damage(result: Result, context: Context) -> Result:
    if not context.damage:
        return result
    alerts = (*result.alerts, *(f"fallback: some inputs are left out: {error}" for error in sorted(context.damage)))
    return replace(result, facts={**result.facts, "fallback": True}, alerts=alerts)


def save(run: Run, stage: str, result: Result, started: float) -> None:
    """`started` is a reading of `time.perf_counter`."""
    facts = {"summary": result.summary, "alerts": result.alerts, **result.facts}
    timing = {"finished_at": stamp(clock.now()), "seconds": round(time.perf_counter() - started, 3)}
    run.write(stage, result.tables, facts | timing)


def outcome(run: Run, stage: str) -> Outcome:
    manifest = run.manifest(stage)
    return Outcome(
        manifest["summary"], tuple(f"{run.key.community} {run.date}: {alert}" for alert in manifest["alerts"])
    )


def stamp(time: pd.Timestamp) -> str:
    """Of fixed width, so that stamps sort as text."""
    return time.strftime("%Y-%m-%dT%H:%M:%S.%fZ")


def time_allowed_s(context: Context) -> float:
    """For one attempt at a day-ahead stage. Near the gate it shrinks, so that fallbacks still have time."""
    left_s = (context.config.gate(context.day) - clock.now()).total_seconds()
    limit_s = context.config.solver.time_limit_s
    return min(limit_s, left_s / 4) if left_s > 0 else limit_s


def in_time(context: Context, work: Callable[[], _T]) -> _T:
    """For the forecasts and scenarios, which have no time limit of their own."""

    def on_one_core() -> _T:
        with threadpool_limits(1, "openmp"):  # this limit is a thread's own, so that of `once` does not reach here
            return work()

    return within(max(time_allowed_s(context), _LEAST_TIME_S), on_one_core)


def refuse_after_crashes(context: Context) -> None:
    """Sends a live bid to its fallback when the usual way keeps killing the process, which no `except` can catch."""
    if context.crashes >= _MOST_CRASHES and clock.now() < context.config.gate(context.day):
        raise HemsError(f"its process died {context.crashes} times, perhaps for lack of memory")


def require_numbers(*arrays: Array) -> None:
    if not all(np.isfinite(array).all() for array in arrays):
        raise HemsError("it gave values that are not numbers")
