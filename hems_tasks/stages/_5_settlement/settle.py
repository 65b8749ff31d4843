"""Settles days, and settles them again when their readings or the state they began in have changed."""

import datetime as dt
from dataclasses import replace
from itertools import takewhile

from hems_tasks import clock
from hems_tasks.config import Config
from hems_tasks.errors import HemsError
from hems_tasks.stages._1_inputs.ingest import ingest
from hems_tasks.stages._5_settlement import accounts, adjustments
from hems_tasks.stages._5_settlement.handover import day_before, was_followed
from hems_tasks.stages._5_settlement.ledger import follows_on
from hems_tasks.stages._6_records.close import close_due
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
    """None if the day is closed, or is settled already with the same result."""
    if context.reproducing:
        return adjustments.added_to(accounts.compute(context), context)
    if context.day.end > clock.now():
        raise HemsError(f"{context.day} is not over, so it cannot be settled")
    run = context.run
    if run._is_closed:
        return None
    result = adjustments.added_to(accounts.compute(context), context)
    if not run.done("settle") or _differs(run, result):
        return result
    if run._has("settle", "adjustments") != ("adjustments" in result.tables):
        return result
    return None if adjustments.carried(run).empty or _same(run, result, "adjustments") else result


def _correction(context: Context) -> Result | None:
    """A closed day's settlement on today's readings and prices. None if they change nothing."""
    result = accounts.compute(context, keeps_start=not _follows_closed_day(context.run))
    return replace(result, alerts=()) if _differs(context.run, result) else None


def _follows_closed_day(closed: Run) -> bool:
    """Whether the day before is still the one that it was closed after. Days filled in later do not move its start."""
    before = day_before(closed)
    return before is not None and before.key.day == closed.manifest("close")["follows"]


def carry_forward(run: Run) -> Outcome:
    """Drops a settled run's older set-points, and has the later days start where a settled record now ends."""
    with run.lock("resolve"):
        run.prune("resolve", keep=1)
    record = run.archive.record(run.date)
    if record is None or record.key != run.key:
        return Outcome("")
    corrected = _correct(run) if run._is_closed else []
    return Outcome("", (*corrected, *_mend_later_days(run), *_bill_adjustments(run.archive)))


def _differs(run: Run, result: Result) -> bool:
    manifest = run.manifest(run._latest_settlement)
    facts = ("start", "stale", "ledger_start", "prices_overdue")
    return any(manifest.get(fact) != result.facts.get(fact) for fact in facts) or not all(
        _same(run, result, name) for name in ("settlement", "dispatch", "home_meters")
    )


def _same(run: Run, result: Result, table: str) -> bool:
    return run.table(run._latest_settlement, table).equals(result.tables[table])


def _correct(closed: Run) -> list[str]:
    """Archives a closed day's correction, and returns an alert if that moves money."""
    before = adjustments.changes(closed)
    attempt(closed, "correction", _correction, again=True)
    if (after := adjustments.changes(closed)).equals(before):
        return []
    billed_eur = after[after.index.get_level_values("home_id") != adjustments.COMMUNITY].sum() / 100
    return [
        f"{closed.key.community} {closed.date}: the day is closed, and its corrected bills differ by "
        f"EUR {billed_eur:+.2f} in all; the first open day bills that as an adjustment"
    ]


def _bill_adjustments(archive: Archive) -> list[str]:
    """Settles again the open days that carry other adjustments than are due."""
    if not archive._corrected():
        return []
    alerts = []
    for run in list(takewhile(lambda run: not run._is_closed, archive.records_before(dt.date.max))):
        if run.done("settle") and not adjustments.due(run).equals(adjustments.carried(run)):
            attempt(run, "settle")
            alerts.append(f"{run.key} was settled again, as its adjustments for closed days have changed")
    return alerts


def _mend_later_days(run: Run) -> list[str]:
    """Settles each later day again from its new start, until a day begins as it did before."""
    alerts, rebilled = [], []
    for later in filter(was_followed, run.archive.records_after(run.date)):
        if not later.done("settle") or (later._is_closed and not _follows_closed_day(later)):
            break
        ended = run.manifest(run._latest_settlement)["end"]["digest"]
        has_moved = later.manifest(later._latest_settlement)["start"]["digest"] != ended
        if not has_moved and follows_on(later):
            break
        if later._is_closed:
            alerts += _correct(later)
            run = later
            continue
        billed = later.table("settle", "bills")["total_eur"]
        attempt(later, "settle")
        if has_moved:
            advice = "; it is stale until `hems rerun` runs it again" if later.manifest("settle")["stale"] else ""
            alerts.append(f"{later.key} was settled again, as {run.date} now ends in another state{advice}")
        elif not later.table("settle", "bills")["total_eur"].equals(billed):
            rebilled.append(later.date)
        run = later
    if rebilled:
        alerts.append(
            f"{run.key.community}: the gain shares in the bills of {rebilled[0]} to {rebilled[-1]} have changed"
        )
    return alerts
