"""What all stages of a run share: they run once, under a lock, and leave a manifest."""

import threading
import time
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Any, TypeVar

import pandas as pd
from threadpoolctl import threadpool_limits

from hems_tasks import clock
from hems_tasks.errors import HemsError
from hems_tasks.stages.context import Context
from hems_tasks.stages.outcome import Outcome
from hems_tasks.store.runs import Run, RunKey

_T = TypeVar("_T")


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
            started = time.perf_counter()
            # Threads change the order of sums, and so the last digits; on these small matrices they save nothing.
            with threadpool_limits(1):
                result = compute(Context(run))
            save(run, stage, result, started)
    return outcome(run, stage)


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


def within(seconds: float, work: Callable[[], _T]) -> _T:
    """Gives up on work that overruns. A thread, since Airflow's workers may not start processes of their own."""
    future: Future[_T] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    thread = threading.Thread(target=run, daemon=True)
    thread.start()
    thread.join(seconds)
    if not future.done():
        raise HemsError(f"no answer within {seconds:.3g} seconds")
    return future.result()


def time_allowed_s(context: Context) -> float:
    """For one attempt at a day-ahead stage. Near the gate it shrinks, so that fallbacks still have time."""
    left_s = (context.config.gate(context.day) - clock.now()).total_seconds()
    limit_s = context.config.solver.time_limit_s
    return min(limit_s, left_s / 4) if left_s > 0 else limit_s


def cause(error: Exception) -> str:
    return str(error) if isinstance(error, HemsError) else f"{type(error).__name__}: {error}"
