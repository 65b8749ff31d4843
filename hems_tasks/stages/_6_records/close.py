"""Closes settled days, after which their records and bills no longer change."""

import datetime as dt
import time
from collections.abc import Sequence

from hems_tasks.config import Config
from hems_tasks.errors import HemsError
from hems_tasks.stages._5_settlement.handover import stale_days
from hems_tasks.stages.outcome import Outcome
from hems_tasks.stages.stage import Result, save
from hems_tasks.store.runs import Archive, Run

_ONE_DAY = dt.timedelta(days=1)


def close(config: Config, last: dt.date, by: str) -> Outcome:
    """Closes the settled days up to `last`. Days that are not settled stay open, and are named."""
    archive = Archive(config.store, config.name)
    if not any(run.done("settle") for run in archive.records_before(config.day(last).date + _ONE_DAY)):
        raise HemsError(f"{config.name} has no settled day up to {last}, so there is nothing to close")
    return _close(archive, last, by)


def close_due(config: Config, settled: dt.date) -> Outcome:
    """Closes the days due by `tariff.close_after_days`. It stops before a stale day, whose figures are wrong."""
    if config.tariff.close_after_days is None:
        return Outcome("")
    archive, alerts = Archive(config.store, config.name), []
    last = settled - config.tariff.close_after_days * _ONE_DAY
    if stale := [run.date for run in stale_days(archive) if run.date <= last]:
        last = stale[0] - _ONE_DAY
        alerts.append(f"{config.name}: {stale[0]} is stale, so it and later days stay open; run `hems rerun` first")
    return Outcome.of([_close(archive, last, "tariff.close_after_days", quiet=True), Outcome("", tuple(alerts))])


def _close(archive: Archive, last: dt.date, by: str, quiet: bool = False) -> Outcome:
    closed, unsettled = list[Run](), list[Run]()
    with archive.lock("settle"):  # a record changes only when a version of its day is settled
        before = None
        for run in reversed(list(archive.records_before(last + _ONE_DAY))):
            if not run.done("settle"):
                unsettled.append(run)
                continue
            if not run._is_closed:
                with run.lock("close"):
                    facts = {"by": by, "follows": before and before.key.day}
                    save(run, "close", Result(f"closed by {by}", facts=facts), time.perf_counter())
                closed.append(run)
            before = run
    if not closed and quiet:
        return Outcome("")
    notes = {
        "not settled, and still open": [] if quiet else unsettled,
        "closed although stale, so the figures are unreliable": [
            run for run in closed if run.manifest("settle")["stale"]
        ],
        "closed on estimates; real readings or prices will be billed as adjustments": [
            run for run in closed if run.manifest("settle")["provisional"]
        ],
    }
    summary = f"closed {span(closed)}" if closed else f"the settled days up to {last} were closed already"
    alerts = tuple(f"{archive.community}: {span(runs)}: {note}" for note, runs in notes.items() if runs)
    return Outcome(f"{archive.community}: {summary}", alerts)


def span(runs: Sequence[Run]) -> str:
    return str(runs[0].date) if len(runs) == 1 else f"{len(runs)} days from {runs[0].date} to {runs[-1].date}"
