"""From a table of text to a table in the layout, one question at a time."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from hems_tasks.errors import HemsError
from hems_tasks.ingest.files._advice import NoReadings, Remedy
from hems_tasks.ingest.files._checks.mixtures import by_label, telling_column
from hems_tasks.ingest.files._checks.physical import Places, physical
from hems_tasks.ingest.files._checks.totals import containing, without_total_rows
from hems_tasks.ingest.files._parts import Part, read_parts
from hems_tasks.ingest.files.channels import channels
from hems_tasks.ingest.files.exporters import with_known_habits
from hems_tasks.ingest.files.finish import counter_spans, layout_columns, on_whole_minutes
from hems_tasks.ingest.files.header import Table
from hems_tasks.ingest.files.intervals import intervals
from hems_tasks.ingest.files.members import Members, Origin, members
from hems_tasks.ingest.files.reading import Job
from hems_tasks.ingest.files.reshape import lengthen_days, lengthen_members, wanted_rows
from hems_tasks.ingest.files.time_columns import time_columns
from hems_tasks.ingest.files.timing import Clock, Timing
from hems_tasks.ingest.files.values import Series, read_values
from hems_tasks.layout import Array


def understand(job: Job, table: Table, origin: Origin) -> pd.DataFrame:
    if not len(table.lines):
        raise NoReadings("it has no rows")
    job = with_known_habits(job, table)
    table = _readings(job, lengthen_days(job, table))
    times = time_columns(job, table)
    who = members(job, table, origin)
    meant, registers = channels(job, table, times.used | who.columns, with_unknown=True)
    found = read_values(job, table, meant, registers)

    given = np.zeros(len(table.lines), bool)
    content = np.zeros(len(table.lines))
    for at, series in enumerate(series for series in found if series.channel.role):
        given[series.rows] |= np.isfinite(series.values)
        content[series.rows] += np.abs(np.nan_to_num(series.values)) * np.sqrt(2 + at)
    timing = Clock(job, table, times).timing(who.codes * (registers.max() + 1) + registers, content == 0, content)
    if not (given & np.isfinite(timing.utc_s)).any():
        raise NoReadings("it has no readings")
    group = who.codes if timing.issued_s is None else pd.factorize(timing.issued_s, use_na_sentinel=False)[0]
    if timing.length_s is None or times.main.ordinals is not None:
        timing = without_total_rows(job, table, times.main.cells, found, timing, group)
    layers = _layers(timing, group, given)

    def read(rows: Array, job: Job, _: Origin) -> pd.DataFrame:
        own = [series for series in found if np.isfinite(series.values[rows[series.rows]]).any()]
        return _in_layout(job, table, own, replace(timing, utc_s=np.where(rows, timing.utc_s, np.nan)), group, who)

    parts = [
        Part(f"the rows like line {table.lines[rows.argmax()]}", partial(read, rows), remedy, len(layers) - at)
        for at, (rows, remedy) in enumerate(zip(layers, _layer_remedies(job, table, layers), strict=True))
    ]
    return read_parts(job, parts, origin)


def _layers(timing: Timing, group: Array, given: Array) -> list[Array]:
    """The rows of the shortest intervals, then those of the intervals that contain them, and so on."""
    left = np.isfinite(timing.utc_s)
    if timing.length_s is None:
        return [left]
    layers = []
    left &= given | ~np.isin(timing.length_s, np.setdiff1d(timing.length_s[~given], timing.length_s[given]))
    while (left & given).any():
        rows = np.flatnonzero(left & given)
        longer = np.zeros(len(left), bool)
        longer[rows] = containing(group[rows], timing.utc_s[rows], timing.length_s[rows])
        layers.append(left & ~longer & (given | (not longer.any())))
        left = longer
    return layers


def _layer_remedies(job: Job, table: Table, layers: list[Array]) -> list[Remedy]:
    """What reads the shortest intervals alone: a label that they have, or the lines that they fill."""
    remedies: list[Remedy] = [{} for _ in layers]
    if len(layers) > 1:
        rows = np.flatnonzero(layers[0])
        pair = np.array([rows[0], layers[1].argmax()])
        if label := telling_column(table, pair):
            remedies[0] = by_label(job, table, label, pair)[0]
        elif not np.any(layers[1:], axis=0)[rows[0] : rows[-1]].any():
            remedies[0] = {"rows": f"{table.lines[rows[0]]}-{table.lines[rows[-1]]}"}
    return remedies


def _in_layout(job: Job, table: Table, found: list[Series], timing: Timing, group: Array, who: Members) -> pd.DataFrame:
    frame, said = intervals(job, table, found, timing, group)
    plain = any(series.channel.plain or series.channel.chosen for series in found)
    job.reading.counters += counter_spans(job, frame, said, plain, who)
    frame = layout_columns(job, frame, said, plain)
    rows = frame["row"].to_numpy()
    places = Places("line", table.lines[rows], who.codes[rows], who.names)
    for name in frame.columns[3:]:
        frame[name] = physical(job, name, frame[name].to_numpy(), places)
    frame = frame.dropna(how="all", subset=frame.columns[3:])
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
