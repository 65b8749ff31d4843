"""A comparison of tariffs, for the tab on the run that made it."""

from collections.abc import Sequence

from hems_tasks.config import Config
from hems_tasks.report import words
from hems_tasks.report.blocks import Empty, Page, Section, Table
from hems_tasks.report.database import Row, Scope
from hems_tasks.report.marks import marks_of

_MOST_ROWS = 1000
_ROWS = """
    SELECT *, total_eur - sum(total_eur) FILTER (tariff = 'current') OVER (PARTITION BY home_id) AS change_eur
    FROM tariff_comparisons WHERE comparison = ? ORDER BY home_id, total_eur, tariff
"""


def comparison_page(configs: Sequence[Config], name: str) -> Page:
    found = {config.name: Scope(config.store, config.name).rows(_ROWS, [name]) for config in configs}
    sections = [Section(community, [_table(rows)]) for community, rows in found.items() if rows]
    if not sections:
        advice = "The comparison appears once its last task is done. If a task has failed, its log says why."
        sections = [Section("", [Empty("Nothing yet", advice)])]
    return Page("Tariffs compared", name, sections)


def _table(rows: Sequence[Row]) -> Table:
    fleet = rows[0]["home_id"] is None
    money = {"Bills": "total_eur", "Against current": "change_eur", "Wear": "device_cost_eur"}
    money |= {"Margin before wear": "margin_eur"} if fleet else {}
    cells = [
        [
            "All" if fleet else row["home_id"],
            row["tariff"],
            *(words.eur(row[column], signed=column == "change_eur") for column in money.values()),
            *(words.number(row[column], "kWh") for column in ("import_kwh", "export_kwh", "unserved_kwh")),
        ]
        for row in rows[:_MOST_ROWS]
    ]
    facts = [
        row | {"simulated": True, "provisional": row["estimated_days"], "fallback": row["fallback_days"]}
        for row in rows
    ]
    header = ("Home", "Tariff", *money, "Imported", "Exported", "Shortfall")
    note = (
        "Wear includes spilled energy and shed load, and is on no bill. "
        f"The view tariff_comparisons has each line of the bills, for all {len(rows)} rows."
    )
    title = words._long_dates(rows[0]["first_day"], rows[0]["last_day"])
    return Table(title, header, cells, range(2, len(header)), note=note, wide=True, marks=marks_of(*facts))
