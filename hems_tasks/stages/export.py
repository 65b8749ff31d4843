"""Writes the records of some days as plain tables, for other tools."""

import datetime as dt
from collections.abc import Callable, Sequence
from pathlib import Path

import pandas as pd

from hems_tasks.store.files import replacing, writing_to
from hems_tasks.store.runs import Run


def _forecasts(run: Run) -> pd.DataFrame:
    parts = [run.table(f"forecast_{series}", "quantiles") for series in ("price", "load", "pv")]
    parts = [part for part in parts if part["method"].iloc[0] != "none"]
    return pd.concat([*parts, run.table("scenarios", "net_load_quantiles")])[["time", "series", "quantile", "value"]]


def _archived(stage: str, name: str) -> Callable[[Run], pd.DataFrame | None]:
    return lambda run: run.table(stage, name) if run.done(stage) else None


_TABLES: dict[str, Callable[[Run], pd.DataFrame | None]] = {
    "forecasts": _forecasts,
    "bids": _archived("solve", "bids"),
    "schedule": _archived("solve", "schedule"),
    "setpoints": _archived("resolve", "setpoints"),
    "dispatch": _archived("settle", "dispatch"),
    "settlement": _archived("settle", "settlement"),
    "days": lambda run: pd.DataFrame([_marks(run)]),
}


def export(records: Sequence[Run], out: Path) -> dict[str, int]:
    """Returns the rows of each table written. One that no record has yet is removed, so that none is left over."""
    rows = {}
    for name, read in _TABLES.items():
        parts, path = [part for part in map(read, records) if part is not None], out / f"{name}.parquet"
        if parts:
            with replacing(path) as draft:
                pd.concat(parts, ignore_index=True).to_parquet(draft, index=False)
            rows[name] = sum(map(len, parts))
        else:
            with writing_to(path):
                path.unlink(missing_ok=True)
    return rows


def _marks(run: Run) -> dict[str, dt.date | int | str | bool]:
    """What a reader of the figures must know about the day."""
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
