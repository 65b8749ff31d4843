"""The list of a day's homes. It is searched, sorted and cut into pages by DuckDB, so its size is that of one page."""

import datetime as dt

from hems_tasks.config import Config
from hems_tasks.report import words
from hems_tasks.report._home_savings import WITHHELD, explanation, is_adjusted, money_columns
from hems_tasks.report.advice import no_run
from hems_tasks.report.blocks import Block, Empty, Field, Form, Link, Links, Mark, Page, Section, Table
from hems_tasks.report.database import Row
from hems_tasks.report.links import address, day_picker
from hems_tasks.report.run_data import NoSuchThing, RunData, choose, versions

_PER_PAGE = 50
_ORDERS = {
    "name": ("By name", "home_id"),
    "bill": ("Highest bill first", "bill_eur DESC NULLS LAST"),
    "saving": ("Least saving first", "saving_eur NULLS LAST"),
    "load": ("Highest load first", "load_kwh DESC NULLS LAST"),
    "unserved": ("Largest shortfall first", "unserved_kwh DESC NULLS LAST"),
}
_FIND = """
SELECT *, count(*) OVER () AS found FROM homes
WHERE contains(lower(home_id), lower($1)) OR contains(lower(array_to_string(device_ids, chr(10))), lower($1))
ORDER BY {order}, home_id LIMIT $2 OFFSET $3
"""
_ESTIMATED = Mark("Estimated", "Some of this home's readings were missing or impossible.", "warning")


def homes_page(
    config: Config, date: dt.date, version: int | None = None, search: str = "", order: str = "name", page: int = 1
) -> Page:
    if order not in _ORDERS:
        raise NoSuchThing(f"homes cannot be sorted by {order!r}; choose from {', '.join(_ORDERS)}")
    subtitle, tools = f"{config.name} · {words.long_date(date)}", day_picker("homes", config.name, date, search=search)
    if (run := choose(versions(config, date), version)) is None:
        return Page("Homes", subtitle, [Section("", [no_run(config, date, "homes")])], tools=tools)
    rows = run.scope.rows(_FIND.format(order=_ORDERS[order][1]), [search.strip(), _PER_PAGE, (page - 1) * _PER_PAGE])
    where: dict[str, object] = {"day": date} | ({"version": version} if version else {})
    orders = [(key, text) for key, (text, _) in _ORDERS.items()]
    fields = [Field("search", "Home or device", search, "search"), Field("order", "Order", order, options=orders)]
    blocks: list[Block] = [
        Form("homes", fields if run.facts["settled"] else fields[:1], {"community": config.name, **where})
    ]
    if rows:
        first, found = (page - 1) * _PER_PAGE, rows[0]["found"]
        turns = [("Previous", page - 1)] * (page > 1) + [("Next", page + 1)] * (first + len(rows) < found)
        query = where | {"search": search, "order": order}
        blocks.append(_table(run, rows, where, f"Homes {first + 1:,} to {first + len(rows):,} of {found:,}"))
        blocks.append(Links([Link(text, address("homes", config.name, **query, page=n)) for text, n in turns]))
    elif search or page > 1:
        everyone = Link("Show all homes", address("homes", config.name, **where))
        blocks.append(Empty("No home matches", "Search for any part of a home's or a device's id.", link=everyone))
    else:
        link = Link("See how far it came", address("day", config.name, **where))
        blocks.append(Empty("No homes", "This run has not read the meters.", link=link))
    return Page("Homes", subtitle, [Section("", blocks)], run.marks, tools)


def _table(run: RunData, homes: list[Row], where: dict[str, object], title: str) -> Table:
    links = [Link(home["home_id"], address("home", run.community, **where, home=home["home_id"])) for home in homes]
    kinds = [", ".join(map(words.name, home["kinds"] or ())) or words.UNKNOWN for home in homes]
    if not run.facts["settled"]:
        note = "Energy, comfort and bills appear once the day is settled."
        return Table(title, ("Home", "Devices"), list(zip(links, kinds, strict=True)), note=note, wide=True)
    home_ids = [home["home_id"] for home in homes]
    bills = run.scope.query("FROM bills WHERE list_contains(?::VARCHAR[], home_id)", [home_ids])
    adjusted = is_adjusted(bills)
    money = money_columns(adjusted)
    amounts = bills.set_index("home_id").reindex(home_ids)[list(money)].to_numpy()
    rows: list[list[str | Link | Mark]] = [
        [
            link,
            WITHHELD if home["bill_eur"] is None else _ESTIMATED if home["estimated"] else "",
            *map(words.eur, eur),
            *(words.number(home[name]) for name in ("load_kwh", "pv_kwh", "meter_kwh")),
            words.number(home["unserved_kwh"], digits=2),
            devices,
        ]
        for home, link, devices, eur in zip(homes, links, kinds, amounts, strict=True)
    ]
    numbers = (*money.values(), "Load, kWh", "PV, kWh", "Net import, kWh", "Shortfall, kWh")
    header = ("Home", "", *numbers, "Devices")
    return Table(title, header, rows, range(2, len(numbers) + 2), note=explanation(adjusted), wide=True)
