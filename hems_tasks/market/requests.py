"""The grid operator's requests, and what they ask of each step.

A table of requests has `time`, `end`, `issued_at` (NaT: always known) and the source's columns, NaN where not asked.
"""

import datetime as dt
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hems_tasks import clock
from hems_tasks.clock import Day
from hems_tasks.errors import HemsError
from hems_tasks.layout import LAYOUTS, Array
from hems_tasks.market.request_settings import GridRequest

_VALUES = LAYOUTS["requests"].values
_TIMES = ("time", "end", "issued_at")
_CAPS = ("max_import_kw", "max_export_kw", "max_ramp_kw_per_h")
_MINUTE_NS = 60 * 10**9


@dataclass(frozen=True)
class Asked:
    """By step. Infinity means that nothing is asked."""

    low_kw: Array
    high_kw: Array
    ramp_kw: Array
    payment_eur: Array

    @classmethod
    def nothing(cls, steps: int) -> "Asked":
        return cls(np.full(steps, -np.inf), np.full(steps, np.inf), np.full(steps, np.inf), np.zeros(steps))

    @property
    def requested(self) -> Array:
        return np.isfinite(self.low_kw) | np.isfinite(self.high_kw) | np.isfinite(self.ramp_kw)


def request_table(requests: Iterable[GridRequest], days: Iterable[Day]) -> pd.DataFrame:
    """A request that gives times of day starts on each of `days`; a dated one is listed once, whatever its date."""
    days = list(days)
    rows = [row for request in requests for span in _spans(request, days) for row in _rows(request, *span, days[0])]
    types = dict.fromkeys(_TIMES, "datetime64[ns, UTC]") | dict.fromkeys(_VALUES, float)
    return pd.DataFrame({name: pd.Series([row[name] for row in rows], dtype=kind) for name, kind in types.items()})


def asked(table: pd.DataFrame | None, day: Day) -> Asked:
    """All caps hold together, in every step that they touch, and win over a required power."""
    if table is None:
        return Asked.nothing(len(day))
    held = _by_minute(table, day)
    floor_kw, ceiling_kw = -held["max_export_kw"].min(axis=1), held["max_import_kw"].min(axis=1)
    required = (~np.isnan(held["power_kw"])).sum(axis=1)
    power_kw, slack_kw = (np.nansum(held[name], axis=1) / required.clip(min=1) for name in ("power_kw", "tolerance_kw"))
    slack_kw[required == 0] = np.inf
    return Asked(
        low_kw=np.clip(power_kw - slack_kw, floor_kw, ceiling_kw),
        high_kw=np.clip(power_kw + slack_kw, floor_kw, ceiling_kw),
        ramp_kw=held["max_ramp_kw_per_h"].min(axis=1) * day.step_hours,
        payment_eur=held["payment_eur"].sum(axis=1),
    )


def _by_minute(table: pd.DataFrame, day: Day) -> dict[str, Array]:
    """[step, minute]. Requests are laid down in the order of issue, and none reaches back before its own."""
    minute = day.times.asi8[:, None] + np.arange(day.step_minutes) * _MINUTE_NS
    blank = dict.fromkeys(_CAPS, np.inf) | {"power_kw": np.nan, "tolerance_kw": np.nan}
    held = {name: np.full(minute.shape, value) for name, value in blank.items()}
    # By request, so that one which comes from both the config and the source is paid once.
    paid = defaultdict[bytes, Array](lambda: np.zeros(minute.shape))
    rows = {name: table[name].to_numpy("datetime64[ns]").view(np.int64) for name in _TIMES}  # NaT becomes the least
    rows |= {name: table[name].to_numpy(float) for name in _VALUES}
    # Within one issue a cancellation comes first, so that it takes only what was issued before.
    order = np.lexsort((rows["time"], ~(rows["cancel"] > 0), rows["issued_at"]))
    for i in order[((rows["time"] <= minute[-1, -1]) & (rows["end"] > minute[0, 0]))[order]]:
        row = {name: column[i] for name, column in rows.items()}
        during = (minute >= max(row["time"], row["issued_at"])) & (minute < row["end"])
        if row["cancel"] > 0:
            for name, value in blank.items():
                held[name][during] = value
            for payment_eur in paid.values():
                payment_eur[during] = 0
        for name in _CAPS:
            held[name][during] = np.fmin(held[name][during], row[name])
        if not np.isnan(row["power_kw"]):
            held["power_kw"][during], held["tolerance_kw"][during] = row["power_kw"], row["tolerance_kw"]
        if row["payment_eur"] > 0:
            identity = np.nan_to_num([row[name] for name in ("time", "end", *_CAPS, "power_kw")], nan=np.inf).tobytes()
            paid[identity][during] = row["payment_eur"] * _MINUTE_NS / (row["end"] - row["time"])
    return held | {"payment_eur": sum(paid.values(), np.zeros(minute.shape))}


def _spans(request: GridRequest, days: list[Day]) -> Iterator[tuple[pd.Timestamp, pd.Timestamp]]:
    start, end = request.start, request.end
    if isinstance(start, dt.time) and isinstance(end, dt.time):
        yield from ((day.at(start), day.shifted(int(end <= start)).at(end)) for day in days)
    elif isinstance(start, dt.datetime) and isinstance(end, dt.datetime):
        yield _utc(start, days[0].timezone), _utc(end, days[0].timezone)


def _rows(request: GridRequest, start: pd.Timestamp, end: pd.Timestamp, day: Day) -> Iterator[dict[str, object]]:
    """One for each value of a trajectory."""
    powers_kw = request.power_kw or (None,)
    minutes = (end - start) // pd.Timedelta(minutes=1)
    if minutes <= 0:  # the clocks skipped all of it
        return
    if minutes < len(powers_kw):
        raise HemsError(
            f"the request from {request.start} has {len(powers_kw)} values of power_kw for {minutes} minutes; "
            "give at most one a minute"
        )
    edges = start + pd.to_timedelta(np.linspace(0, minutes, len(powers_kw) + 1).round(), unit="min")
    for begins, ends, power_kw in zip(edges, edges[1:], powers_kw, strict=False):
        yield {name: getattr(request, name) for name in _VALUES} | {
            "time": begins,
            "end": ends,
            "issued_at": request.issued_at and _issued(request.issued_at, day.timezone),
            "power_kw": power_kw,
            "payment_eur": request.payment_eur * ((ends - begins) / (end - start)),
        }


def _utc(time: dt.datetime, timezone: str) -> pd.Timestamp:
    if time.tzinfo is None:
        return clock.local_time(time.date(), time.time(), timezone)
    return pd.Timestamp(time).tz_convert("UTC").as_unit("ns")


def _issued(time: dt.datetime, timezone: str) -> pd.Timestamp:
    """Of a local time that comes twice, the second, so that no decision can know of the request too early."""
    if time.tzinfo is None:
        time = pd.Timestamp(time).tz_localize(timezone, ambiguous=False, nonexistent="shift_forward")
    return _utc(time, timezone)
