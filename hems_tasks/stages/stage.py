"""Provides what a stage's own code works with: its result, time limits and checks."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from hems_tasks import clock
from hems_tasks.errors import HemsError
from hems_tasks.layout import Array
from hems_tasks.stages._table import time_limit_s
from hems_tasks.stages._time_limits import cause as cause
from hems_tasks.stages._time_limits import forecast_limit_s, on_one_core
from hems_tasks.stages._time_limits import within as within
from hems_tasks.stages.context import Context
from hems_tasks.stages.outcome import Outcome
from hems_tasks.store.runs import Run, RunKey

_T = TypeVar("_T")
_MOST_CRASHES = 2
"""After this many crashes a bid uses its fallback, so that the last of Airflow's three tries can succeed."""


@dataclass(frozen=True)
class Result:
    """What a stage has computed: a summary line, the tables and facts to archive, and alerts."""

    summary: str
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    facts: Mapping[str, Any] = field(default_factory=dict)
    alerts: tuple[str, ...] = ()


def once(key: RunKey, stage: str, compute: Callable[[Context], Result]) -> Outcome:
    """Computes and saves the stage, unless a retry or a second worker finds it done."""
    from hems_tasks.stages._runner import attempt  # which imports this module

    run = Run(key)
    attempt(run, stage, compute)
    return outcome(run, stage)


def save(run: Run, stage: str, result: Result, started: float) -> None:
    """Archives a stage's result with its timing. `started` is a reading of `time.perf_counter`."""
    facts = {"summary": result.summary, "alerts": result.alerts, **result.facts}
    timing = {"finished_at": stamp(clock.now()), "seconds": round(time.perf_counter() - started, 3)}
    run.write(stage, result.tables, facts | timing)


def outcome(run: Run, stage: str) -> Outcome:
    manifest = run.manifest(stage)
    return Outcome(
        manifest["summary"], tuple(f"{run.key.community} {run.date}: {alert}" for alert in manifest["alerts"])
    )


def stamp(time: pd.Timestamp) -> str:
    """Formats a time at a fixed width, so that stamps sort as text."""
    return time.strftime("%Y-%m-%dT%H:%M:%S.%fZ")


def time_allowed_s(context: Context) -> float:
    """Returns the time limit for one attempt at the bid. Near the gate it shrinks, to leave time for fallbacks."""
    return time_limit_s("solve", context)


def in_time(context: Context, work: Callable[[], _T], limit_s: float | None = None) -> _T:
    """Runs `work` with a timeout, by default that of a forecast."""
    if limit_s is None:
        limit_s = forecast_limit_s(context.config, context.day)
    return within(limit_s, lambda: on_one_core(work))


def refuse_after_crashes(context: Context) -> None:
    """Sends a live bid to its fallback when the usual way keeps killing the process, which no `except` can catch."""
    if context.crashes >= _MOST_CRASHES and clock.now() < context.config.gate(context.day):
        raise HemsError(f"its process died {context.crashes} times, perhaps for lack of memory")


def require_numbers(*arrays: Array) -> None:
    if not all(np.isfinite(array).all() for array in arrays):
        raise HemsError("its result has missing or infinite values")
