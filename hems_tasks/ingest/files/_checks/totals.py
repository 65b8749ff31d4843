"""Totals over a day or a month that stand among, or beside, the intervals that they sum up."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from hems_tasks.ingest.files import vocabulary as words
from hems_tasks.ingest.files._advice import Refusal
from hems_tasks.ingest.files._checks.rounding import adds_up, resolution
from hems_tasks.ingest.files.grid import distinct, mask
from hems_tasks.ingest.files.header import Table
from hems_tasks.ingest.files.reading import Job
from hems_tasks.ingest.files.stamps import DAY_S
from hems_tasks.ingest.files.steps import pack
from hems_tasks.ingest.files.timing import Timing
from hems_tasks.ingest.files.values import Series
from hems_tasks.layout import Array

_LEAST_PARTS = 3


class Disagreement(Refusal):
    """Longer intervals overlap shorter ones, and are not their total."""


def containing(group: Array, start_s: Array, length_s: Array) -> Array:
    """Which intervals have a shorter one of their group within them."""
    if not len(length_s) or 2 * length_s.min() > length_s.max():
        return np.zeros(len(length_s), bool)
    keys = pack(group, start_s.astype(np.int64))
    order = np.lexsort((-length_s, keys))
    new = np.r_[True, (np.diff(keys[order]) != 0) | (np.diff(length_s[order]) != 0)]
    keys, length_s = keys[order][new], length_s[order][new].astype(np.int64)
    holds = (keys[1:] + length_s[1:] <= keys[:-1] + length_s[:-1]) & (2 * length_s[1:] <= length_s[:-1])
    found = np.empty(len(order), bool)
    found[order] = np.r_[holds, False][np.cumsum(new) - 1]
    return found


def without_longer_intervals(job: Job, table: pd.DataFrame) -> pd.DataFrame:
    """A table in the layout, less each value that the shorter intervals within it give again."""
    keys = [name for name in (job.layout.member, "issued_at") if name in table]
    group = table.groupby(keys, dropna=False).ngroup().to_numpy() if keys else np.zeros(len(table), np.int64)
    start_s = pd.DatetimeIndex(table["time"]).as_unit("s").asi8
    length_s = table["minutes"].to_numpy() * 60
    names = [name for name in job.layout.values if name in table]
    for name in names:
        values = table[name].to_numpy(copy=True)
        rows = np.flatnonzero(np.isfinite(values))
        longer = containing(group[rows], start_s[rows], length_s[rows])
        if longer.any():
            _compare(job, name, pack(group[rows], start_s[rows]), start_s[rows], length_s[rows], values[rows], longer)
            values[rows[longer]] = np.nan
            table = table.assign(**{name: values})
    return table.dropna(how="all", subset=names).reset_index(drop=True)


def _compare(job: Job, name: str, keys: Array, start_s: Array, length_s: Array, values: Array, longer: Array) -> None:
    parts = np.flatnonzero(~longer)[np.argsort(keys[~longer])]
    hours = length_s / 3600
    first, stop = (np.searchsorted(keys[parts], edge[longer]) for edge in (keys, keys + length_s))
    summed, covered = (_sums(column[parts], first, stop) for column in (values * hours, hours))
    whole = np.isclose(covered, hours[longer])
    if name.endswith("_kw"):
        amounts = values * hours
        total = amounts[longer]
        agrees = adds_up(total, summed, stop - first, _steps(total, hours[longer]), resolution(amounts[parts]))
        agrees |= ~whole & ((summed < total) | (job.kind != "meters"))
    else:
        total, summed = values[longer], summed / covered
        agrees = ~whole | adds_up(
            total, summed, np.ones(len(total)), _steps(total, hours[longer]), resolution(values[parts])
        )
    if not agrees.all() and job.kind != "weather" and name not in job.layout.states:
        at = int(agrees.argmin())
        unit = " kWh" if name.endswith("_kw") else ""
        raise Disagreement(
            f"{name} is {total[at]:g}{unit} for the {hours[longer][at]:g} hours from "
            f"{np.datetime64(int(start_s[longer][at]), 's')}Z, but {summed[at]:g}{unit} by shorter intervals"
        )
    if proven := int((agrees & whole).sum()):
        job.reading.note(f"{name}: totals left out, as the shorter intervals within them add up to them: {proven}")
    if proven < len(total):
        job.reading.warn(f"{name}: longer intervals left out, as they overlap shorter ones: {len(total) - proven}")


def _steps(totals: Array, hours: Array) -> Array:
    """The last decimal place of each total. Days may be rounded otherwise than months."""
    return (
        pd.Series(totals).groupby(np.log2(hours).round()).transform(lambda own: resolution(own.to_numpy())).to_numpy()
    )


def _sums(values: Array, first: Array, stop: Array) -> Array:
    running = np.r_[0, np.cumsum(values)]
    return running[stop] - running[first]


def without_total_rows(
    job: Job, table: Table, stamps: pa.Array, found: list[Series], timing: Timing, group: Array
) -> Timing:
    """Takes the time from rows that have one stamp like any other, but are the sum of their day, month or file.

    One hour can equal the rest of its day by chance, so the row must also stand out by its stamp or by a word.
    """
    totals = np.zeros(len(group), bool)
    edges = set()
    for series in (series for series in found if series.is_energy and series.channel.role):
        given = np.isfinite(series.values) & np.isfinite(timing.utc_s[series.rows])
        rows, values = series.rows[given], np.abs(series.values[given])
        wall_s = timing.wall_s[rows].astype(np.int64)
        suspect = _suspects(table, stamps, rows, values, pack(group[rows], timing.utc_s[rows].astype(np.int64)))
        if not suspect.any() or suspect.all():
            continue
        fits = _fits(group[rows], wall_s, values, suspect)
        totals[rows[suspect][fits["start"] | fits["end"]]] = True
        edges |= {edge for edge, other in (("start", "end"), ("end", "start")) if (fits[edge] & ~fits[other]).any()}
    if not totals.any():
        return timing
    line = table.lines[totals.argmax()]
    job.reading.note(f"rows left out as they are the sum of others: {totals.sum()}, the first being line {line}")
    edge = timing.edge or (edges.pop() if len(edges) == 1 else None)
    return replace(timing, utc_s=np.where(totals, np.nan, timing.utc_s), edge=edge)


def _suspects(table: Table, stamps: pa.Array, rows: Array, values: Array, keys: Array) -> Array:
    """Large values whose row shares its time of day with a repeated stamp, has an odd stamp, or speaks of a total."""
    positive = values[values > 0]
    large = np.flatnonzero(values > (2 * np.median(positive) if len(positive) > _LEAST_PARTS else np.inf))
    suspect = np.zeros(len(rows), bool)
    if not len(large):
        return suspect
    odd = np.zeros(len(large), bool)
    if not pd.Index(keys).is_unique:
        same_stamp = pd.Series(values).groupby(keys)
        repeated = values > same_stamp.transform("min").to_numpy()
        odd |= np.isin(keys[large] % DAY_S, keys[large][repeated[large]] % DAY_S) & (repeated.mean() < 0.25)
    out_of_order = np.r_[False, np.diff(keys) < 0]
    for marked in (
        out_of_order,
        keys % 300 != keys[len(keys) // 2] % 300,
        ~mask(pc.match_substring(stamps, ":"))[rows],
    ):
        odd |= marked[large] & (marked.mean() < 0.25)
    for column in table.columns:
        codes, texts = distinct(column.cells.take(rows[large]))
        if len(texts) <= 50:
            worded = np.array([words.TOTAL_ROW.within(text) for text in texts.to_pylist()])[codes]
            odd |= worded & (len(pc.unique(column.cells)) > 1)
    suspect[large] = odd
    return suspect


def _fits(group: Array, wall_s: Array, values: Array, suspect: Array) -> dict[str, Array]:
    """Which suspects are a period's sum if stamps mark starts, and which if they mark ends."""
    keys = pack(group, wall_s)
    parts = np.flatnonzero(~suspect)[np.argsort(keys[~suspect])]
    steps = resolution(values[suspect]), resolution(values[parts])
    fits = {}
    for edge, shift in (("start", 0), ("end", 1)):
        fits[edge] = np.zeros(suspect.sum(), bool)
        for period in _periods(wall_s[suspect]):
            first, stop = (np.searchsorted(keys[parts], pack(group[suspect], at_s) + shift) for at_s in period)
            enough = _sums(values[parts] > 0, first, stop) >= _LEAST_PARTS
            fits[edge] |= enough & adds_up(values[suspect], _sums(values[parts], first, stop), stop - first, *steps)
    return fits


def _periods(wall_s: Array) -> Iterator[tuple[Array, Array]]:
    """The day, week and month that each stamp lies in or closes, and all of time."""
    for at_s in (wall_s, wall_s - 1):
        day = at_s // DAY_S
        monday = day - (day + 3) % 7
        month = at_s.astype("datetime64[s]").astype("datetime64[M]")
        yield day * DAY_S, (day + 1) * DAY_S
        yield monday * DAY_S, (monday + 7) * DAY_S
        yield month.astype("datetime64[s]").astype(np.int64), (month + 1).astype("datetime64[s]").astype(np.int64)
    yield np.zeros_like(wall_s), np.full_like(wall_s, 2**33)
