"""Runs a day again from its record's own settings: as a what-if, or to mend a stale day."""

import datetime as dt
from collections.abc import Sequence

from hems_tasks import clock
from hems_tasks.config import Config
from hems_tasks.stages._2_bid.begin import open_variant
from hems_tasks.stages._5_settlement.handover import stale_days
from hems_tasks.stages._6_records.close import span
from hems_tasks.stages._6_records.rules import is_binding
from hems_tasks.stages._6_records.variant import Variant
from hems_tasks.stages._runner import Progress, run_stage, run_stages
from hems_tasks.stages._table import for_whole_day
from hems_tasks.stages.outcome import Outcome
from hems_tasks.store.runs import Archive, Run


def what_if(
    config: Config, date: dt.date, changes: Sequence[str], by: str, progress: Progress | None = None
) -> tuple[Run, Outcome]:
    """Runs a what-if of the day's record: the bid, and for a day that is over also its re-solves and settlement."""
    return _run(Variant.of_record(config, date, changes), True, by, progress)


def rerun_stale(config: Config, by: str, progress: Progress | None = None) -> Outcome:
    """Runs the stale days again, oldest first.

    A rerun day ends in another state, so the day after it becomes stale and is rerun in its turn.
    """
    archive, done, outcomes = Archive(config.store, config.name), list[Run](), []
    while stale := [run for run in stale_days(archive) if not done or run.date > done[-1].date]:
        run = stale[0]
        if is_binding(run):  # its set-points are history
            outcome = run_stage(run.key, "settle")
        else:
            run, outcome = _run(Variant.of(run), False, by, progress)
        done.append(run)
        # What it says of later days is out of date once they have had their turn.
        outcomes.append(Outcome("", tuple(alert for alert in outcome.alerts if f" {run.date}: " in alert)))
    summary = f"ran {span(done)} again" if done else "no day is stale"
    return Outcome.of([Outcome(f"{config.name}: {summary}"), *outcomes])


def _run(variant: Variant, is_what_if: bool, by: str, progress: Progress | None) -> tuple[Run, Outcome]:
    key, _ = open_variant(variant, is_what_if, by=by)
    is_over = variant.config.day(variant.base.date).end <= clock.now()
    return Run(key), run_stages(key, for_whole_day(is_over), progress)
