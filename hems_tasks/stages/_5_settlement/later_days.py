"""Passes a settlement on: to the days that start from its end state, and to the open bill if its day is closed."""

import datetime as dt
from dataclasses import replace
from itertools import takewhile

from hems_tasks.stages._5_settlement import accounts, adjustments
from hems_tasks.stages._5_settlement.handover import day_before, was_followed
from hems_tasks.stages._5_settlement.ledger import follows_on
from hems_tasks.stages._5_settlement.settle import _differs
from hems_tasks.stages._runner import attempt
from hems_tasks.stages.context import Context
from hems_tasks.stages.outcome import Outcome
from hems_tasks.stages.stage import Result
from hems_tasks.store.runs import Archive, Run


def carry_forward(run: Run) -> Outcome:
    """Drops a settled run's older set-points, and has the later days start where a settled record now ends."""
    with run.lock("resolve"):
        run.prune("resolve", keep=1)
    record = run.archive.record(run.date)
    if record is None or record.key != run.key:
        return Outcome("")
    corrected = _correct(run) if run._is_closed else []
    return Outcome("", (*corrected, *_mend_later_days(run), *_bill_adjustments(run.archive)))


def _correction(context: Context) -> Result | None:
    """Settles a closed day again on the latest readings and prices. Returns None if they change nothing."""
    result = accounts.compute(context, keeps_start=not _follows_closed_day(context.run))
    return replace(result, alerts=()) if _differs(context.run, result) else None


def _follows_closed_day(closed: Run) -> bool:
    """Whether the day before is still the one that it was closed after. Days filled in later do not move its start."""
    before = day_before(closed)
    return before is not None and before.key.day == closed.manifest("close")["follows"]


def _correct(closed: Run) -> list[str]:
    """Archives a closed day's correction, and returns an alert if that moves money."""
    before = adjustments.changes(closed)
    attempt(closed, "correction", _correction, again=True)
    if (after := adjustments.changes(closed)).equals(before):
        return []
    billed_eur = after[after.index.get_level_values("home_id") != adjustments.COMMUNITY].sum() / 100
    return [
        f"{closed.key.community} {closed.date}: the day is closed, and its corrected bills differ by "
        f"EUR {billed_eur:+.2f} in all; the difference goes on the first open day's bills as an adjustment"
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
            alerts.append(
                f"{later.key} was settled again, as the devices' state at the end of {run.date} has changed{advice}"
            )
        elif not later.table("settle", "bills")["total_eur"].equals(billed):
            rebilled.append(later.date)
        run = later
    if rebilled:
        alerts.append(
            f"{run.key.community}: the gain shares in the bills of {rebilled[0]} to {rebilled[-1]} have changed"
        )
    return alerts
