"""What an ingest did."""

from collections.abc import Mapping
from dataclasses import dataclass

from hems_tasks.store.input_merge import Counts


@dataclass(frozen=True)
class IngestSummary:
    counts: Mapping[str, Counts]
    """By source."""
    revision: int
    alerts: tuple[str, ...]
    """Files and services that could not be read. All else was stored."""

    def __str__(self) -> str:
        lines = [f"{source}: {_describe(counts)}" for source, counts in self.counts.items()]
        return "\n".join([*lines, f"inputs are at revision {self.revision}"])


def _describe(counts: Counts) -> str:
    words = {"added": counts.added, "corrected": counts.corrected, "already stored": counts.unchanged}
    parts = [f"{count:,} {word}" for word, count in {**words, "duplicated": counts.duplicates}.items() if count]
    return f"rows {', '.join(parts)}" if parts else "nothing new"
