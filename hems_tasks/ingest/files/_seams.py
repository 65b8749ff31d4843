"""The interval between a counter's last reading in one file and its first in the next, which neither file holds."""

from collections.abc import Iterable
from typing import NamedTuple

import pandas as pd

from hems_tasks.layout import Layout


class Span(NamedTuple):
    """A counter from its first reading to its last."""

    member: str
    column: str
    registers: str
    """What the total was read from. Totals of other registers do not compare."""
    first_s: int
    first_kwh: float
    last_s: int
    last_kwh: float
    step_s: int


class _Seam(NamedTuple):
    member: str
    column: str
    start_s: int
    length_s: int
    kwh: float


def close_seams(layout: Layout, new: list[Span], known: Iterable[Span] = ()) -> tuple[list[pd.DataFrame], list[Span]]:
    """The readings between the new spans and their neighbours, and all spans, joined where they now meet."""
    # Among themselves first: files that are read again lie within what is known, and their seams may have changed.
    among, fresh = _join(new, [])
    beside, spans = _join(fresh, known)
    return [_table(layout, among + beside)] if among or beside else [], spans


def _join(new: list[Span], known: Iterable[Span]) -> tuple[list[_Seam], list[Span]]:
    """Of two readings at one time, the new one counts. A hole of more than a step stays, as its file may yet come."""
    seams: list[_Seam] = []
    joined: list[Span] = []
    fresh = set(new)
    for span in sorted([*new, *known], key=lambda span: (span[:3], span.first_s)):
        if not joined or joined[-1][:3] != span[:3]:
            joined.append(span)
            continue
        before = joined[-1]
        hole_s, kwh = span.first_s - before.last_s, round(span.first_kwh - before.last_kwh, 9)
        if hole_s > 0 and (kwh < 0 or hole_s >= 1.5 * max(before.step_s, span.step_s)):
            joined.append(span)
            continue
        if hole_s > 0:
            seams.append(_Seam(span.member, span.column, before.last_s, hole_s, kwh))
        if (span.last_s, span in fresh) > (before.last_s, False):
            joined[-1] = before._replace(last_s=span.last_s, last_kwh=span.last_kwh, step_s=span.step_s)
    return seams, joined


def _table(layout: Layout, seams: list[_Seam]) -> pd.DataFrame:
    found = pd.DataFrame(seams)
    rows = {
        "time": pd.to_datetime(found["start_s"], unit="s", utc=True).dt.as_unit("ns"),
        "minutes": found["length_s"] // 60,
        layout.member: found["member"].astype("category"),
        "column": found["column"],
        "kw": found["kwh"] * 3600 / found["length_s"],
    }
    table = pd.DataFrame(rows).pivot_table("kw", list(rows)[:3], "column", aggfunc="last")
    return table.rename_axis(columns=None).reset_index()
