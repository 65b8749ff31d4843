"""From intervals and roles to a table in the layout."""

import numpy as np
import pandas as pd

from hems_tasks.ingest.files import limits
from hems_tasks.ingest.files._roles import layout_roles
from hems_tasks.ingest.files._seams import Span
from hems_tasks.ingest.files.members import Members
from hems_tasks.ingest.files.reading import Job
from hems_tasks.layout import Array

_GRID_S = 300
"""The finest step that a community can have."""


def layout_columns(job: Job, frame: pd.DataFrame, said: dict[str, str], plain: bool) -> pd.DataFrame:
    """Gives each role its column of the layout, and notes what each was read from."""
    roles = layout_roles(job, frame, set(said), plain)
    result = frame[["row", "start_s", "length_s"]].copy()
    for name in (name for name in job.layout.values if name in roles):
        values, how = frame[roles[name]], ""
        if roles[name] == "net":
            values = (values if name == "import_kw" else -values).clip(lower=0) + 0.0
            how = ", where positive" if name == "import_kw" else ", where negative"
        elif name in ("export_kw", "pv_kw") and not plain and values.max() <= 0 and values.min() < -0.05:
            values, how = values.abs(), ", with its sign reversed"
        elif name in ("import_kw", "load_kw") and values.max() <= 0 and values.min() < -0.05:
            doubt = f"{name} is never above 0, but its sign is taken to be right"
            job.reading.doubt(doubt, [{"scale": {name: -1}}])
        result[name] = values
        job.reading.note(f"{name} is {said[roles[name]]}{how}")
    for role in sorted(said.keys() - set(roles.values())):
        job.reading.note(f"left out {said[role]}, as the other columns give the whole")
    return result.dropna(how="all", subset=result.columns[3:])


def counter_spans(job: Job, frame: pd.DataFrame, said: dict[str, str], plain: bool, who: Members) -> list[Span]:
    """Each member's counters, from the intervals of `intervals`. Those between whole minutes have no seam to close."""
    if not job.reading.counter_minutes or not job.layout.member or (frame[["start_s", "length_s"]] % 60).any(axis=None):
        return []
    spans = []
    for name, role in layout_roles(job, frame, set(said), plain).items():
        if f"{role} from" not in frame or role == "net":
            continue
        rows = frame.dropna(subset=[role, f"{role} from", f"{role} to"])
        by_member = rows.assign(end_s=rows["start_s"] + rows["length_s"]).groupby(who.codes[rows["row"]])
        ends = by_member[["start_s", f"{role} from"]].first().join(by_member[["end_s", f"{role} to"]].last())
        step_s = 60 * job.reading.counter_minutes
        spans += [
            Span(who.names[code], name, said[role], int(first_s), first_kwh, int(last_s), last_kwh, step_s)
            for code, first_s, first_kwh, last_s, last_kwh in ends.itertuples()
        ]
    return spans


def on_whole_minutes(job: Job, frame: pd.DataFrame, group: Array) -> pd.DataFrame:
    """Readings that come every few seconds, or whenever something changes, are averaged over five minutes."""
    start, end = frame["start_s"].to_numpy(), (frame["start_s"] + frame["length_s"]).to_numpy()
    if not (start % 60).any() and not (end % 60).any():
        return frame
    job.reading.note("readings do not fall on whole minutes, and are averaged over five")
    counts = (end - 1) // _GRID_S - start // _GRID_S + 1
    limits.check_count("intervals", int(counts.sum()) - len(counts), limits.INTERVALS)
    at = np.repeat(np.arange(len(frame)), counts)
    cell = (start[at] // _GRID_S + np.arange(len(at)) - np.repeat(np.cumsum(counts) - counts, counts)) * _GRID_S
    seconds = np.minimum(end[at], cell + _GRID_S) - np.maximum(start[at], cell)
    pieces, keys = frame.iloc[at].reset_index(drop=True), [group[at], cell]
    result = pieces.groupby(keys).last()
    for name in frame.columns[3:].difference(job.layout.states):
        weights = pd.Series(seconds).where(pieces[name].notna())
        result[name] = (pieces[name] * weights).groupby(keys).sum(min_count=1) / weights.groupby(keys).sum()
    covered = pd.Series(seconds).groupby(keys).sum() >= _GRID_S / 2
    return result.assign(start_s=result.index.get_level_values(1), length_s=_GRID_S)[covered]
