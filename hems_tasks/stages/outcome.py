"""Holds what a stage reports to the command line or to Airflow."""

from collections.abc import Iterable
from dataclasses import dataclass


@dataclass(frozen=True)
class Outcome:
    summary: str
    alerts: tuple[str, ...] = ()
    """What an operator should look at, although the stage succeeded."""
    failures: tuple[str, ...] = ()
    """Those of the alerts that name a stage which failed, and which the day goes on without."""

    @classmethod
    def of(cls, outcomes: Iterable["Outcome"]) -> "Outcome":
        parts = list(outcomes)
        alerts = dict.fromkeys(alert for part in parts for alert in part.alerts)
        failures = tuple(failure for part in parts for failure in part.failures)
        return cls("\n".join(part.summary for part in parts if part.summary), tuple(alerts), failures)
