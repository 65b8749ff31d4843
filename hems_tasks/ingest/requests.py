"""Reads the grid operator's requests. They are events that may overlap, where every other source is a series."""

from pathlib import Path

import numpy as np
import pandas as pd

from hems_tasks.errors import HemsError
from hems_tasks.ingest.files._events import instants_s, read_events
from hems_tasks.ingest.files.reading import Job, Reading
from hems_tasks.ingest.files.settings import FileSource
from hems_tasks.ingest.files.text import naming
from hems_tasks.layout import LAYOUTS

_VALUES = LAYOUTS["requests"].values
_TIMES = ("time", "end", "issued_at")
_LIMITS = ["max_import_kw", "max_export_kw", "power_kw", "max_ramp_kw_per_h"]
_CANCEL = {"": np.nan, "0": 0, "0.0": 0, "no": 0, "false": 0, "1": 1, "1.0": 1, "yes": 1, "true": 1}


def read_requests(path: Path, source: FileSource, default_timezone: str | None) -> Reading:
    """One request in a row. A file with only a header is no error: nothing has been asked yet."""
    texts = [*_TIMES, "start", "cancel"]
    reading = Reading()
    job = Job("requests", source, default_timezone, 0, reading)
    table = read_events(job, path, _VALUES, texts)
    with naming(path):
        table = table if "time" in table else table.rename(columns={"start": "time"})
        if missing := [name for name in ("time", "end") if name not in table]:
            raise HemsError(f"it has no column {missing[0]}; requests need time, end and any of {', '.join(_LIMITS)}")
        if others := [name for name in table if name not in (*texts, *_VALUES)]:
            reading.warn(f"these columns are ignored: {', '.join(others)}; a request can set {', '.join(_LIMITS)}")
        if table.empty:
            return reading
        cells = table.reindex(columns=texts, fill_value="")
        rows = table.reindex(columns=_VALUES).assign(**_times(job, cells))
        _refuse(~cells["cancel"].str.lower().isin(_CANCEL), "cancel must be yes, no or blank")
        rows["cancel"] = cells["cancel"].str.lower().map(_CANCEL).astype(float)
        _check(rows)
    if rows["issued_at"].isna().any():
        reading.warn("requests without issued_at count as known in advance, in replays too")
    reading.chunks = iter([in_layout(rows)])
    return reading


def _times(job: Job, cells: pd.DataFrame) -> dict[str, pd.Series]:
    """In the hour that comes twice, a request holds from the first time round, and is not known before the second."""
    (start_s, _), (early_s, late_s), (_, issued_s) = instants_s(job, cells[list(_TIMES)])
    times = {}
    for name, seconds in zip(_TIMES, (start_s, np.where(early_s > start_s, early_s, late_s), issued_s), strict=True):
        times[name] = pd.to_datetime(pd.Series(seconds, cells.index), unit="s", utc=True).dt.as_unit("ns")
        unread = times[name].isna() & ((cells[name] != "") | (name != "issued_at"))
        _refuse(unread, f"{name} is not a date and time; write one such as 2024-06-01 17:00")
    return times


def _check(rows: pd.DataFrame) -> None:
    cancels = rows["cancel"] == 1
    _refuse(rows["end"] - rows["time"] < pd.Timedelta(minutes=1), "end must be after time")
    _refuse(rows[_LIMITS].isna().all(axis=1) & ~cancels, f"it asks nothing; give one of {', '.join(_LIMITS)}")
    _refuse(cancels & rows["issued_at"].isna(), "cancel withdraws what was issued earlier, so it needs issued_at")
    _refuse(rows["tolerance_kw"].notna() & rows["power_kw"].isna(), "tolerance_kw needs a power_kw")
    for name in _VALUES:
        _refuse((rows[name] < 0) & (name != "power_kw"), f"{name} must not be negative")


def in_layout(rows: pd.DataFrame) -> pd.DataFrame:
    """The store keeps one row for each issue and interval, so rows that share them are joined, keeping every cap."""
    how = dict.fromkeys(_VALUES, "min") | {"power_kw": "last", "tolerance_kw": "last", "cancel": "max"}
    rows = rows.assign(minutes=(rows["end"] - rows["time"]) / pd.Timedelta(minutes=1))
    groups = rows.drop_duplicates().groupby(["issued_at", "time", "minutes"], dropna=False)
    return groups.agg(how).assign(payment_eur=groups["payment_eur"].sum(min_count=1)).reset_index()


def _refuse(wrong: pd.Series, problem: str) -> None:
    if wrong.any():
        raise HemsError(f"line {wrong.idxmax()}: {problem}")
