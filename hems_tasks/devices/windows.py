"""Reads times of day in a device table: `22:00-06:00; 12:00-14:00`, or with prices, `17:00-21:00=6`."""

import re
from collections.abc import Callable, Iterator

import numpy as np

from hems_tasks.clock import Day
from hems_tasks.layout import Array

DAY_MINUTES = 24 * 60
_TIME = r"(\d{1,2})(?:[:.h](\d\d)?)?"
_WINDOW = re.compile(
    rf"[\s;,]*{_TIME}\s*(?:[-\N{{EN DASH}}]|to)\s*{_TIME}(?:\s*=\s*(-?\d+(?:[.,]\d+(?![\d:-]))?))?[\s;,]*"
)
_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")


def minutes_of(day: Day) -> Array:
    """Returns the wall-clock minute at each minute of the day. A repeated hour comes twice."""
    local = day.times.tz_convert(day.timezone)
    return np.add.outer(np.asarray(local.hour * 60 + local.minute), np.arange(day.step_minutes)).ravel() % DAY_MINUTES


def inside(text: str) -> Array:
    """Returns whether each minute on the clock lies in a window. An empty text means the whole day."""
    found = np.full(DAY_MINUTES, not text.strip())
    for minutes, _ in _windows(text):
        found[minutes] = True
    return found


def allowed_steps(texts: Array, day: Day) -> Array:
    """Returns 1 for the steps that lie wholly inside a device's windows, as [device, 1, step]."""
    return (_by_step(texts, day, inside) == 1).astype(float)


def share_inside(texts: Array, duration_hours: Array, day: Day) -> Array:
    """Returns the fraction of a run from each step's start that lies in a device's windows, [device, step]."""
    distinct, which = np.unique(texts, return_inverse=True)
    minutes = np.concatenate([minutes_of(day), minutes_of(day.shifted(1))])
    so_far = np.array([np.append(0, inside(text)[minutes].cumsum()) for text in distinct.tolist()])
    length, start = np.maximum(np.rint(60 * duration_hours), 1)[:, None], np.arange(len(day)) * day.step_minutes
    end = np.minimum(start + length.astype(int), len(minutes))
    return (so_far[which[:, None], end] - so_far[which[:, None], start]) / length


def _minutes_away(texts: Array, day: Day) -> Array:
    """Returns how far on the clock each step's start is from a device's nearest window, [device, step]."""
    starts = minutes_of(day)[:: day.step_minutes]
    return _each(texts, lambda text: np.abs(starts[:, None] - np.flatnonzero(inside(text))).min(axis=1))


def longest_hours(texts: Array) -> Array:
    """Returns the length of each device's longest window within one day."""
    return _each(texts, lambda text: (np.diff(np.flatnonzero(np.r_[True, ~inside(text), True])).max() - 1) / 60)


def _longest_hours_overnight(texts: Array) -> Array:
    """Returns the length of each device's longest window, which may pass midnight."""
    return _each(
        texts, lambda text: (np.diff(np.flatnonzero(np.r_[True, ~np.tile(inside(text), 2), True])).max() - 1) / 60
    )


def prices_by_step(texts: Array, otherwise: Array, day: Day) -> Array:
    """Returns the price of the window that each step is in, or else `otherwise`, as [device, 1, step]."""

    def priced(text: str) -> Array:
        found = np.full(DAY_MINUTES, np.nan)
        for minutes, price in _windows(text):
            found[minutes] = price
        return found

    outside = _by_step(texts, day, lambda text: np.isnan(priced(text)))
    return _by_step(texts, day, lambda text: np.nan_to_num(priced(text))) + outside * otherwise[:, None, None]


def on_weekday(texts: Array, day: Day) -> Array:
    return _each(texts, lambda text: day.date.weekday() in _weekdays(text))


def outline(by_step: Array) -> Array:
    """Averages a driver over up to six parts of the day, [device, part], as features for clustering."""
    parts = np.array_split(by_step.mean(axis=1), min(6, by_step.shape[2]), axis=1)
    return np.column_stack([part.mean(axis=1) for part in parts])


def window_faults(texts: Array, name: str, priced: bool = False) -> Iterator[tuple[Array, str, str]]:
    def check(text: str) -> None:
        if any(np.isnan(price) == priced for _, price in _windows(text)):
            raise ValueError(text)

    example = "07:00-09:00=4; 17:00-21:00=6" if priced else "08:00-12:00; 22:00-06:00"
    yield _unreadable(texts, check), name, f"cannot be read; write it as {example}"


def weekday_faults(texts: Array, name: str) -> Iterator[tuple[Array, str, str]]:
    yield _unreadable(texts, _weekdays), name, "cannot be read; write it as mon wed sat, or mon-fri"


def _windows(text: str) -> Iterator[tuple[Array, float]]:
    at, text = 0, text.strip().lower()
    while at < len(text):
        if not (found := _WINDOW.match(text, at)):
            raise ValueError(text)
        start, end = (_minute(found[part], found[part + 1]) for part in (1, 3))
        length = (end - start - 1) % DAY_MINUTES + 1
        yield (start + np.arange(length)) % DAY_MINUTES, float((found[5] or "nan").replace(",", "."))
        at = found.end()


def _minute(hour: str, minute: str | None) -> int:
    total = 60 * int(hour) + int(minute or 0)
    if int(minute or 0) >= 60 or total > DAY_MINUTES:
        raise ValueError(hour)
    return total


def _weekdays(text: str) -> set[int]:
    def number(word: str) -> int:
        return [len(word) > 1 and name.startswith(word) for name in _WEEKDAYS].index(True)

    days: set[int] = set()
    for part in re.findall(r"[^\s;,]+", re.sub(r"\s*-\s*", "-", text.lower())):
        first, _, last = part.partition("-")
        start, end = number(first), number(last or first)
        days.update((start + later) % 7 for later in range((end - start) % 7 + 1))
    return days or set(range(7))


def _unreadable(texts: Array, read: Callable[[str], object]) -> Array:
    def fails(text: str) -> bool:
        try:
            read(text)
        except ValueError:
            return True
        return False

    return _each(texts, fails)


def _by_step(texts: Array, day: Day, on_clock: Callable[[str], Array]) -> Array:
    minutes = minutes_of(day)
    return _each(texts, lambda text: on_clock(text)[minutes].reshape(1, len(day), -1).mean(axis=2))


def _each(texts: Array, read: Callable[[str], object]) -> Array:
    """Applies `read` to each text. A large fleet has few distinct texts, and each is read only once."""
    distinct, which = np.unique(texts, return_inverse=True)
    return np.array([read(text) for text in distinct.tolist()])[which]
