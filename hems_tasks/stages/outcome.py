"""What a stage tells the command line or Airflow."""

from collections.abc import Iterable
from dataclasses import dataclass


@dataclass(frozen=True)
class Outcome:
    summary: str
    alerts: tuple[str, ...] = ()
    """What an operator should look at, although the stage succeeded."""

    @classmethod
    def of(cls, outcomes: Iterable["Outcome"]) -> "Outcome":
        parts = list(outcomes)
        alerts = dict.fromkeys(alert for part in parts for alert in part.alerts)
        return cls("\n".join(part.summary for part in parts if part.summary), tuple(alerts))
