"""Checks a bid as it was archived, and decides what it is: live, a replay, or a what-if."""

from collections.abc import Mapping

import pandas as pd

from hems_tasks import clock
from hems_tasks.devices.fleet import Fleet
from hems_tasks.errors import HemsError
from hems_tasks.market.check import bid_faults, schedule_faults
from hems_tasks.stages import bidding, terms
from hems_tasks.stages.context import Context
from hems_tasks.stages.handover import Handover
from hems_tasks.stages.outcome import Outcome
from hems_tasks.stages.stage import Result, once, stamp
from hems_tasks.store.runs import Run, RunKey

_MEANING = {
    "live": "is the binding bid, unless another is published before the gate",
    "replay": "is a replay, after the gate",
    "what_if": "is a what-if, beside the day's record",
}


def publish(key: RunKey) -> Outcome:
    # One at a time for each day, so that the order of publication is the order of their stamps.
    with Run(key).archive.lock(key.day):
        return once(key, "publish", _compute)


def faults(context: Context, tables: Mapping[str, pd.DataFrame], fleet: Fleet, start: Handover) -> list[str]:
    grid = terms.limits(context, context.at_decision, start.position_kw, None)
    power_kw, stored_kwh = (context.by_device(tables["schedule"], name) for name in ("power_kw", "stored_kwh"))
    return [
        *bid_faults(tables["bids"], context.day, context.config.market, grid, bidding.physical_range_kw(context)),
        *schedule_faults(fleet, context.day, power_kw, stored_kwh),
    ]


def _compute(context: Context) -> Result:
    run, start = context.run, Handover.read(context.run, "solve", "start")
    tables = {name: run.table("solve", name) for name in ("bids", "schedule")}
    if found := faults(context, tables, context.fleet.with_state(start.state), start):
        raise HemsError(f"{run.key} is not published: " + "; ".join(found))
    now, gate = clock.now(), context.config.gate(context.day)
    kind = _kind(context, now)
    alerts: tuple[str, ...] = ()
    if kind == "replay" and now < context.day.end:
        alerts = (f"the bid missed the gate, which closed {gate:%Y-%m-%d %H:%M} UTC",)
    fallback = any(run.manifest(stage).get("fallback") for stage in run.stages())
    facts = {"kind": kind, "published_at": stamp(now), "fallback": fallback}
    return Result(f"{run.key} {_MEANING[kind]}{'; it rests on a fallback' * fallback}", {}, facts, alerts)


def _kind(context: Context, now: pd.Timestamp) -> str:
    if context.begun["what_if"]:
        return "what_if"
    if now < context.config.gate(context.day):
        return "live"
    record = context.run.archive.record(context.day.date)
    return "what_if" if record and _is_binding(record) else "replay"


def _is_binding(record: Run) -> bool:
    """A late bid binds too once real devices have been steered by it."""
    return record.manifest("publish")["kind"] == "live" or (
        record.done("resolve") and record.manifest("resolve")["live"]
    )
