"""The first page: tomorrow's bid, today's position, yesterday's cost, the month, and what needs attention."""

import datetime as dt
from collections.abc import Mapping, Sequence

import pandas as pd

from hems_tasks import clock
from hems_tasks.config import Config
from hems_tasks.errors import HemsError
from hems_tasks.report import _devices_now, attention, market_charts, words
from hems_tasks.report._alone import alone_eur, saving_sum
from hems_tasks.report.advice import no_run
from hems_tasks.report.blocks import Block, Empty, Link, Mark, Notice, Page, Section, Table, Tile, Tiles, saving_tone
from hems_tasks.report.database import Row
from hems_tasks.report.history import daily_saving
from hems_tasks.report.links import address
from hems_tasks.report.marks import marks_of, money_marks
from hems_tasks.report.run_data import RunData, choose, scope_of, versions

_REFRESH_S = 60


def overview_page(config: Config, others: Mapping[str, Config | str]) -> Page:
    """`others` has each further community's config, or why that does not load."""
    now = clock.now()
    today = config.day_at(now).date
    yesterday, tomorrow = today - dt.timedelta(days=1), today + dt.timedelta(days=1)
    recent = [tomorrow - dt.timedelta(days=n) for n in range(attention.DAYS_BACK + 2)]
    days = {row["day"]: row for row in scope_of(config).on(*recent).rows("FROM days ORDER BY day")}
    runs = {date: choose(versions(config, date)) if date in days else None for date in (yesterday, today, tomorrow)}
    month = [row for date, row in days.items() if date >= today.replace(day=1) and row["status"] == "settled"]
    tiles = [
        _bid_tile(config, tomorrow, days.get(tomorrow), now),
        _tracking_tile(config, today, runs[today]),
        _cost_tile(config, yesterday, days.get(yesterday)),
        _month_tile(config, today, month),
    ]
    notices = attention.notices(config, days, [run for run in runs.values() if run], now)
    calm = Notice("Nothing needs attention.", "No fallback, shortfall, stale data or provisional settlement.", "good")
    settled = [row for row in days.values() if row["status"] == "settled"]
    figures = [_position(config, "Today", today, runs[today]), _position(config, "Tomorrow", tomorrow, runs[tomorrow])]
    sections = [
        Section("", [Tiles(tiles)]),
        Section("Attention", notices or [calm]),
        Section("Devices", _devices_now.blocks(config, runs[today], now)),
        Section("Position and saving", [*figures, *([daily_saving(settled, wide=True)] if settled else [])]),
        Section("Other communities", [_others(others, now)] if others else []),
    ]
    subtitle = f"{words.long_date(today)}, {words.time_of_day(now, config.timezone)} in {config.timezone}"
    marks = marks_of({"synthetic": config.synthetic}, *({**row, "fallback": False} for row in month))
    return Page(config.name, subtitle, sections, marks, refresh_s=_REFRESH_S)


def _is_record(row: Row | None) -> bool:
    return row is not None and row["status"] in ("bid", "settled")


def _bid_tile(config: Config, date: dt.date, row: Row | None, now: pd.Timestamp) -> Tile:
    day, zone = config.day(date), config.timezone
    gate, due = config.gate(day), config.decision_time(day)
    when = words.time_of_day(gate, zone)
    left = (
        f"The gate closes in {words.duration(gate - now)}, at {when}." if now < gate else f"The gate closed at {when}."
    )
    label, href = "Tomorrow's bid", address("day", config.name, day=date)
    if row and _is_record(row):
        marks = marks_of({"fallback": row["fallback"]})
        text = f"Published at {words.time_of_day(row['published_at'], zone)}. {left}"
        if row["kind"] == "live":
            return Tile(label, "Published", text, "warning" if marks else "good", marks, href)
        return Tile(label, "Too late", text, "bad", marks, href)
    if now < due:
        return Tile(label, f"Due at {words.time_of_day(due, zone)}", left, href=href)
    return (
        Tile(label, "Not in yet", left, "warning", href=href)
        if now < gate
        else Tile(label, "Missed", left, "bad", href=href)
    )


def _tracking_tile(config: Config, date: dt.date, run: RunData | None) -> Tile:
    label, href = "Today against its position", address("day", config.name, day=date)
    if run is None or not run.facts["is_record"]:
        return Tile(label, words.UNKNOWN, "Today has no bid.", href=href)
    gap_kwh = (run.metered_kwh - run.cleared["position_kwh"]).dropna()
    if gap_kwh.empty:
        why = "No step has been metered yet." if len(run.cleared) else "The bid has not cleared."
        return Tile(label, words.UNKNOWN, why, href=href)
    until = words.time_of_day(gap_kwh.index[-1] + run.day.step, config.timezone)
    both_ways = words.number(gap_kwh.abs().sum(), "kWh")
    text = f"Net imbalance until {until}; positive is short. Long and short together: {both_ways}."
    return Tile(label, words.number(gap_kwh.sum(), "kWh", signed=True), text, marks=run.meter_marks, href=href)


def _cost_tile(config: Config, date: dt.date, row: Row | None) -> Tile:
    label, href = "Yesterday's cost", address("day", config.name, day=date)
    if row is None or row["status"] != "settled":
        why = "Not settled yet: hems_settle runs each morning." if _is_record(row) else "Yesterday has no bid."
        return Tile(label, words.UNKNOWN, why, href=href)
    text = f"Left alone, it would have cost {words.eur(alone_eur(row))}."
    return Tile(label, words.eur(row["cost_eur"]), text, marks=money_marks(row), href=href)


def _month_tile(config: Config, today: dt.date, month: Sequence[Row]) -> Tile:
    label, href = f"Saving in {today:%B}", address("history", config.name)
    if not month:
        return Tile(label, words.UNKNOWN, "No day of this month is settled yet.", href=href)
    saving = sum(row["saving_eur"] for row in month)
    text = f"Over {words.count(len(month), 'settled day')}: {saving_sum(*month)}."
    return Tile(label, words.eur(saving), text, saving_tone(saving), money_marks(*month), href)


def _position(config: Config, name: str, date: dt.date, run: RunData | None) -> Block:
    if run is None:
        return no_run(config, date, wide=False)
    if not run.facts["is_record"]:
        link = Link("See how far it came", address("day", config.name, day=date))
        return Empty(f"{name} has no bid", "Its latest run is unfinished, or is a what-if.", link=link, wide=False)
    return market_charts.position(run, f"{name}, {words.short_date(date)}")


def _others(others: Mapping[str, Config | str], now: pd.Timestamp) -> Table:
    rows = []
    for name, config in others.items():
        tile = Tile("", "Config does not load", config, "bad") if isinstance(config, str) else _next_bid(config, now)
        rows.append((Link(name, address("", name)), Mark(tile.value, tone=tile.tone), tile.detail))
    return Table("", ("Community", "Tomorrow's bid", ""), rows, wide=True)


def _next_bid(config: Config, now: pd.Timestamp) -> Tile:
    date = config.day_at(now).shifted(1).date
    try:
        return _bid_tile(config, date, next(iter(scope_of(config).on(date).rows("FROM days")), None), now)
    except HemsError as error:  # another community's damage must not hide this one's page
        return Tile("", "Unreadable", str(error), "bad")
