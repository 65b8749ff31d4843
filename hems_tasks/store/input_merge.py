"""What new rows add to a partition: nothing for a repeat, a row for a new reading or a correction."""

from dataclasses import dataclass, replace

import numpy as np

from hems_tasks.layout import Array
from hems_tasks.store.input_rows import Rows, concat


@dataclass(frozen=True)
class Counts:
    """What became of the rows of an ingest."""

    added: int = 0
    corrected: int = 0
    unchanged: int = 0
    duplicates: int = 0
    """Rows that gave a value which the same ingest had already given. The last one counts."""

    def __add__(self, other: "Counts") -> "Counts":
        return Counts(**{name: count + getattr(other, name) for name, count in vars(self).items()})


def merge(stored: Rows | None, incoming: Rows, revision: int) -> tuple[Rows | None, Counts]:
    """The partition with the incoming rows at that revision, or None if they change nothing.

    A new row carries over the values that it does not give, so load and PV may come from different files.
    """
    incoming, _, duplicates = _overlay(incoming)
    if stored is None:
        return incoming.stamped(revision), Counts(added=len(incoming), duplicates=duplicates)
    current = stored.as_of(revision)
    held = len(current)
    merged, landed, _ = _overlay(_without_replaced_detail(concat([current, incoming]), held))
    changed, corrected = np.ones(len(merged), bool), np.zeros(len(merged), bool)
    changed[landed[:held]] = False
    for name, column in merged.values.items():
        before, after = current.column(name), column[landed[:held]]
        differs = (before != after) & ~(np.isnan(before) & np.isnan(after))
        changed[landed[:held][differs]] = True
        corrected[landed[:held][differs & ~np.isnan(before)]] = True
    unchanged = int((~changed[landed[held:]]).sum())
    counts = Counts(int((changed & ~corrected).sum()), int(corrected.sum()), unchanged, duplicates)
    if not changed.any():
        return None, counts
    rows = concat([stored, merged.take(changed).stamped(revision)])
    return rows.take(rows.order()), counts


def _overlay(rows: Rows) -> tuple[Rows, Array, int]:
    """One sorted row per key with each column's last value, where each row went, and how many were overwritten."""
    order = rows.order()
    rows = rows.take(order)
    last = rows.ends_of_keys()
    key = np.cumsum(last) - last
    landed = np.empty_like(key)
    landed[order] = key
    if last.all():
        return rows, landed, 0
    values, overwritten = {}, np.zeros(len(rows), bool)
    for name, column in rows.values.items():
        given = np.flatnonzero(~np.isnan(column))
        final = np.diff(key[given], append=-1) != 0
        values[name] = np.full(key[-1] + 1, np.nan)
        values[name][key[given[final]]] = column[given[final]]
        overwritten[given[~final]] = True
    return replace(rows.take(last), values=values), landed, int(overwritten.sum())


def _without_replaced_detail(rows: Rows, held: int) -> Rows:
    """Blanks the values of the first `held` rows that lie inside a longer incoming row.

    Readers prefer the shorter of two rows, so an hourly correction of quarter-hours has to withdraw them.
    """
    if rows.length[held:].max() <= rows.length[:held].min():
        return rows
    position, values = rows.position(rows.time.min()), {}
    for name, column in rows.values.items():
        values[name] = column.copy()
        new = held + np.flatnonzero(~np.isnan(column[held:]))
        if len(new):
            cover = new[np.maximum(np.searchsorted(position[new], position[:held], side="right") - 1, 0)]
            offset = position[:held] - position[cover]
            spare = rows.length[cover] - rows.length[:held]
            values[name][:held][(spare > 0) & (offset >= 0) & (offset <= spare)] = np.nan
    return replace(rows, values=values)
