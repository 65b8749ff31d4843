"""Reads and cleans the homes' past once, for the three forecasts to share."""

import numpy as np
import pandas as pd

from hems_tasks._counted import counted
from hems_tasks.errors import HemsError
from hems_tasks.ingest import quality
from hems_tasks.layout import Array, Panel
from hems_tasks.stages._1_inputs.readings import RECENT, STALE_AFTER, home_readings, past_steps
from hems_tasks.stages._runner import run_stage
from hems_tasks.stages.context import Context
from hems_tasks.stages.outcome import Outcome
from hems_tasks.stages.stage import Result, cause
from hems_tasks.store.runs import RunKey
from hems_tasks.store.shapes import long

_PROFILE_DAYS = 14


def history(key: RunKey) -> Outcome:
    return run_stage(key, "history")


def compute(context: Context) -> Result:
    config, day, view = context.config, context.day, context.at_decision
    times = past_steps(view, "meters", day, config.history_days, day.start)
    raw = home_readings(view, times, context.device_homes)
    heard = ~np.isnan(raw.columns["load_kw"]).all(axis=0)
    if not heard.any():
        raise HemsError(
            f"there is nothing to base a bid for {day} on: sources.meters has no reading in the "
            f"{config.history_days} days before {view.cut:%Y-%m-%d %H:%M} UTC"
        )
    # While the whole fleet is silent there is nothing to estimate from, and the forecasts must know it.
    last_heard = times[heard][-1] + day.step
    try:
        (panel, findings), fallbacks = quality._clean(raw, last_heard, config.timezone, in_place=True), []
    except Exception as error:
        del raw  # it may be half cleaned
        panel, findings = _uncleaned(home_readings(view, times, context.device_homes))
        fallbacks = [
            f"fallback: meter readings are used as they are, spikes included, as cleaning them failed: {cause(error)}"
        ]
    fleet = {
        name: np.where(heard, panel.columns[name].sum(axis=0, dtype=float), np.nan) for name in ("load_kw", "pv_kw")
    }
    home_id = panel.members.union(pd.Index(context.devices.home_id, dtype="str").unique())
    profiles = {name: _profile(context, panel, name, last_heard, home_id) for name in fleet}
    tables = {
        "fleet_history": pd.DataFrame({"time": times, **fleet}),
        "home_profiles": long(day.times, "home_id", home_id, **profiles),
        "quality": findings,
    }
    alerts = [f"meters: {line}" for line in quality.summarise(findings[findings["end"] > last_heard - RECENT])]
    if stale := bool(view.known_until("meters") - last_heard > STALE_AFTER):
        alerts.append(f"meters are stale: the last reading ended {last_heard:%Y-%m-%d %H:%M} UTC; check sources.meters")
    if len(unknown := home_id.difference(panel.members)):
        who = counted(len(unknown), "home has", "homes have")
        alerts.append(f"{who} devices but no meter readings, such as {unknown[0]!r}")
    facts = {"homes": len(home_id), "last_reading": last_heard.isoformat(), "fallback": stale or bool(fallbacks)}
    return Result(
        f"meter history: {counted(len(home_id), 'home')}; gaps, spikes and other data problems: {len(findings)}",
        tables,
        facts,
        (*fallbacks, *alerts),
    )


def _uncleaned(raw: Panel) -> tuple[Panel, pd.DataFrame]:
    """Fills each home's gaps with its mean, as a fallback for cleaning. Returns the panel and no findings."""
    for name in ("load_kw", "pv_kw"):
        values, gap = raw.columns[name], np.isnan(raw.columns[name])
        np.copyto(values, (np.nansum(values, axis=1) / np.maximum((~gap).sum(axis=1), 1))[:, None], where=gap)
    text, time = pd.Index([], dtype="str"), raw.times[:0]
    findings = {"home_id": text, "kind": text, "column": text, "start": time, "end": time, "steps": np.zeros(0, int)}
    return raw, pd.DataFrame(findings)


def _profile(context: Context, panel: Panel, column: str, last_heard: pd.Timestamp, home_id: pd.Index) -> Array:
    """Returns each home's typical day, [home, step]: the mean by time of day over the last days with readings."""
    days = (context.day.date - context.config.day_at(last_heard).date).days + _PROFILE_DAYS
    total, count = np.zeros((2, len(panel.members), len(context.day)))
    for steps in context.day.same_times_in(panel.times, days):
        values = panel.columns[column][:, steps]
        total, count = total + np.nan_to_num(values), count + ~np.isnan(values)
    overall = total.sum(axis=1, keepdims=True) / np.maximum(count.sum(axis=1, keepdims=True), 1)
    mean = np.where(count > 0, total / np.maximum(count, 1), overall)
    return np.nan_to_num(Panel(context.day.times, panel.members, {column: mean}).of(column, home_id))
