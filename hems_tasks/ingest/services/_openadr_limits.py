"""Works out from OpenADR events which capacity limits hold in each minute.

A limit counts as issued when its event last changed. An event that is deleted or gets zero duration loses its limits,
and requests from files or the config stay. While an event is unreadable, such as a limit in amperes, no limit is
lifted.
"""

import datetime as dt
import math
import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hems_tasks.layout import Array

COLUMNS = {"IMPORT_CAPACITY_LIMIT": "max_import_kw", "EXPORT_CAPACITY_LIMIT": "max_export_kw"}
_KW_IN = {"KW": 1.0, "W": 0.001, "MW": 1000.0}
_DURATION = re.compile(
    r"P(?=\d|T\d)(?:(\d+)Y)?(?:(\d+)M)?(?:(\d+)W)?(?:(\d+)D)?(?:T(?:(\d+)H)?(?:(\d+)M)?(?:(\d+(?:\.\d+)?)S)?)?"
)
_SECONDS_IN = (365.25 * 86_400, 30.4375 * 86_400, 7 * 86_400, 86_400, 3600, 60, 1)
_Event = Mapping[str, Any]
_Span = tuple[float, float, str, float]
"""From, until, the column, and the limit in kW. Times are seconds since 1970."""


@dataclass(frozen=True)
class Limits:
    by_minute_kw: dict[str, Array]
    """By column of a request, with infinity where there is no limit."""
    changed_s: float
    """When the newest of the events behind them was made or changed."""
    unread: list[str]
    """Why events were left out."""


def limits_of(events: Sequence[_Event], targets: Collection[str], start_s: float, minutes: int) -> Limits:
    """Within a program, the event of the highest priority counts. Otherwise the tightest limit does."""
    layers = defaultdict[tuple[str, float, str], Array](lambda: np.full(minutes, np.inf))
    changed_s, unread, end_s = -math.inf, [], start_s + 60 * minutes
    for event in events:
        try:
            spans = [span for span in _spans(event, start_s, end_s) if span[1] > max(span[0], start_s)]
            if not spans or not _is_ours(event, targets):
                continue
            priority = math.inf if event.get("priority") is None else float(event["priority"])
            stamp = event.get("modificationDateTime") or event.get("createdDateTime")
            changed_s = max(changed_s, _seconds(stamp) if stamp else math.inf)
        except (ValueError, KeyError, TypeError, AttributeError, OverflowError) as error:
            why = str(error) if type(error) is ValueError else "it does not have the structure of an OpenADR event"
            unread.append(f"the event {str(event.get('id'))[:60]!r} is left out: {why[:200]}")
            continue
        for from_s, until_s, column, kw in spans:
            during = slice(max(int((from_s - start_s) // 60), 0), math.ceil((min(until_s, end_s) - start_s) / 60))
            layer = layers[str(event.get("programID")), priority, column]
            layer[during] = np.minimum(layer[during], kw)
    by_program = defaultdict[tuple[str, str], Array](lambda: np.full(minutes, np.inf))
    for (program, _, column), layer in sorted(layers.items(), reverse=True):
        np.copyto(by_program[program, column], layer, where=np.isfinite(layer))
    found = {column: np.full(minutes, np.inf) for column in COLUMNS.values()}
    for (_, column), layer in by_program.items():
        found[column] = np.minimum(found[column], layer)
    return Limits(found, changed_s, unread)


def _is_ours(event: _Event, ours: Collection[str]) -> bool:
    """Targets are objects with values in 3.0, and plain strings in 3.1."""
    given = event.get("targets") or ()
    targets = {str(value) for target in given for value in ([target] if isinstance(target, str) else target["values"])}
    if targets and not ours:
        raise ValueError(f"it targets {min(targets)!r}; list the community's own targets under `targets`")
    return not targets or not targets.isdisjoint(ours)


def _spans(event: _Event, start_s: float, end_s: float) -> Iterator[_Span]:
    """An event's own duration, new in 3.1, cuts its intervals short or repeats them."""
    spans, first_s, last_s = _once(event)
    if not spans or event.get("duration") is None:
        yield from spans
        return
    until_s, period_s = first_s + _duration_s(event["duration"]), last_s - first_s
    if period_s < 60:
        return
    for turn in range(
        max(int((start_s - first_s) // period_s), 0), math.ceil((min(until_s, end_s) - first_s) / period_s)
    ):
        for from_s, to_s, column, kw in spans:
            yield from_s + turn * period_s, min(to_s + turn * period_s, until_s), column, kw


def _once(event: _Event) -> tuple[list[_Span], float, float]:
    """The limits of one run through the intervals, and that run's start and end.

    An interval without a start follows the one before. Several values share an interval in equal parts.
    """
    intervals = event.get("intervals") or ()
    if not any(payload["type"] in COLUMNS for interval in intervals for payload in interval["payloads"]):
        return [], 0.0, 0.0
    usual, spans, edges = event.get("intervalPeriod") or {}, list[_Span](), list[float]()
    for interval in intervals:
        period = interval.get("intervalPeriod") or {}
        from_s = _start_s(event, period.get("start"), edges[-1] if edges else None)
        length_s = _duration_s(period.get("duration") or usual.get("duration") or "")
        edges += [from_s, from_s + length_s]
        for payload in interval["payloads"]:
            if payload["type"] in COLUMNS:
                values_kw = _values_kw(event, payload)
                parts_s = np.linspace(from_s, from_s + length_s, len(values_kw) + 1).tolist()
                spans += [(parts_s[i], parts_s[i + 1], COLUMNS[payload["type"]], kw) for i, kw in enumerate(values_kw)]
    return spans, min(edges), max(edges)


def _start_s(event: _Event, own: str | None, after_s: float | None) -> float:
    """The year 1 means at once: after the interval before, or else when the event was made."""
    if after_s is not None and (own is None or own.startswith("0001")):
        return after_s
    start = own or (event.get("intervalPeriod") or {}).get("start")
    if start is None:
        raise ValueError("it has no start")
    return _seconds(event["createdDateTime"] if start.startswith("0001") else start)


def _values_kw(event: _Event, payload: Mapping[str, Any]) -> list[float]:
    described = (
        one.get("units") for one in event.get("payloadDescriptors") or () if one["payloadType"] == payload["type"]
    )
    unit = str(next(described, None) or "KW").upper()
    if unit not in _KW_IN:
        raise ValueError(f"its limit is in {unit}, and not in KW")
    values = payload["values"]
    if not values or not all(type(value) in (int, float) and 0 <= value < math.inf for value in values):
        raise ValueError("its limit is negative or not a number")
    return [value * _KW_IN[unit] for value in values]


def _seconds(text: str) -> float:
    stamp = dt.datetime.fromisoformat(text)
    return (stamp if stamp.tzinfo else stamp.replace(tzinfo=dt.UTC)).timestamp()


def _duration_s(text: str) -> float:
    """Months and years count at their mean length, which leaves P9999Y as good as for ever."""
    if not (found := _DURATION.fullmatch(text)):
        raise ValueError(f"{text!r} is not a duration" if text else "it has no duration")
    return sum(float(count or 0) * seconds for count, seconds in zip(found.groups(), _SECONDS_IN, strict=True))
