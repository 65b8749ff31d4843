"""One live step: takes in new readings, re-solves the rest of the day, and archives the set-points."""

import time

import pandas as pd
from threadpoolctl import threadpool_limits

from hems_tasks.config import Config
from hems_tasks.errors import HemsError
from hems_tasks.market.limits import shortfall_alerts
from hems_tasks.stages._1_inputs.ingest import ingest
from hems_tasks.stages._1_inputs.requests import take_in
from hems_tasks.stages._2_bid.terms import tolerance_kw
from hems_tasks.stages._3_after_bid.clear import clear
from hems_tasks.stages._4_steering.resolves import Resolves
from hems_tasks.stages._4_steering.steering import handover_to
from hems_tasks.stages._archive.pickup import deliver_or_alert
from hems_tasks.stages.context import Context
from hems_tasks.stages.outcome import Outcome
from hems_tasks.stages.stage import save
from hems_tasks.store.runs import Archive, Run


def intraday(config: Config, at: pd.Timestamp) -> Outcome:
    """Re-solves the step that `at` falls in, on the day's record, unless that or a later one has been."""
    today = config.day_at(at)
    run = Archive(config.store, config.name).record(today.date)
    if run is None:
        return Outcome(f"{config.name} has no bid for {today}, so there is nothing to steer")
    context = Context(run)
    t = context.day.ended_steps(at)
    with run.lock("resolve"):
        last_step = run.manifest("resolve")["last_step"] if run.done("resolve") else -1
        decided = t >= len(context.day) or run.done("settle") or last_step >= t
        news, alerts = 0, list[str]()
        try:
            news = take_in(config, context, at if decided else context.day.times[t])
        except HemsError as refusal:
            alerts.append(f"the config's new requests are not taken in: {refusal}")
        if decided:
            summary = f"{run.key}: the step at {at:%H:%M} UTC is already decided"
            summary += f"; the next re-solve takes {news} new requests" * bool(news)
            return Outcome(summary, (*alerts, *deliver_or_alert(run.archive, run.date)))
        started = time.perf_counter()
        alerts += ingest(config, today, today.shifted(1)).alerts
        alerts += _clear_what_is_due(run)
        view, resolves = context.inputs.view(context.day.times[t]), Resolves(context, resume=True)
        reported_kw = resolves.shortfalls()["excess_kw"]
        with threadpool_limits(1):
            if error := resolves.resolve(view, handover_to(context, view)):
                alerts.append(f"the re-solve failed, and the last set-points stay in force: {error}")
        save(run, "resolve", resolves.result(live=True), started)
        run.prune("resolve", keep=2)  # the one before stays for whoever is reading it
    # A step's shortfall is told once, and again only if it has doubled.
    grown = resolves.shortfalls().loc[lambda now: now["excess_kw"] > 2 * reported_kw]
    alerts += shortfall_alerts("the re-solve expects to miss", grown, config.timezone, tolerance_kw(context))
    undelivered = [alert for days in (0, 1) for alert in deliver_or_alert(run.archive, today.shifted(days).date)]
    summary = f"{run.key}: {'kept' if error else 'new'} set-points from {view.cut:%H:%M} UTC"
    return Outcome(summary, (*(f"{config.name} {today}: {alert}" for alert in alerts), *undelivered))


def _clear_what_is_due(today: Run) -> list[str]:
    """Tomorrow's bid clears as soon as its prices are out; only today's is late without them."""
    alerts = []
    for run in (today, *today.archive.records_after(today.date)):
        try:
            clear(run.key)
        except HemsError as error:
            if run is today:
                alerts.append(f"steering on forecast prices: {error}")
    return alerts
