"""Writes the records of some days as plain tables, for other tools."""

import datetime as dt
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import pandas as pd

from hems_tasks.errors import HemsError
from hems_tasks.market.bills import summed
from hems_tasks.store.files import replacing, writing_to
from hems_tasks.store.runs import Run


def _forecasts(run: Run) -> pd.DataFrame:
    parts = [run.table(f"forecast_{series}", "quantiles") for series in ("price", "load", "pv")]
    parts = [part for part in parts if part["method"].iloc[0] != "none"]
    return pd.concat([*parts, run.table("scenarios", "net_load_quantiles")])[["time", "series", "quantile", "value"]]


def _archived(stage: str, name: str) -> Callable[[Run], pd.DataFrame | None]:
    return lambda run: run.table(stage, name) if run.done(stage) else None


def _if_made(stage: str, name: str) -> Callable[[Run], pd.DataFrame | None]:
    """Returns a reader for a table that the stage makes only under some settings."""
    return lambda run: run.table(stage, name) if run._has(stage, name) else None


_TABLES: dict[str, Callable[[Run], pd.DataFrame | None]] = {
    "forecasts": _forecasts,
    "bids": _archived("solve", "bids"),
    "schedule": _archived("solve", "schedule"),
    "setpoints": _archived("resolve", "setpoints"),
    "imbalance_forecasts": _if_made("resolve", "imbalance_forecasts"),
    "clearings": _if_made("resolve", "clearings"),
    "dispatch": _archived("settle", "dispatch"),
    "settlement": _archived("settle", "settlement"),
    "bills": lambda run: daily_tables([run], "bills") if run.done("settle") else None,
    "books": lambda run: daily_tables([run], "books") if run.done("settle") else None,
    "offers": _archived("offers", "offers"),
    "demand_curves": _archived("offers", "demand_curves"),
    "days": lambda run: pd.DataFrame([_marks(run)]),
}


def table_of(run: Run, name: str) -> pd.DataFrame:
    """Returns one of the exported tables for one run."""
    if name not in _TABLES:
        raise HemsError(f"there is no table {name!r}; choose from {', '.join(_TABLES)}")
    if (table := _TABLES[name](run)) is None:
        raise HemsError(f"{run.key} has no {name} so far")
    return table


def daily_tables(runs: Sequence[Run], name: str) -> pd.DataFrame:
    """Joins the `bills` or `books` of settled runs, with the day as the first column."""
    return (
        pd.concat({run.date: run.table("settle", name) for run in runs}, names=["day"])
        .reset_index("day")
        .reset_index(drop=True)
    )


def monthly(bills: pd.DataFrame) -> pd.DataFrame:
    codes, days = bills["day"].factorize()
    return summed(bills.assign(month=pd.Index([f"{day:%Y-%m}" for day in days])[codes]), ["month", "home_id"])


def export(records: Sequence[Run], out: Path) -> dict[str, int]:
    """Writes the records' tables to `out`, and returns each table's number of rows.

    If no record has a table, its file is removed, so that nothing is left from an earlier export.
    """
    rows = {}
    for name, table in _tables(records):
        path = out / f"{name}.parquet"
        if table is not None:
            with replacing(path) as draft:
                table.to_parquet(draft, index=False)
            rows[name] = len(table)
        else:
            with writing_to(path):
                path.unlink(missing_ok=True)
    return rows


def _tables(records: Sequence[Run]) -> Iterator[tuple[str, pd.DataFrame | None]]:
    for name, read in _TABLES.items():
        parts = [part for part in map(read, records) if part is not None]
        table = pd.concat(parts, ignore_index=True) if parts else None
        yield name, table
        if name == "bills":
            yield "monthly_bills", None if table is None else monthly(table)


def _marks(run: Run) -> dict[str, dt.date | int | str | bool]:
    """Returns the day's row of the table `days`: its version, and caveats such as `fallback` or `provisional`."""
    published, settled = run.manifest("publish"), run.manifest("settle") if run.done("settle") else {}
    return {
        "day": run.date,
        "version": run.key.version,
        "kind": published["kind"],
        "fallback": published["fallback"],
        "synthetic": run.manifest("begin")["synthetic"],
        "weather_undated": run.manifest("forecast_pv")["weather_undated"],
        "settled": bool(settled),
        **{mark: settled.get(mark, False) for mark in ("simulated", "provisional", "stale")},
    }
