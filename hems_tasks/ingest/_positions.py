"""Reads what the exchange or the balance-responsible party really cleared. Buying is positive."""

from pathlib import Path

import numpy as np
import pandas as pd

from hems_tasks.errors import HemsError
from hems_tasks.ingest.files._events import instants_s, read_events
from hems_tasks.ingest.files.reading import Job
from hems_tasks.ingest.files.text import naming
from hems_tasks.layout import Array

_ENERGY_KWH = {"position_kwh": 1, "position_mwh": 1000}
_POWER_KW = {"position_kw": 1, "position_mw": 1000}
_LONGEST_MINUTES = 60


def read_positions(job: Job, path: Path) -> pd.DataFrame:
    """Without an `end`, intervals are as long as the shortest gap between rows."""
    table = read_events(job, path, [*_ENERGY_KWH, *_POWER_KW], ["time", "end"])
    with naming(path):
        given = [name for name in (*_ENERGY_KWH, *_POWER_KW) if name in table]
        if "time" not in table or len(given) != 1:
            raise HemsError(f"it needs the column time, and one of {', '.join([*_ENERGY_KWH, *_POWER_KW])}")
        if table[given[0]].isna().all():
            raise HemsError("it has no positions")
        cells = table.reindex(columns=["time", "end"], fill_value="")
        (early_s, late_s), (early_end_s, late_end_s) = instants_s(job, cells)
        start_s = np.where(cells["time"].duplicated(), late_s, early_s)  # the hour that the clocks repeat
        _refuse(table, np.isnan(start_s), "time is not a date and time; write one such as 2024-06-01 17:00")
        _refuse(table, pd.Index(start_s).duplicated(), "its time comes twice; add up the trades of each interval")
        end_s = np.where(early_end_s > start_s, early_end_s, late_end_s)
        minutes = np.where(cells["end"] == "", _shortest_gap_minutes(start_s, job.step_minutes), (end_s - start_s) / 60)
        # The last interval before the clocks go back may name its end in the old time.
        minutes = np.where((minutes > _LONGEST_MINUTES) & (early_s < late_s), minutes - 60, minutes)
        _refuse(
            table,
            ~((minutes > 0) & (minutes <= _LONGEST_MINUTES)),
            "its interval must be longer than zero and at most an hour; give or correct its end",
        )
    factor = _ENERGY_KWH[given[0]] * 60 / minutes if given[0] in _ENERGY_KWH else _POWER_KW[given[0]]
    times = pd.to_datetime(start_s, unit="s", utc=True).as_unit("ns")
    found = pd.DataFrame({"time": times, "minutes": minutes, "position_kw": table[given[0]].to_numpy() * factor})
    if blank := int(found["position_kw"].isna().sum()):
        job.reading.warn(f"{blank} rows have no position, so the bid's cleared volume is used for them")
    return found.dropna().sort_values("time", ignore_index=True)


def _shortest_gap_minutes(start_s: Array, step_minutes: int) -> float:
    return float(np.diff(np.sort(start_s)).min() / 60) if len(start_s) > 1 else step_minutes


def _refuse(table: pd.DataFrame, wrong: Array, problem: str) -> None:
    if np.any(wrong):
        raise HemsError(f"line {table.index[np.argmax(wrong)]}: {problem}")
