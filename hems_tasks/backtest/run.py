"""Runs policies over a range of days, side by side.

Each policy has a shelf in the store, named by all that its results depend on, so a repeat takes up where the last one
stopped. Policies with the same forecasters share their forecasts.
"""

import datetime as dt
import hashlib
import json
import multiprocessing
import signal
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass, replace
from functools import partial
from importlib.metadata import version
from typing import Any

from hems_tasks.backtest.foresight import true_forecast, true_homes
from hems_tasks.backtest.policies import Policy
from hems_tasks.config import Config
from hems_tasks.config.load import with_overrides
from hems_tasks.errors import HemsError
from hems_tasks.forecast.settings import SERIES
from hems_tasks.layout import LAYOUTS
from hems_tasks.stages import pipeline
from hems_tasks.stages._2_bid.begin import begin
from hems_tasks.stages._2_bid.forecast import forecast
from hems_tasks.stages._runner import run_stage
from hems_tasks.stages.context import Context
from hems_tasks.stages.stage import Result, once
from hems_tasks.store.files import sha256
from hems_tasks.store.inputs import Inputs
from hems_tasks.store.runs import Archive, Run

_RUN_ID = "backtest"
_FORECASTS_IGNORE: dict[str, Any] = {
    **dict.fromkeys(("grid", "offers", "sharing", "tariff", "comfort", "scenarios", "planning", "control"), True),
    **dict.fromkeys(("real_time", "solver"), True),
    "market": {"follow_imbalance_price"},
    "sources": {"imbalance_prices", "imbalance_signal"},
}
_FIXED = ("name", "store", "timezone", "sources")
Task = Callable[[], None]


@dataclass(frozen=True)
class _History:
    """One config's days, on a shelf."""

    config: Config
    shelf: str
    foresees: bool = False

    def find(self, date: dt.date) -> Run | None:
        return Archive(self.config.store, self.config.name, self.shelf).find(date, _RUN_ID)

    def has(self, date: dt.date, stage: str) -> bool:
        run = self.find(date)
        return run is not None and run.done(stage)

    def begin(self, date: dt.date) -> Run:
        return Run(begin(self.config, date, run_id=_RUN_ID, shelf=self.shelf))


def backtest(
    config: Config,
    policies: Sequence[Policy],
    days: Sequence[dt.date],
    jobs: int = 1,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> dict[str, list[Run]]:
    """Each policy's settled runs, from inputs that are already ingested. Devices start at their initial state."""
    pipeline.refuse_unfinished(config, days[-1])
    inputs = Inputs(config.store, config.name, config.timezone).view(config.day(days[-1]).end).hashes()
    histories, shared, sources = {}, dict[str, _History](), {}
    for policy in policies:
        own = _configured(config, policy)
        history = histories[policy.name] = _History(own, _shelf(own, inputs, policy.foresees, days[0]), policy.foresees)
        shelf = _shelf(own, inputs, policy.foresees, None)
        sources[history.shelf] = history, shared.setdefault(shelf, replace(history, shelf=shelf))
    forecasting = [
        [partial(_forecast, source, date)]
        for source in shared.values()
        for date in days
        if not source.has(date, f"forecast_{SERIES[-1]}")
    ]
    running = [
        [partial(_run, history, source, date) for date in days if not history.has(date, "settle")]
        for history, source in sources.values()
    ]
    total, done = sum(map(len, forecasting + running)), 0
    with _workers(jobs) as workers:
        for chains in (forecasting, running):
            for _ in _each_in_order(workers, chains, jobs):
                done += 1
                progress(done, total)
    return {name: list(filter(None, map(history.find, days))) for name, history in histories.items()}


def _configured(config: Config, policy: Policy) -> Config:
    own = with_overrides(config, policy.overrides)
    delays = {"sources": {name: {"delay_minutes"} for name in LAYOUTS}}
    ours, usual = (one.model_dump(include=set(_FIXED), exclude=delays) for one in (own, config))
    for key in _FIXED:
        if ours[key] != usual[key]:
            raise HemsError(f"the policy {policy.name!r} changes `{key}`, which all policies must share")
    return own


def _shelf(config: Config, inputs: dict[str, str], foresees: bool, first: dt.date | None) -> str:
    """Without a first day, the shelf of the forecasts alone."""
    settings = config.model_dump(mode="json", exclude={"store": True} | ({} if first else _FORECASTS_IGNORE))
    tables = [sha256(path) for path in config.devices.values() if path.is_file()]
    identity = json.dumps([settings, tables, inputs, foresees, str(first), version("hems")], sort_keys=True)
    return f"backtests/{hashlib.sha256(identity.encode()).hexdigest()[:16]}"


def _forecast(source: _History, date: dt.date) -> None:
    key = source.begin(date).key
    for series in SERIES:
        if source.foresees:
            once(key, f"forecast_{series}", partial(true_forecast, series=series))
        else:
            forecast(key, series)


def _run(history: _History, source: _History, date: dt.date) -> None:
    key, forecasts = history.begin(date).key, source.find(date)
    assert forecasts is not None
    for stage in (f"forecast_{series}" for series in SERIES):
        once(key, stage, partial(_copy, forecasts, stage))
    if history.foresees and Context(Run(key)).plans_by_home:
        run_stage(key, "history")
        once(key, "home_forecast", true_homes)
    pipeline.to_settlement(key)


def _copy(run: Run, stage: str, _: Context) -> Result:
    facts = run.manifest(stage)
    return Result(facts["summary"], run.tables(stage), facts, tuple(facts["alerts"]))


def _workers(jobs: int) -> Executor:
    if jobs == 1:
        return ThreadPoolExecutor(1)
    # Ctrl-C reaches every process; the workers finish their day and leave the stopping to this one.
    return ProcessPoolExecutor(
        jobs, multiprocessing.get_context("spawn"), signal.signal, (signal.SIGINT, signal.SIG_IGN)
    )


def _each_in_order(workers: Executor, chains: Sequence[Sequence[Task]], jobs: int) -> Iterator[None]:
    """Runs the chains side by side, each in its own order, and yields as each task ends."""
    waiting, running = [chain for chain in chains if chain], dict[Future[None], Sequence[Task]]()
    while waiting or running:
        while waiting and len(running) < jobs:
            chain = waiting.pop(0)
            running[workers.submit(chain[0])] = chain[1:]
        for future in wait(running, return_when=FIRST_COMPLETED).done:
            try:
                future.result()
            except BrokenProcessPool:
                raise HemsError(
                    "a worker process was killed, perhaps for lack of memory; run it again with fewer --jobs to resume"
                ) from None
            waiting += filter(None, [running.pop(future)])
            yield
