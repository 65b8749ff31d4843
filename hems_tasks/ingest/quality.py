"""Finds what is wrong with homes' readings, and puts estimates in its place.

The tests are lenient on purpose: a false alarm replaces a true reading, and readings are what gets settled.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hems_tasks.ingest.estimate import fill, in_blocks
from hems_tasks.layout import Array, Panel

GONE_AFTER = pd.Timedelta(days=7)
"""A meter that has been silent for this long while the others report is taken to have left."""
_JOINS_AFTER = pd.Timedelta(days=1)
_IDLE_KW = 0.05
_SPIKE_KW = 35.0
_SPIKE_RATIO = 20.0
_STUCK_AFTER = pd.Timedelta(hours=12)
_STUCK_AT_ZERO_AFTER = pd.Timedelta(hours=24)
_PRIOR_HOMES = {"load_kw": 3.0, "pv_kw": 0.05, "hot_water_kw": 30.0}
"""Neighbours say much about a home's PV, a little about its load, and next to nothing about its showers."""

KINDS = {
    "gap": "readings are missing",
    "late": "the latest readings have not arrived",
    "spike": "readings are implausibly large",
    "stuck": "the meter repeats one value",
    "joined": "started reporting; the time before is estimated",
    "left": "stopped reporting and is left out",
}


@dataclass(frozen=True)
class _Runs:
    """Stretches of steps, each from `start` up to `stop` in one row."""

    row: Array
    start: Array
    stop: Array

    @classmethod
    def of(cls, mask: Array, rows: Array) -> "_Runs":
        row, edge = np.nonzero(np.diff(mask, axis=1, prepend=False, append=False))
        return cls(rows[row[::2]], edge[::2], edge[1::2])

    def where(self, keep: Array) -> "_Runs":
        return _Runs(self.row[keep], self.start[keep], self.stop[keep])

    def blank(self, values: Array) -> None:
        lengths = self.stop - self.start
        steps = np.arange(lengths.sum()) + np.repeat(self.stop - np.cumsum(lengths), lengths)
        values[np.repeat(self.row, lengths), steps] = np.nan


def clean(panel: Panel, known_at: pd.Timestamp, timezone: str) -> tuple[Panel, pd.DataFrame]:
    """The panel without leavers and with estimates for bad or missing readings, and what was found.

    Estimates run from the fleet's first reading up to `known_at`. A home without any hot-water reading keeps NaN there.
    A finding is one stretch of one home: `home_id`, `kind` (see KINDS), `column`, `start`, `end` and `steps`.
    """
    return _clean(panel, known_at, timezone, in_place=False)


