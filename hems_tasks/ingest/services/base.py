"""What a service is to the ingest stage: something that publishes its data day by day.

Days are requested newest first. If a reply omits several days, they are asked for again at once. After "no matching
data" or part of a day, what came is stored, and the next ingest asks again. A weather run counts as missing at the end
of its day.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import pandas as pd

from hems_tasks.clock import Day
from hems_tasks.ingest.services.client import Client


@dataclass(frozen=True)
class Delivery:
    table: pd.DataFrame | None
    """In the source's layout."""
    incomplete: Mapping[Day, str]
    """The days that the reply does not cover, and why."""


class Service(Protocol):
    title: str
    subject: str
    """What is asked about, such as a bidding zone. What was fetched about another subject is fetched again."""
    days_per_request: int
    may_lag: pd.Timedelta
    """For how long after a day's start its absence is no cause for alarm."""
    client: Client

    def published(self, start: pd.Timestamp, end: pd.Timestamp, now: pd.Timestamp) -> list[Day]:
        """The service's own days that are needed from start to end, as far as they should be out by now."""

    def fetch(self, days: Sequence[Day], now: pd.Timestamp) -> Delivery:
        """Consecutive days. Raises a HemsError if the service does not work."""


def days_between(start: pd.Timestamp, end: pd.Timestamp, timezone: str, step_minutes: int) -> list[Day]:
    """The days that begin before `end`, from the one that contains `start`."""
    days, day = [], Day.containing(start, timezone, step_minutes)
    while day.start < end:
        days.append(day)
        day = day.shifted(1)
    return days
