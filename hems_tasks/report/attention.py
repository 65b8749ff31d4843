"""What an operator should look into, the gravest first."""

import datetime as dt
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import pandas as pd

from hems_tasks.config import Config
from hems_tasks.report import _devices_now, checks, words
from hems_tasks.report._calendar import day_states
from hems_tasks.report.blocks import Link, Notice
from hems_tasks.report.database import Row
from hems_tasks.report.links import address
from hems_tasks.report.marks import FALLBACK, PROVISIONAL, STALE
from hems_tasks.report.run_data import RunData, scope_of
from hems_tasks.store._standing_alerts import standing
from hems_tasks.store.runs import Archive

DAYS_BACK = 31
_METERS_STALE_AFTER = dt.timedelta(hours=36)
_STEERING_LATE_AFTER = dt.timedelta(minutes=15)
_ORDER = ("bad", "warning", "info")


def notices(config: Config, days: Mapping[dt.date, Row], near: Sequence[RunData], now: pd.Timestamp) -> list[Notice]:
    """`days` are the recent rows of that view, and `near` the runs of yesterday, today and tomorrow."""
    found = [*_missing_bids(config, days, now), *_stale_sources(config, now), *_past_days(config, days, now)]
    troubles = standing(Archive(config.store, config.name))
    found += [Notice("Live steering:", alerts[-1]) for alerts in troubles.values()]
    found += _devices_now.notices(config, now)
    for run in near:
        if run.facts["kind"] == "what_if":
            continue
        link = Link("Open the day", address("day", config.name, day=run.date))
        found += [
            replace(notice, title=f"{words.short_date(run.date)} · {notice.title}", link=link)
            for notice in (*checks.notices(run), *_steering(run, now))
            if not notice.text.startswith("the settlement is provisional")  # said once, for all days
        ]
    return sorted(found, key=lambda notice: _ORDER.index(notice.tone))


def _missing_bids(config: Config, days: Mapping[dt.date, Row], now: pd.Timestamp) -> Iterator[Notice]:
    today = config.day_at(now)
    for name, day in (("Tomorrow", today.shifted(1)), ("Today", today)):
        if days.get(day.date, {}).get("status") in ("bid", "settled") or now < config.decision_time(day):
            continue
        if now < config.gate(day):
            left = f"The gate closes in {words.duration(config.gate(day) - now)}."
            yield Notice(f"{name} has no bid yet.", f"{left} If hems_day_ahead is not running, trigger it.")
        else:
            text = f"The gate has closed. Trigger hems_day_ahead for {day} so that the devices have a plan."
            yield Notice(f"{name} has no bid.", text, "bad")


def _stale_sources(config: Config, now: pd.Timestamp) -> Iterator[Notice]:
    ends = {row["source"]: row["ends_at"] for row in scope_of(config).rows("FROM sources")}
    due = {
        "meters": now - _METERS_STALE_AFTER,
        "telemetry": now - _METERS_STALE_AFTER,
        "day_ahead_prices": now,
        "weather": now,
    }
    given = config.sources.given()
    due = {name: time - dt.timedelta(minutes=given[name].delay_minutes) for name, time in due.items() if name in given}
    if absent := [f"sources.{source}" for source in due if not ends.get(source)]:
        yield Notice("No data:", f"nothing has come in from {', '.join(absent)}. Run hems ingest to see why.")
    for source, time in due.items():
        if (end := ends.get(source)) and end < time:
            ago = f"{words.moment(end, config.timezone)}, {words.duration(now - end)} ago"
            yield Notice("Stale data:", f"sources.{source} ends on {ago}. Check what feeds it.")


def _steering(run: RunData, now: pd.Timestamp) -> Iterator[Notice]:
    """hems_intraday should have re-solved the running step, or the one before."""
    if not run.facts["is_record"] or not run.day.start <= now < run.day.end:
        return
    last = run.manifest("resolve").get("last_step")
    since = max(run.day.start, run.facts["published_at"]) if last is None else run.day.times[last]
    if now - since > 2 * run.day.step + _STEERING_LATE_AFTER:
        text = (
            f"there has been no re-solve since {words.time_of_day(since, run.day.timezone)}. Is hems_intraday paused?"
        )
        yield Notice("Steering:", text)
    excess_kw = run.steps("shortfalls")["excess_kw"]
    if len(ahead := excess_kw[(excess_kw.index + run.day.step > now) & (excess_kw > checks.NOTABLE)]):
        extent = f"{words.count(len(ahead), 'step')}, by up to {words.number(ahead.max(), 'kW', 2)}"
        yield Notice("Shortfall:", f"the latest re-solve expects to miss a grid limit in {extent}.")


def _past_days(config: Config, days: Mapping[dt.date, Row], now: pd.Timestamp) -> Iterator[Notice]:
    """From the community's first day: before that, nothing is missing."""
    today = config.day_at(now).date
    if not (past := [date for date in days if date < today]):
        return
    begun = Archive(config.store, config.name).days()[0]
    states = day_states(config, days, max(begun, today - dt.timedelta(days=DAYS_BACK)), today - dt.timedelta(days=1))
    link = Link("History", address("history", config.name))
    for state in {state: None for state in states.values() if state.text in ("Failed", "Missing", "Not settled")}:
        affected = [date for date in reversed(states) if states[date] == state]
        yield Notice(f"{state.text}: {words.dates(affected)}.", state.meaning, "warning", link)
    for fact, mark in (("provisional", PROVISIONAL), ("stale", STALE), ("fallback", FALLBACK)):
        if affected := [date for date in reversed(past) if days[date][fact] and days[date]["kind"] != "what_if"]:
            link = Link("Open the day", address("day", config.name, day=affected[0]))
            yield Notice(f"{mark.text}: {words.dates(affected)}.", mark.meaning, "warning", link)
