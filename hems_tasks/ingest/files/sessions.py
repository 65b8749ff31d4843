"""A charging history, one row for each session, laid out on steps so that a view can cut it like any reading."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from hems_tasks.errors import HemsError
from hems_tasks.ingest.files._events import instants_s, read_events
from hems_tasks.ingest.files.reading import Job
from hems_tasks.ingest.files.text import naming

_TEXT = ("car", "device_id", "plug_in", "plug_out")
_LONGEST_STEP_MINUTES = 15
_LONGEST_YEARS = 20
_MOST_KWH = 500
_NEXT_TO_NOTHING_KWH = 1e-6
"""Stands for a session that took nothing, as 0 is what every step without an arrival holds."""


def read_sessions(job: Job, path: Path) -> Iterator[pd.DataFrame]:
    """`plugged` holds at each step's end, and `arrival_kw` puts a session's energy into the step that it began in."""
    table = read_events(job, path, ["energy_kwh"], _TEXT)
    with naming(path):
        sessions = _checked(job, table if "car" in table else table.rename(columns={"device_id": "car"}))
    minutes = min(job.step_minutes, _LONGEST_STEP_MINUTES)
    return (_on_steps(str(car), own, minutes) for car, own in sessions.groupby("car"))


def _checked(job: Job, table: pd.DataFrame) -> pd.DataFrame:
    if missing := [name for name in ("car", "plug_in", "plug_out", "energy_kwh") if name not in table]:
        raise HemsError(f"it has no column {missing[0]}; a charging history has car, plug_in, plug_out, energy_kwh")
    if table.empty:
        raise HemsError("it has no rows")
    (start_s, _), (early_s, late_s) = instants_s(job, table[["plug_in", "plug_out"]])
    end_s = np.where(early_s < start_s, late_s, early_s)
    for rows, name, problem in (
        (table["car"] == "", "car", "is empty; give the car's device_id"),
        (np.isnan(start_s), "plug_in", "is not a date and time"),
        (np.isnan(end_s) & (table["plug_out"] != ""), "plug_out", "is not a date and time; leave it empty if unknown"),
        (end_s < start_s, "plug_out", "is before plug_in"),
        ((table["energy_kwh"] < 0) | (table["energy_kwh"] > _MOST_KWH), "energy_kwh", "is not a session's kWh"),
    ):
        for line in table.index[rows][:1]:
            raise HemsError(f"line {line}, {name}: {str(table[name][line])!r} {problem}")
    if np.nanmax([start_s, end_s]) - start_s.min() > _LONGEST_YEARS * 365 * 86_400:
        raise HemsError(f"its sessions span more than {_LONGEST_YEARS} years; look for a mistyped date")
    sessions = table.assign(start_s=start_s, end_s=end_s).drop_duplicates(["car", "start_s"], keep="last")
    job.reading.duplicates += len(table) - len(sessions)
    if unknown := int(sessions["end_s"].isna().sum()):
        job.reading.note(f"{unknown} sessions have no plug_out, and last until the car's next one")
    return sessions.sort_values("start_s")


def _on_steps(car: str, sessions: pd.DataFrame, minutes: int) -> pd.DataFrame:
    """From the car's first plug-in to the last thing known of it."""
    start, end = (sessions[name].to_numpy() // (60 * minutes) for name in ("start_s", "end_s"))
    steps = np.arange(start[0], np.nanmax([start, end]) + 1).astype(np.int64)
    until = np.maximum.accumulate(np.where(np.isnan(end), np.append(start[1:], np.inf), end))
    plugged = steps < until[np.searchsorted(start, steps, side="right") - 1]
    energy_kwh = np.nan_to_num(np.maximum(sessions["energy_kwh"].to_numpy(), _NEXT_TO_NOTHING_KWH))
    return pd.DataFrame(
        {
            "time": pd.to_datetime(steps * 60 * minutes, unit="s", utc=True).as_unit("ns"),
            "minutes": minutes,
            "device_id": pd.Categorical.from_codes(np.zeros(len(steps), int), [car]),
            "plugged": plugged.astype(float),
            "arrival_kw": np.bincount((start - start[0]).astype(int), energy_kwh, len(steps)) * 60 / minutes,
        }
    )
