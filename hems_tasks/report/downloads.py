"""A run's tables as CSV files."""

import base64
import re

import pandas as pd

from hems_tasks.report.blocks import Link, Links
from hems_tasks.report.links import address
from hems_tasks.report.run_data import NoSuchThing, RunData
from hems_tasks.spreadsheet import csv_text

_TABLES = {
    "bids": "Bids",
    "setpoints": "Set-points",
    "schedule": "Schedule",
    "settlement": "Settlement",
    "bills": "Bills",
    "offers": "Offers",
}
_MOST_ROWS_IN_A_PAGE = 100_000


def csv_file(run: RunData, table: str) -> tuple[str, bytes]:
    """The file's name and content. Times are local, with their offset."""
    if table not in _TABLES:
        raise NoSuchThing(f"there is no table {table!r}; choose from {', '.join(_TABLES)}")
    if table not in _available(run):
        raise NoSuchThing(f"version {run.version} of {run.date} has no {table} yet")
    rows = run.scope.query(f"SELECT * EXCLUDE (community, day, version) FROM {table} ORDER BY ALL")
    for name, column in rows.items():
        if isinstance(column.dtype, pd.DatetimeTZDtype):
            rows[name] = column.dt.tz_convert(run.day.timezone)
    return _file_name(run, table), csv_text(rows).encode()


def links(run: RunData) -> list[Link]:
    query = {"day": run.date, "version": run.version}
    return [
        Link(_TABLES[table], address("download", run.community, **query, table=table), download=_file_name(run, table))
        for table in _available(run)
    ]


def embedded(run: RunData) -> Links:
    """For a page that is a file: the tables travel inside it, unless they are too long."""
    found, too_long = [], []
    for table in _available(run):
        if run.scope.rows(f"SELECT count(*) AS rows FROM {table}")[0]["rows"] > _MOST_ROWS_IN_A_PAGE:
            too_long.append(table)
            continue
        name, content = csv_file(run, table)
        found.append(Link(_TABLES[table], f"data:text/csv;base64,{base64.b64encode(content).decode()}", download=name))
    return Links(found, f"Too long to be held in this file: {', '.join(too_long)}. Use hems export." * bool(too_long))


def _available(run: RunData) -> list[str]:
    """A bid is offered only once it has passed the check before publication."""
    written = {name for stage in run.stages for name in run.manifest(stage)["files"]}
    return [table for table in _TABLES if f"{table}.parquet" in written and run.facts["kind"]]


def _file_name(run: RunData, table: str) -> str:
    """A bid that does not bind says so in its name, lest it be sent to the market."""
    role = "" if run.facts["is_record"] else f"-{run.role.text.lower().replace(' ', '-')}"
    return f"{_file_safe(run.community)}-{run.date}-v{run.version}{role}-{table}.csv"


def _file_safe(community: str) -> str:
    return re.sub(r"[^A-Za-z0-9]+", "-", community).strip("-") or "community"
