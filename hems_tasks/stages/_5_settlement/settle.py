"""Settles days, and settles them again when their readings or the state they began in have changed."""

import datetime as dt
from itertools import takewhile

from hems_tasks import clock
from hems_tasks.config import Config
from hems_tasks.errors import HemsError
from hems_tasks.stages._1_inputs.ingest import ingest
from hems_tasks.stages._5_settlement import accounts
from hems_tasks.stages._5_settlement.handover import was_followed
from hems_tasks.stages._5_settlement.ledger import follows_on
from hems_tasks.stages._runner import attempt, run_stage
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
        before = run.folder("settle") if run.done("settle") else None
        try:
            settled = settle(run.key)
        except HemsError as error:  # an old day's trouble must not hold up this one
            outcomes.append(Outcome("", (f"{run.key} is still not settled: {error}",)))
        else:
            outcomes += [settled] * (run.folder("settle") != before)
    record = archive.record(date)
    return Outcome.of(
        [*outcomes, settle(record.key) if record else Outcome(f"{config.name} has no bid for {day} to settle")]
    )


def _is_due(run: Run, date: dt.date) -> bool:
    if not run.done("settle"):
        return was_followed(run)
    # A home that seemed to have left may only be one whose readings come monthly.
    silent = (run.table("settle", "quality")["kind"] == "left").any()
    silent |= bool(run.manifest("settle").get("withheld_bills"))
    return run.manifest("settle")["provisional"] or silent or date - run.date <= _CORRECTED_WITHIN


def compute(context: Context) -> Result | None:
    """None if the day is settled already, with the same result."""
    if context.reproducing:
        return accounts.compute(context)
    if context.day.end > clock.now():
        raise HemsError(f"{context.day} is not over, so it cannot be settled")
    result = accounts.compute(context)
    return result if not context.run.done("settle") or _differs(context.run, result) else None


def carry_forward(run: Run) -> Outcome:
    """Drops a settled run's older set-points, and has the later days start where a settled record now ends."""
    with run.lock("resolve"):
        run.prune("resolve", keep=1)
    record = run.archive.record(run.date)
    return _mend_later_days(run) if record and record.key == run.key else Outcome("")


def _differs(run: Run, result: Result) -> bool:
    manifest = run.manifest("settle")
    facts = ("start", "stale", "ledger_start", "prices_overdue")
    return any(manifest.get(fact) != result.facts.get(fact) for fact in facts) or not all(
        run.table("settle", name).equals(result.tables[name]) for name in ("settlement", "dispatch", "home_meters")
    )


def _mend_later_days(run: Run) -> Outcome:
    """Settles each later day again from its new start, until a day begins as it did before."""
    alerts, rebilled = [], []
    for later in filter(was_followed, run.archive.records_after(run.date)):
        if not later.done("settle"):
            break
        has_moved = later.manifest("settle")["start"]["digest"] != run.manifest("settle")["end"]["digest"]
        if not has_moved and follows_on(later):
            break
        billed = later.table("settle", "bills")["total_eur"]
        attempt(later, "settle")
        if has_moved:
            advice = "; it is marked stale until it is run again" * later.manifest("settle")["stale"]
            alerts.append(f"{later.key} was settled again, as {run.date} now ends in another state{advice}")
        elif not later.table("settle", "bills")["total_eur"].equals(billed):
            rebilled.append(later.date)
        run = later
    if rebilled:
        alerts.append(
            f"{run.key.community}: the gain shares in the bills of {rebilled[0]} to {rebilled[-1]} have changed"
        )
    return Outcome("", tuple(alerts))
