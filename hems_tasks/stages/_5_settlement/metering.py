"""Reads what the homes really used on a day, with estimates where readings are missing or impossible."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hems_tasks import clock
from hems_tasks.ingest import quality
from hems_tasks.layout import Array, Panel
from hems_tasks.stages._1_inputs.readings import home_readings
from hems_tasks.stages.context import Context
from hems_tasks.store.view import View

_DAYS_BEFORE = 14


@dataclass(frozen=True)
class Metered:
    """The homes' load and PV on a settled day, as [home, step], without the controlled devices."""

    home_id: pd.Index
    load_kw: Array
    pv_kw: Array
    estimated: Array
    last_week_kw: Array
    """[step]: the fleet's net load seven days before, which the baseline bids."""
    findings: pd.DataFrame
    unread: tuple[str, ...] = ()
    """The homes that have devices, but no readings near the day to estimate from."""

    @property
    def net_kw(self) -> Array:
        return self.load_kw - self.pv_kw


def metered(context: Context, view: View) -> Metered:
    day, expected = context.day, context.homes
    net_kw = (expected.load_kw - expected.pv_kw).sum(axis=0)
    times = clock.steps(day.shifted(-_DAYS_BEFORE).start, day.end, day.step_minutes)
    raw = home_readings(view, times, context.device_homes)
    if not len(raw.members):
        findings = quality.clean(raw, day.end, day.timezone)[1]
        return Metered(
            expected.home_id, expected.load_kw, expected.pv_kw, np.ones_like(expected.pv_kw, bool), net_kw, findings
        )
    cleaned, findings = quality.clean(raw, day.end, day.timezone)
    findings = findings[findings["end"] > day.start].reset_index(drop=True)
    home_id = cleaned.members.union(pd.Index(context.devices.home_id, dtype="str").unique())
    absent = ~home_id.isin(cleaned.members)[:, None] | _during(findings, "joined", home_id, day.times)
    spike = _during(findings, "spike", home_id, day.times)
    today, read = slice(-len(day), None), home_readings(view, day.times, context.device_homes)
    values, estimated = {}, np.zeros_like(absent)
    for name in ("load_kw", "pv_kw"):
        # A stuck meter is reported, but settled as read: a steady load looks the same.
        reading, estimate = (
            read.of(name, home_id),
            Panel(day.times, cleaned.members, {name: cleaned.columns[name][:, today]}).of(name, home_id),
        )
        unusable = (np.isnan(reading) | spike) & ~absent
        values[name] = np.nan_to_num(np.where(unusable, estimate, reading))
        estimated |= unusable
    fleet_kw = pd.Series(
        cleaned.columns["load_kw"].sum(axis=0, dtype=float) - cleaned.columns["pv_kw"].sum(axis=0, dtype=float), times
    )
    unread = tuple(home_id.difference(cleaned.members))
    last_week_kw = week_before_kw(fleet_kw, day.times, net_kw)
    return Metered(home_id, values["load_kw"], values["pv_kw"], estimated, last_week_kw, findings, unread)


def week_before_kw(past_kw: pd.Series, times: pd.DatetimeIndex, otherwise_kw: Array) -> Array:
    """Returns the values of seven days before, which the naive bid and the baseline use as their forecast."""
    found_kw = past_kw.reindex(times - pd.Timedelta(days=7)).to_numpy()
    return np.where(np.isnan(found_kw), otherwise_kw, found_kw)


def _during(findings: pd.DataFrame, kind: str, home_id: pd.Index, times: pd.DatetimeIndex) -> Array:
    """Marks the cells, [home, step], that a data-quality finding of that kind about load or PV covers."""
    found = findings[
        (findings["kind"] == kind) & (findings["column"] != "hot_water_kw") & findings["home_id"].isin(home_id)
    ]
    edges, rows = np.zeros((len(home_id), len(times) + 1), int), home_id.get_indexer(found["home_id"])
    for column, change in (("start", 1), ("end", -1)):
        np.add.at(edges, (rows, times.searchsorted(found[column])), change)
    return edges.cumsum(axis=1)[:, :-1] > 0
