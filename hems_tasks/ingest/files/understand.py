"""From a table of text to a table in the layout, one question at a time."""

import numpy as np
import pandas as pd

from hems_tasks.errors import HemsError
from hems_tasks.ingest.files.channels import channels
from hems_tasks.ingest.files.exporters import with_known_habits
from hems_tasks.ingest.files.finish import counter_spans, layout_columns, on_whole_minutes
from hems_tasks.ingest.files.header import Table
from hems_tasks.ingest.files.intervals import intervals
from hems_tasks.ingest.files.members import Origin, members
from hems_tasks.ingest.files.reading import Job
from hems_tasks.ingest.files.reshape import lengthen_days, lengthen_members, wanted_rows
from hems_tasks.ingest.files.time_columns import time_columns
from hems_tasks.ingest.files.timing import Clock
from hems_tasks.ingest.files.values import read_values
from hems_tasks.layout import Array


def understand(job: Job, table: Table, origin: Origin) -> pd.DataFrame:
    if not len(table.lines):
        raise HemsError("it has no rows")
    job = with_known_habits(job, table)
    table = _readings(job, lengthen_days(job, table))
    times = time_columns(job, table)
    who = members(job, table, origin)
    meant, registers = channels(job, table, times.used | who.columns)
    found = read_values(job, table, meant, registers)

    empty = np.ones(len(table.lines), bool)
    for series in found:
        empty[series.rows[np.nan_to_num(series.values) != 0]] = False
    timing = Clock(job, table, times).timing(who.codes * (registers.max() + 1) + registers, empty)
    if np.isnan(timing.utc_s).all():
        raise HemsError("it has no readings")
    group = who.codes if timing.issued_s is None else pd.factorize(timing.issued_s, use_na_sentinel=False)[0]
    frame, said = intervals(job, table, found, timing, group)
    plain = any(series.channel.plain or series.channel.chosen for series in found)
    job.reading.counters += counter_spans(job, frame, said, plain, who)
    frame = layout_columns(job, frame, said, plain)
    frame = on_whole_minutes(job, frame, group[frame["row"]])
    if frame.empty:
        raise HemsError("it has too few readings to give a single interval")

    rows = frame["row"].to_numpy()
    result = {"time": _times(frame["start_s"].to_numpy()), "minutes": frame["length_s"].to_numpy() // 60}
    if job.layout.member:
        result[job.layout.member] = pd.Categorical.from_codes(who.codes[rows], who.names)
    if timing.issued_s is not None:
        result["issued_at"] = _times(timing.issued_s[rows])
    return pd.DataFrame(result | {name: frame[name].to_numpy() for name in frame.columns[3:]})


def _readings(job: Job, table: Table) -> Table:
    """One row for each reading, and no other rows."""
    times = time_columns(job, table)
    keep = wanted_rows(job, table, times)
    if not keep.all():
        table = table.rows(keep)
        times = time_columns(job, table)
    return lengthen_members(job, table, times)


def _times(seconds: Array) -> pd.DatetimeIndex:
    return pd.to_datetime(seconds, unit="s", utc=True).as_unit("ns")
