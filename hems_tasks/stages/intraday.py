"""One live step: takes in new readings, re-solves the rest of the day, and archives the set-points."""

import time

import pandas as pd
from threadpoolctl import threadpool_limits

from hems_tasks.config import Config
from hems_tasks.errors import HemsError
from hems_tasks.stages.clear import clear
from hems_tasks.stages.context import Context
from hems_tasks.stages.ingest import ingest
from hems_tasks.stages.outcome import Outcome
from hems_tasks.stages.resolves import Resolves
from hems_tasks.stages.stage import save
from hems_tasks.stages.steering import handover_to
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
        if (
            t >= len(context.day)
            or run.done("settle")
            or (run.done("resolve") and run.manifest("resolve")["last_step"] >= t)
        ):
            return Outcome(f"{run.key}: the step at {at:%H:%M} UTC is already decided")
        started, alerts = time.perf_counter(), list(ingest(config, today, today.shifted(1)).alerts)
        alerts += _clear_what_is_due(run)
        view, resolves = context.inputs.view(context.day.times[t]), Resolves(context, resume=True)
        with threadpool_limits(1):
            if error := resolves.resolve(view, handover_to(context, view)):
                alerts.append(f"the re-solve failed, and the last set-points stay in force: {error}")
        save(run, "resolve", resolves.result(live=True), started)
        run.prune("resolve", keep=2)  # the one before stays for whoever is reading it
    summary = f"{run.key}: {'kept' if error else 'new'} set-points from {view.cut:%H:%M} UTC"
    return Outcome(summary, tuple(f"{config.name} {today}: {alert}" for alert in alerts))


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
