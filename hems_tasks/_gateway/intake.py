"""Turns incoming messages into readings. Whatever else arrives is counted and dropped."""

import datetime as dt
import json
import time
from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

from hems_tasks._gateway.members import Members
from hems_tasks._gateway.topics import Topics
from hems_tasks.config._gateway_settings import GatewaySettings
from hems_tasks.layout import LAYOUTS

COLUMNS = {"telemetry": LAYOUTS["telemetry"].values, "meters": LAYOUTS["meters"].values, "charging": ("plugged",)}
"""What a message may give for each source. A device's message serves two."""
_MOST_KW = 1000
_RANGES = {"stored_kwh": (-_MOST_KW, 10 * _MOST_KW), "temperature_c": (-60, 120), "plugged": (0, 1)}
_OLDEST_S, _NEWEST_S = 92 * 86_400, 86_400
_LONGEST_MINUTES = 24 * 60
_BACKLOG_MINUTES = 50
_CATCHING_UP_S = 600


class Reading(NamedTuple):
    source: str
    member: str
    time_ms: int
    minutes: float | None
    """None for a sample, which stands for the minute that it falls in."""
    values: Mapping[str, float]


class _Dropped(Exception):
    """Its text is the reason that is counted."""


class Intake:
    def __init__(self, community: str, settings: GatewaySettings, members: Members) -> None:
        self._topics = Topics(community)
        self.dropped: Counter[str] = Counter()
        self.last_dropped: dict[str, str] = {}
        """By reason: the home or device. Nothing else of a message is kept, as anyone may have written it."""
        self._allowances: dict[str, tuple[float, float]] = {}
        self._overdraft, self._overdraft_until = 0.0, 0.0
        self.serve(settings, members)

    def serve(self, settings: GatewaySettings, members: Members) -> None:
        senders = {self._topics.meter(home): ("home_id", home) for home in members.homes}
        senders |= {self._topics.telemetry(home, name): ("device_id", name) for name, home in members.home_of.items()}
        self._settings, self._senders = settings, senders

    def expect_backlog(self, away_s: float) -> None:
        """What the broker has kept for that long arrives at once, and is no flood."""
        self._overdraft = self._settings.max_messages_per_minute * away_s / 60
        self._overdraft_until = time.monotonic() + _CATCHING_UP_S

    def readings(self, topic: str, payload: bytes, is_retained: bool, now_s: float) -> list[Reading]:
        key, member = self._senders.get(topic, ("", ""))
        try:
            if not member:
                raise _Dropped("unknown device or home")
            if not self._may_send(topic):
                raise _Dropped("too many")
            if len(payload) > self._settings.max_message_bytes:
                raise _Dropped("too large")
            return self._read(key, member, payload, is_retained, now_s)
        except _Dropped as dropped:
            reason = str(dropped)
        except (ValueError, TypeError, OverflowError, RecursionError):
            reason = "malformed"
        self.dropped[reason] += 1
        self.last_dropped[reason] = member
        return []

    def _may_send(self, topic: str) -> bool:
        """A token bucket for each sender."""
        now, rate = time.monotonic(), self._settings.max_messages_per_minute
        left, then = self._allowances.get(topic, (rate * _BACKLOG_MINUTES, now))
        left = min(left + rate * (now - then) / 60, rate * _BACKLOG_MINUTES)
        if now > self._overdraft_until:
            left = max(left, 0)
        may_send = left + (self._overdraft if now <= self._overdraft_until else 0) >= 1
        self._allowances[topic] = left - may_send, now
        return may_send

    def _read(self, key: str, member: str, payload: bytes, is_retained: bool, now_s: float) -> list[Reading]:
        message = json.loads(payload)
        if not isinstance(message, dict) or str(message.get(key, member)) != member:
            raise ValueError
        if message.get("simulated") and not self._settings.rehearsal:
            raise _Dropped("simulated, outside a rehearsal")
        if is_retained and message.get("time") is None:
            raise _Dropped("retained without a time")
        time_s = now_s if message.get("time") is None else _seconds(message["time"])
        if not now_s - _OLDEST_S <= time_s <= now_s + _NEWEST_S:
            raise _Dropped("wrong clock")
        minutes = None if message.get("minutes") is None else float(message["minutes"])
        if minutes is not None and not 0 < minutes <= _LONGEST_MINUTES:
            raise ValueError
        found = [
            Reading(source, member, round(1000 * time_s), minutes if minutes and minutes >= 1 else None, values)
            for source in (("meters",) if key == "home_id" else ("telemetry", "charging"))
            if (
                values := {
                    name: _number(name, message[name]) for name in COLUMNS[source] if message.get(name) is not None
                }
            )
        ]
        if not found:
            raise ValueError
        return found


def _seconds(text: str) -> float:
    stamp = dt.datetime.fromisoformat(text)
    if stamp.tzinfo is None:
        raise _Dropped("time without an offset")
    return stamp.timestamp()


def _number(name: str, value: Any) -> float:
    low, high = _RANGES.get(name, (-_MOST_KW, _MOST_KW))
    if isinstance(value, bool) and name != "plugged":
        raise TypeError
    if not low <= float(value) <= high:
        raise _Dropped("impossible value")
    return float(value)
