"""Traces and axes in Plotly's JSON. Plain dicts spare a page the import and the checks of its Python objects."""

import html
import math
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from hems_tasks.clock import Day
from hems_tasks.report import words
from hems_tasks.report.blocks import Spec
from hems_tasks.report.palette import faint

_TICK_HOURS = 3


def label(text: object) -> str:
    """Plotly reads tags and links in any label."""
    return html.escape(str(text), quote=False)


def axis(title: str, **more: Any) -> Spec:
    """The title names the unit."""
    return {"title": {"text": label(title)}, **more}


def line(name: str, x: Any, y: Any, colour: str, dash: str = "solid", width: float = 2, **more: Any) -> Spec:
    style = {"color": colour, "dash": dash, "width": width}
    return _trace("scatter", name, x, y, {"mode": "lines", "line": style} | more)


def dots(name: str, x: Any, y: Any, colour: str, size: float = 9, symbol: str = "circle", **more: Any) -> Spec:
    marker = {"color": colour, "size": size, "symbol": symbol}
    return _trace("scatter", name, x, y, {"mode": "markers", "marker": marker} | more)


def bars(name: str, x: Any, y: Any, colour: str | list[str], **more: Any) -> Spec:
    """Several traces stack, above and below zero."""
    return _trace("bar", name, x, y, {"marker": {"color": colour, "line": {"width": 0}}} | more)


def band(name: str, x: Any, low: Any, high: Any, colour: str, opacity: float = 0.2) -> list[Spec]:
    fill: Spec = {"fill": "tonexty", "fillcolor": faint(colour, opacity), "customdata": _plain(low)}
    return [
        line(name, x, low, colour, width=0, showlegend=False, hoverinfo="skip", legendgroup=label(name)),
        line(name, x, high, colour, width=0, legendgroup=label(name), **fill)
        | {"hovertemplate": "%{fullData.name}: %{customdata:,.2f} to %{y:,.2f}<extra></extra>"},
    ]


def _trace(kind: str, name: str, x: Any, y: Any, more: Spec) -> Spec:
    return {"type": kind, "name": label(name), "x": _plain(x), "y": _plain(y)} | more


def _plain(values: Any) -> list[Any]:
    """JSON has no NaN; a gap is null."""
    series = pd.Series(values)
    if series.dtype.kind not in "biuf":
        return [None if pd.isna(value) else label(value) for value in series]
    numbers = series.to_numpy(float, na_value=np.nan).round(4)
    return [number if math.isfinite(number) else None for number in numbers.tolist()]


class DayAxis:
    """Minutes since midnight, labelled in local time, so that a repeated or skipped hour takes the room it really did.

    The traces take a series indexed by the steps' start.
    """

    def __init__(self, day: Day) -> None:
        self.day = day
        self._edges = day.times.append(pd.DatetimeIndex([day.end]))
        self._minutes = np.arange(len(day) + 1) * day.step_minutes

    @cached_property
    def labels(self) -> list[str]:
        """Of each step's start, and of the day's end."""
        return [*(words.time_of_day(time, self.day.timezone) for time in self.day.times), "24:00"]

    @property
    def step_labels(self) -> list[str]:
        return [f"{start} to {end}" for start, end in pairwise(self.labels)]

    @cached_property
    def spec(self) -> Spec:
        local = self._edges.tz_convert(self.day.timezone)
        return axis(
            f"Time in {self.day.timezone}",
            range=[0, int(self._minutes[-1])],
            tickvals=self._minutes[(local.hour % _TICK_HOURS == 0) & (local.minute == 0)].tolist(),
            tickformat="d",
            hoverformat="d",
            labelalias=dict(zip(map(str, self._minutes), self.labels, strict=True)),
            zeroline=False,
        )

    def steps(self, name: str, values: pd.Series, colour: str, **more: Any) -> list[Spec]:
        """Each value held through its step. Nothing, if none is known."""
        if values.isna().all():
            return []
        return [_stepped(line(name, self._minutes, self._held(values), colour, **more))]

    def ends(self, name: str, values: pd.Series, colour: str, **more: Any) -> list[Spec]:
        """For a state at each step's end."""
        if values.isna().all():
            return []
        return [line(name, self._minutes[1:], values.reindex(self.day.times), colour, **more)]

    def bars(self, name: str, values: pd.Series, colour: str, **more: Any) -> list[Spec]:
        if values.isna().all():
            return []
        shape = {"offset": 0.05 * self.day.step_minutes, "width": 0.9 * self.day.step_minutes}
        return [bars(name, self._minutes[:-1], values.reindex(self.day.times), colour, **shape, **more)]

    def band(self, name: str, low: pd.Series, high: pd.Series, colour: str, opacity: float = 0.2) -> list[Spec]:
        return list(map(_stepped, band(name, self._minutes, self._held(low), self._held(high), colour, opacity)))

    def now(self, time: pd.Timestamp) -> Spec:
        """Layout that marks the present, if it falls in the day."""
        if not self.day.start <= time < self.day.end:
            return {}
        x = (time - self.day.start).total_seconds() / 60
        rule = {"type": "line", "x0": x, "x1": x, "yref": "paper", "y0": 0, "y1": 1}
        text = {"text": "now", "textposition": "end", "textangle": 0, "xanchor": "left", "yanchor": "top"}
        return {"shapes": [rule | {"line": {"color": "ink", "width": 1, "dash": "dot"}, "label": text}]}

    def _held(self, values: pd.Series) -> pd.Series:
        """A line ends at its last point, so the last step before a gap needs one more."""
        return values.astype(float).reindex(self._edges).ffill(limit=1)


def _stepped(trace: Spec) -> Spec:
    return trace | {"line": trace["line"] | {"shape": "hv"}}
