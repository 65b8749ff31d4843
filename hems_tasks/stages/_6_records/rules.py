"""Decides whether a day's record may be replaced."""

import pandas as pd

from hems_tasks import clock
from hems_tasks.store.runs import Run


def is_binding(record: Run) -> bool:
    """Whether the record's bid went to the market, or real devices were steered by it. No rerun replaces it then."""
    is_steered = record.done("resolve") and record.manifest("resolve")["live"]
    return record.manifest("publish")["kind"] == "live" or is_steered


def restore_obstacle(run: Run) -> str | None:
    """Returns why that version cannot be restored now, or None if it can."""
    record = run.archive.record(run.date)
    kind = run.manifest("publish")["kind"] if run.done("publish") else None
    if record is None or kind is None:
        return "it has no published bid"
    if record.key == run.key:
        return "it is the day's record already"
    if record._is_closed:
        return "the day is closed"
    if kind == "what_if":
        return "it is a what-if"
    if kind == "live":
        is_open = clock.now() < pd.Timestamp(record.manifest("begin")["gate"])
        return None if is_open else f"the gate has closed, and the bid of version {record.key.version} is binding"
    if is_binding(record):
        return f"the bid of version {record.key.version} is binding"
    return "it was never settled" if record.done("settle") and not run.done("settle") else None