def _clean(panel: Panel, known_at: pd.Timestamp, timezone: str, in_place: bool) -> tuple[Panel, pd.DataFrame]:
    """In place, the panel's arrays are overwritten. A large fleet's history has no room for a copy."""
    times = panel.times
    step = times[1] - times[0] if len(times) > 1 else pd.Timedelta(times.freq or "1h")
    stop = int(times.searchsorted(known_at - step, side="right"))
    first, last = _presence(panel, stop)
    heard = last > 0
    if not heard.any():
        return panel, _table([], panel.members, times, step)
    begin = int(first[heard].min())
    # Measured against the middle home, so that a fleet whose readings all come late loses nobody.
    stays = heard & (last + GONE_AFTER // step >= np.quantile(last[heard], 0.5, method="higher"))
    left = np.flatnonzero(heard & ~stays)
    found = [("left", "", _Runs(left, last[left], np.full(len(left), stop)))]
    kept = np.flatnonzero(stays)
    joined = np.flatnonzero(stays & (first > begin + _JOINS_AFTER // step))
    found.append(("joined", "", _Runs(joined, np.full(len(joined), begin), first[joined])))
    local = times[begin:stop].tz_convert(timezone)
    slots = (local.hour * 60 + local.minute).to_numpy() // (step // pd.Timedelta(minutes=1))
    columns = {name: _moved_up(column, kept) if in_place else column[kept] for name, column in panel.columns.items()}
    for name, column in columns.items():
        for kind, runs in _repair(column[:, begin:stop], name, slots, step):
            placed = _Runs(kept[runs.row], runs.start + begin, runs.stop + begin)
            told = np.isin(placed.row, joined) & (placed.stop <= first[placed.row])
            found.append((kind, name, placed.where(~told)))
    return Panel(times, panel.members[kept], columns), _table(found, panel.members, times, step)


def summarise(findings: pd.DataFrame) -> list[str]:
    """One line for each kind of finding."""
    lines = []
    for kind, meaning in KINDS.items():
        homes = findings.loc[findings["kind"] == kind, "home_id"].unique()
        if len(homes):
            lines.append(f"{kind}: {some_of(homes)} ({meaning})")
    return lines


def some_of(names: Array | pd.Index) -> str:
    return ", ".join(names[:3]) + (f" and {len(names) - 3} more" if len(names) > 3 else "")


def _moved_up(column: Array, rows: Array) -> Array:
    """Those rising rows, moved to the top of the same array."""
    if len(rows) < len(column):
        for places in in_blocks(np.arange(len(rows)), column.shape[1]):
            column[places] = column[rows[places]]
    return column[: len(rows)]


def _presence(panel: Panel, stop: int) -> tuple[Array, Array]:
    """Each home's first step with a reading, and the step after its last; 0 if it has none."""
    known = np.zeros((len(panel.members), stop), bool)
    for column in panel.columns.values():
        known |= ~np.isnan(column[:, :stop])
    if not stop:
        return np.zeros(len(known), int), np.zeros(len(known), int)
    return known.argmax(axis=1), np.where(known.any(axis=1), stop - known[:, ::-1].argmax(axis=1), 0)


def _repair(values: Array, name: str, slots: Array, step: pd.Timedelta) -> list[tuple[str, _Runs]]:
    """Checks one column and fills it in place."""
    found, bad = [], np.zeros(len(values), bool)
    for rows in in_blocks(np.arange(len(values)), len(slots)):
        block = values[rows[0] : rows[-1] + 1]
        missing = np.isnan(block)
        gapped = missing.any(axis=1)
        if name == "hot_water_kw":
            gapped &= ~missing.all(axis=1)
        gaps = _Runs.of(missing[gapped], rows[gapped])
        late = gaps.stop == len(slots)
        found += [("gap", gaps.where(~late)), ("late", gaps.where(late))]
        found += [("spike", _spikes(block, rows)), ("stuck", _stuck(block, rows, name, step))]
    for kind, runs in found:
        bad[runs.row] = True
        if kind in ("spike", "stuck"):
            runs.blank(values)
    if bad.any():
        fill(values, slots, np.flatnonzero(bad), _PRIOR_HOMES.get(name, 3.0))
    return found


def _spikes(values: Array, rows: Array) -> _Runs:
    """Readings beyond what a house connection carries, and far beyond this home's usual."""
    peak = np.fmax(np.fmax.reduce(values, axis=1), -np.fmin.reduce(values, axis=1))
    suspects = np.flatnonzero(peak > _SPIKE_KW)
    size = np.abs(values[suspects])
    limit = np.full(len(suspects), _SPIKE_KW)
    if len(suspects):
        usual = np.nanquantile(np.where(size > _IDLE_KW, size, np.nan), 0.5, axis=1, method="lower")
        # In a meter that is otherwise idle, the spikes themselves would pass for its usual.
        active = (size > _IDLE_KW).sum(axis=1) > 0.02 * (~np.isnan(size)).sum(axis=1)
        limit = np.maximum(limit, _SPIKE_RATIO * usual * active)
    return _Runs.of(size > limit[:, None], rows[suspects])


def _stuck(values: Array, rows: Array, name: str, step: pd.Timedelta) -> _Runs:
    """Long repeats of one value in a meter that otherwise moves. Only load is never idle for a whole day."""
    least = _STUCK_AFTER // step
    sample = values[:, :: least // 3]
    repeats = (sample[:, 2:] == sample[:, 1:-1]) & (sample[:, 2:] == sample[:, :-2])
    if name != "load_kw":
        repeats &= np.abs(sample[:, 2:]) > _IDLE_KW
    suspects = np.flatnonzero(repeats.any(axis=1))
    values = values[suspects]
    change = np.diff(values, axis=1)
    runs = _Runs.of(change == 0, np.arange(len(suspects)))
    runs = _Runs(runs.row, runs.start, runs.stop + 1)
    length, level = runs.stop - runs.start, np.abs(values[runs.row, runs.start])
    if name == "load_kw":
        stuck = length >= np.where(level == 0, _STUCK_AT_ZERO_AFTER // step, least)
    else:
        stuck = (length >= least) & (level > _IDLE_KW)
    # Daily totals and flat profiles repeat by nature; a working meter changes at least every few hours.
    stuck_steps = np.bincount(runs.row[stuck], length[stuck], len(suspects))
    other_hours = ((~np.isnan(values)).sum(axis=1) - stuck_steps) * (step / pd.Timedelta(hours=1))
    moves = (other_hours >= 12) & ((np.abs(change) > 0).sum(axis=1) >= other_hours / 5)
    runs = runs.where(stuck & moves[runs.row])
    return _Runs(rows[suspects][runs.row], runs.start, runs.stop)


def _table(
    found: list[tuple[str, str, _Runs]], members: pd.Index, times: pd.DatetimeIndex, step: pd.Timedelta
) -> pd.DataFrame:
    sizes = [len(runs.row) for _, _, runs in found]
    row, start, stop = (
        np.concatenate([np.zeros(0, int), *(getattr(runs, part) for _, _, runs in found)])
        for part in ("row", "start", "stop")
    )
    order = np.lexsort((start, row))
    which = np.repeat(np.arange(len(found)), np.array(sizes, int))[order]
    return pd.DataFrame(
        {
            "home_id": members[row[order]].astype("str"),
            "kind": pd.Index([kind for kind, _, _ in found], dtype="str")[which],
            "column": pd.Index([column for _, column, _ in found], dtype="str")[which],
            "start": times[start[order]],
            "end": times[stop[order] - 1] + step,
            "steps": (stop - start)[order],
        }
    )
