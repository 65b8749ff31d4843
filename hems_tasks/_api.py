"""The Python API: what the main commands do, as functions that return their results and print nothing."""

import datetime as dt
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import duckdb
import pandas as pd

from hems_tasks import clock
from hems_tasks.backtest import policies as _policies
from hems_tasks.backtest.figures import Figures, figures
from hems_tasks.backtest.run import backtest
from hems_tasks.config import Config, load
from hems_tasks.errors import HemsError
from hems_tasks.report.database import _connect_to
from hems_tasks.stages import pipeline
from hems_tasks.stages._4_steering.intraday import step_now
from hems_tasks.stages._5_settlement.settle import settle_due
from hems_tasks.stages._archive.export import table_of
from hems_tasks.stages.outcome import Outcome
from hems_tasks.store.runs import Archive, Run

Date = dt.date | str


@dataclass(frozen=True)
class DayResult:
    """One version of one day, and what the call that returned it has to report."""

    day: dt.date
    version: int
    summary: str
    alerts: tuple[str, ...]
    _run: Run = field(repr=False, compare=False)

    def table(self, name: str) -> pd.DataFrame:
        """One of the tables that `hems export` writes, such as `bids`, `setpoints` or `bills`."""
        return table_of(self._run, name)


def load_config(
    path: str | os.PathLike[str], store: str | os.PathLike[str] | None = None, overrides: Sequence[str] = ()
) -> Config:
    """Reads a community's YAML file. Each override is like `planning.method=robust`."""
    return load.load_config(Path(path), None if store is None else Path(store), _texts(overrides))


def plan(config: Config, day: Date, what_if: bool = False) -> DayResult:
    """Loads the sources, then makes and publishes the day's bid."""
    date = _date(day)
    loaded = _ingest(config, [date])
    return _result(*pipeline.plan_day(config, date, what_if), loaded)


def step(config: Config) -> DayResult:
    """Re-solves the rest of today, and publishes set-points from the step that is running now."""
    return _result(*step_now(config, clock.now()))


def run(config: Config, day: Date, to: Date | None = None, what_if: bool = False) -> list[DayResult]:
    """Bids, steers and settles past days, in order. The sources' alerts come with the first day."""
    days = _days(day, to)
    pipeline.refuse_unfinished(config, days[-1])
    loaded = _ingest(config, days)
    return [_result(*pipeline.run_day(config, date, what_if), loaded if date == days[0] else ()) for date in days]


def settle(config: Config, day: Date) -> DayResult:
    """Settles the day's record, and earlier days whose readings have arrived or changed since."""
    date = _date(day)
    outcome = settle_due(config, date)
    record = Archive(config.store, config.name).record(date)
    if record is None:
        raise HemsError(f"{config.name} has no bid for {date} to settle")
    return _result(record, outcome)


def run_backtest(
    config: Config, day: Date, to: Date | None = None, policies: Sequence[str] = (), jobs: int = 1
) -> Figures:
    """Compares policies over past days, and changes no record. Policies are written as for `hems backtest`."""
    days, chosen = _days(day, to), _policies.parse(_texts(policies))
    pipeline.refuse_unfinished(config, days[-1])
    _ingest(config, days)
    return figures(backtest(config, chosen, days, jobs))


def query(config: Config, sql: str, parameters: Sequence[object] = ()) -> pd.DataFrame:
    """Asks the community's archive in DuckDB's SQL. Each `?` in the text takes one of the parameters."""
    with _connect_to(config) as connection:
        try:
            return connection.execute(sql, list(parameters)).df()
        except duckdb.Error as error:
            raise HemsError(str(error)) from error


def _ingest(config: Config, days: Sequence[dt.date]) -> tuple[str, ...]:
    return pipeline._ingest_for(config, days[0], days[-1]).alerts


def _result(run: Run, outcome: Outcome, earlier_alerts: tuple[str, ...] = ()) -> DayResult:
    return DayResult(run.date, run.key.version, outcome.summary, (*earlier_alerts, *outcome.alerts), run)


def _texts(texts: Sequence[str]) -> Sequence[str]:
    """One text is not a sequence of letters."""
    return [texts] if isinstance(texts, str) else texts


def _date(day: Date) -> dt.date:
    try:
        return dt.date.fromisoformat(str(day))
    except ValueError:
        raise HemsError(f"{day!r} is not a day; give a date without a time, or text such as '2025-06-02'") from None


def _days(first: Date, last: Date | None) -> list[dt.date]:
    start, end = _date(first), _date(last or first)
    if end < start:
        raise HemsError(f"the last day, {end}, is before the first, {start}")
    return [start + dt.timedelta(days=n) for n in range((end - start).days + 1)]
