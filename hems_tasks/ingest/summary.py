"""What an ingest is to cover, and what it did."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import pandas as pd

from hems_tasks.store.input_merge import Counts


@dataclass(frozen=True)
class Window:
    start: pd.Timestamp
    """Of the history that forecasts learn from."""
    needed_from: pd.Timestamp
    """The start of the day on which the first bid is made."""
    end: pd.Timestamp
    now: pd.Timestamp


@dataclass(frozen=True)
class IngestLog:
    alerts: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class IngestSummary:
    counts: Mapping[str, Counts]
    """By source."""
    revision: int
    alerts: tuple[str, ...]
    """Files and services that could not be read, or that lack a needed day. All else was stored."""
    notes: tuple[str, ...] = ()
    """What is worth knowing, such as duplicate rows, assumptions or a hole in an archive."""

    def __str__(self) -> str:
        lines = [f"{source}: {_describe(counts)}" for source, counts in self.counts.items()]
        return "\n".join([*lines, *self.notes, f"inputs are at revision {self.revision}"])


def _describe(counts: Counts) -> str:
    words = {"added": counts.added, "corrected": counts.corrected, "already stored": counts.unchanged}
    parts = [f"{count:,} {word}" for word, count in {**words, "duplicated": counts.duplicates}.items() if count]
    return f"rows {', '.join(parts)}" if parts else "nothing new"
