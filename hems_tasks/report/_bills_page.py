"""The Bills page: a month's bill and saving for each home."""

import datetime as dt
from collections.abc import Iterator
from typing import Any

import pandas as pd

from hems_tasks.config import Config
from hems_tasks.report import words
from hems_tasks.report._home_savings import WITHHELD, explanation, is_adjusted, money_columns
from hems_tasks.report._margin import margin_table
from hems_tasks.report._month_bills import MonthBills
from hems_tasks.report.blocks import Block, Empty, Field, Form, Link, Links, Mark, Notice, Page, Section, Table
from hems_tasks.report.links import address
from hems_tasks.report.marks import PROVISIONAL, money_marks
from hems_tasks.store.runs import Archive

_PER_PAGE = 50


def bills_page(config: Config, month: dt.date, search: str = "", page: int = 1) -> Page:
    bills = MonthBills(config, month)
    title = f"Bills for {month:%B %Y}"
    tools: list[Link | Form] = [_month_picker(bills)]
    if not bills.settled:
        advice = "hems_settle bills each day on the morning after it. A backfill of hems_day_ahead bills past days."
        return Page(title, config.name, [Section("", [Empty("No day of this month is settled", advice)])], tools=tools)
    where = {"month": f"{month:%Y-%m}"}
    tools.append(Link("Download all as CSV", address("bills.csv", config.name, **where), download=bills.file_name))
    marks = money_marks(*bills.settled)
    form = Form("bills", [Field("search", "Home", search, "search")], {"community": config.name, **where})
    sections = [
        Section("", [*_gaps(bills), form, *_homes(bills, search.strip(), page)]),
        Section("", [margin_table(bills.books, bills.books.get("device_cost_eur", 0.0), marks)]),
    ]
    return Page(title, f"{config.name} · {words.count(len(bills.settled), 'settled day')}", sections, marks, tools)


def _month_picker(bills: MonthBills) -> Form:
    config = bills.config
    months = {day.replace(day=1) for day in Archive(config.store, config.name).days()} | {bills.first}
    options = [(f"{month:%Y-%m}", f"{month:%B %Y}") for month in sorted(months, reverse=True)]
    return Form("bills", [Field("month", "Month", f"{bills.first:%Y-%m}", options=options)], {"community": config.name})


def _gaps(bills: MonthBills) -> Iterator[Notice]:
    if bills.unsettled:
        link = Link("History", address("history", bills.config.name))
        yield Notice(f"Not settled: {words.dates(bills.unsettled)}.", "No bill includes these days.", link=link)
    if bills.provisional:
        yield Notice(f"Provisional: {words.dates(bills.provisional)}.", PROVISIONAL.meaning)
    if withheld := int((bills.homes["withheld_days"] > 0).sum()):
        text = "A day's bill is withheld until the home has meter readings near that day. These homes are listed first."
        yield Notice(f"Withheld: bills of {words.count(withheld, 'home')}.", text, "bad")


def _homes(bills: MonthBills, search: str, page: int) -> list[Block]:
    community, month = bills.config.name, f"{bills.first:%Y-%m}"
    found = bills.homes[bills.homes["home_id"].str.contains(search, case=False, regex=False)]
    found = found.sort_values("withheld_days", ascending=False, kind="stable")
    first = (page - 1) * _PER_PAGE
    shown = found.iloc[first : first + _PER_PAGE]
    if shown.empty:
        everyone = Link("Show all homes", address("bills", community, month=month))
        return [Empty("No home matches", "Search for any part of a home's id.", link=everyone)]
    others = bills.homes.drop(shown.index)
    adjusted = is_adjusted(bills.homes)
    money = money_columns(adjusted)
    rows = [_row(bills, home, money) for home in shown.to_dict("records")]
    if len(others):
        rows.append(_sum_row(words.count(len(others), "other home"), others, money))
    rows.append(_sum_row("All homes", bills.homes, money))
    header = ("Home", "", *money.values(), "Days billed")
    title = f"Homes {first + 1:,} to {first + len(shown):,} of {len(found):,}"
    note = (
        f"{explanation(adjusted)} The fleet's saving on the other pages also counts what the aggregator gains or "
        "loses. The download has each line of the bills, and the energy."
    )
    table = Table(title, header, rows, range(2, len(header)), (len(rows) - 1,), note, wide=True)
    turns = {"Previous": page - 1} if page > 1 else {}
    if first + len(shown) < len(found):
        turns["Next"] = page + 1
    links = [Link(text, address("bills", community, month=month, search=search, page=n)) for text, n in turns.items()]
    return [table, Links(links)] if links else [table]


def _row(bills: MonthBills, home: dict[Any, Any], money: dict[str, str]) -> list[str | Link | Mark]:
    state: str | Mark = ""
    if home["withheld_days"]:
        state = Mark(f"{words.count(home['withheld_days'], 'day')} withheld", WITHHELD.meaning, WITHHELD.tone)
    elif home["provisional_days"]:
        state = Mark(f"{words.count(home['provisional_days'], 'day')} provisional", PROVISIONAL.meaning, "warning")
    href = address("home", bills.config.name, day=bills.settled[-1]["day"], home=home["home_id"])
    return [Link(home["home_id"], href), state, *(words.eur(home[name]) for name in money), str(home["days"])]


def _sum_row(label: str, homes: pd.DataFrame, money: dict[str, str]) -> list[str | Link | Mark]:
    """A sum is unknown if a billed home's figure is."""
    billed = homes[homes["days"] > 0]
    return [label, "", *(words.eur(billed[name].sum(skipna=False)) for name in money), ""]
