"""Checks the archived bid, and marks it as live, a replay or a what-if."""

from collections.abc import Mapping

import pandas as pd

from hems_tasks import clock
from hems_tasks._counted import counted
from hems_tasks.devices.fleet import Fleet
from hems_tasks.errors import HemsError
from hems_tasks.market.bids import bid_table
from hems_tasks.market.check import bid_faults, schedule_faults
from hems_tasks.market.limits import grid_limits, limit_columns, shortfall_alerts
from hems_tasks.market.lots import in_lots, off_lot
from hems_tasks.market.requests import asked
from hems_tasks.optimize.problem import Curves
from hems_tasks.stages._1_inputs.requests import known_requests
from hems_tasks.stages._2_bid import bidding, terms
from hems_tasks.stages._5_settlement.handover import Handover
from hems_tasks.stages._6_records.rules import is_binding
from hems_tasks.stages._runner import run_stage
from hems_tasks.stages.context import Context
from hems_tasks.stages.outcome import Outcome
from hems_tasks.stages.stage import Result, stamp
from hems_tasks.store.runs import RunKey

_MEANING = {
    "live": "is the binding bid, unless another is published before the gate",
    "replay": "is a replay, as it was made after gate closure",
    "what_if": "is a what-if, and does not change the day's record",
}


def publish(key: RunKey) -> Outcome:
    return run_stage(key, "publish")


def publishable(context: Context, curves: Curves, start: Handover) -> pd.DataFrame:
    """Rounds the curves to the exchange's ticks, lots and number of points. This form is archived and cleared."""
    day, market = context.day, context.config.market
    grid = terms.limits(context, context.at_decision, start.position_kw, None)
    return in_lots(
        bid_table(day, curves, market), market.lot_kw, day.step_hours, grid, bidding.physical_range_kw(context)
    )


def faults(context: Context, tables: Mapping[str, pd.DataFrame], fleet: Fleet, start: Handover) -> list[str]:
    grid = terms.limits(context, context.at_decision, start.position_kw, None)
    power_kw, stored_kwh = (context.by_device(tables["schedule"], name) for name in ("power_kw", "stored_kwh"))
    return [
        *bid_faults(tables["bids"], context.day, context.config.market, grid, bidding.physical_range_kw(context)),
        *schedule_faults(fleet, context.day, power_kw, stored_kwh),
    ]


def compute(context: Context) -> Result:
    run, start = context.run, Handover.read(context.run, "solve", "start")
    tables = {name: run.table("solve", name) for name in ("bids", "schedule")}
    if found := faults(context, tables, context.fleet.with_state(start.state), start):
        raise HemsError(f"{run.key} is not published, as its bid failed the final check: " + "; ".join(found))
    now, gate = clock.now(), context.config.gate(context.day)
    kind = _kind(context, now)
    limits, config = _limits(context), context.config
    alerts = shortfall_alerts("the plan misses", limits, config.timezone, terms.tolerance_kw(context))
    if len(uneven := off_lot(tables["bids"], config.market.lot_kw, context.day.step_hours)):
        alerts.append(
            f"the bid is not a multiple of market.lot_kw in {counted(len(uneven), 'step')}, the first at "
            f"{uneven[0].tz_convert(config.timezone):%H:%M}, as no whole lot keeps the grid limits there"
        )
    if kind == "replay" and now < context.day.end:
        alerts.append(f"the bid missed the gate, which closed {gate:%Y-%m-%d %H:%M} UTC")
    alerts += _record_alerts(context, kind)
    fallback = any(run.manifest(stage).get("fallback") for stage in run.stages())
    facts = {"kind": kind, "published_at": stamp(now), "fallback": fallback}
    return Result(
        f"{run.key} {_MEANING[kind]}{'; it rests on a fallback' * fallback}", {"limits": limits}, facts, tuple(alerts)
    )


def _limits(context: Context) -> pd.DataFrame:
    """Returns each step's grid limits, and by how much the plan expects to miss them."""
    day, requests = context.day, known_requests(context, context.at_decision)
    grid = grid_limits(context.config.grid, day, requests)
    # The plan was not asked for the part of a request that lies beyond the connection.
    excess_kw = context.run.table("solve", "plan")["excess_kw"].to_numpy() + (grid.low_kw - grid.high_kw).clip(min=0)
    requested = asked(requests, day).requested
    return pd.DataFrame({"time": day.times, **limit_columns(grid), "requested": requested, "excess_kw": excess_kw})


def _kind(context: Context, now: pd.Timestamp) -> str:
    if context.begun["what_if"]:
        return "what_if"
    if now < context.config.gate(context.day):
        return "live"
    record = context.run.archive.record(context.day.date)
    return "what_if" if record and (record._is_closed or is_binding(record)) else "replay"


def _record_alerts(context: Context, kind: str) -> list[str]:
    """Warns when a rerun of a past day does something that the operator may not expect."""
    record = context.run.archive.record(context.day.date)
    if record is None or context.begun["what_if"] or not record.done("settle"):
        return []
    if record._is_closed:
        return [f"the day is closed, so this run is a what-if, and version {record.key.version} stays the record"]
    if kind != "replay" or record.manifest("begin")["config"] == context.begun["config"]:
        return []
    return [
        "this run's settings differ from the record's, and once settled it replaces the record and its bills; "
        f"`hems restore` or the Day page brings version {record.key.version} back"
    ]
