"""Settles days, and settles them again when their readings or the state they began in have changed."""

import datetime as dt
from itertools import takewhile

from hems_tasks import clock
from hems_tasks.config import Config
from hems_tasks.errors import HemsError
from hems_tasks.stages._1_inputs.ingest import ingest
from hems_tasks.stages._5_settlement import accounts, adjustments
from hems_tasks.stages._5_settlement.handover import was_followed
from hems_tasks.stages._6_records.close import close_due
from hems_tasks.stages._runner import run_stage
from hems_tasks.stages.context import Context
from hems_tasks.stages.outcome import Outcome
from hems_tasks.stages.stage import Result
from hems_tasks.store.runs import Archive, Run, RunKey

_CORRECTED_WITHIN = dt.timedelta(days=7)
_PROVISIONAL_WITHIN = dt.timedelta(days=92)


def settle(key: RunKey) -> Outcome:
    """Settles a run. Every settlement that differs from the last is kept as a new attempt."""
    return run_stage(key, "settle")


def settle_due(config: Config, date: dt.date) -> Outcome:
    """Settles that day's record, and before it the days that are unsettled, provisional or lately corrected."""
    archive, day = Archive(config.store, config.name), config.day(date)
    if day.end > clock.now():
        raise HemsError(f"{day} is not over, so it cannot be settled")
    earlier = takewhile(lambda run: date - run.date <= _PROVISIONAL_WITHIN, archive.records_before(date))
    due = [run for run in earlier if _is_due(run, date)][::-1]
    outcomes = [Outcome("", ingest(config, config.day(due[0].date) if due else day, day).alerts)]
    for run in due:
        before = run.folder(run._latest_settlement) if run.done("settle") else None
        try:
            settled = settle(run.key)
        except HemsError as error:  # an old day's trouble must not hold up this one
            outcomes.append(Outcome("", (f"{run.key} is still not settled: {error}",)))
        else:
            if run.folder(run._latest_settlement) != before:
                outcomes.append(settled)
    record = archive.record(date)
    outcomes.append(settle(record.key) if record else Outcome(f"{config.name} has no bid for {day} to settle"))
    return Outcome.of([*outcomes, close_due(config, date)])


def _is_due(run: Run, date: dt.date) -> bool:
    if not run.done("settle"):
        return was_followed(run)
    stage = run._latest_settlement
    # A home that seemed to have left may only be one whose readings come monthly.
    silent = (run.table(stage, "quality")["kind"] == "left").any()
    silent |= bool(run.manifest(stage).get("withheld_bills"))
    return run.manifest(stage)["provisional"] or silent or date - run.date <= _CORRECTED_WITHIN


def compute(context: Context) -> Result | None:
    """Returns the settlement, or None if the day is closed or is settled already with the same result."""
    run = context.run
    if not context.reproducing:
        if context.day.end > clock.now():
            raise HemsError(f"{context.day} is not over, so it cannot be settled")
        if run._is_closed:
            return None
    amounts = adjustments.to_bill(context)
    result = adjustments.added_to(accounts.compute(context), amounts)
    if context.reproducing or not run.done("settle"):
        return result
    return result if _differs(run, result) or not amounts.equals(adjustments.carried(run)) else None


def _differs(run: Run, result: Result) -> bool:
    stage = run._latest_settlement
    manifest = run.manifest(stage)
    facts = ("start", "stale", "ledger_start", "prices_overdue")
    return any(manifest.get(fact) != result.facts.get(fact) for fact in facts) or not all(
        run.table(stage, name).equals(result.tables[name]) for name in ("settlement", "dispatch", "home_meters")
    )
