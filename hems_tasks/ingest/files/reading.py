"""What reading a file takes and gives."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import pandas as pd

from hems_tasks.ingest.files._advice import Remedy
from hems_tasks.ingest.files._seams import Span
from hems_tasks.ingest.files.settings import FileSource
from hems_tasks.layout import LAYOUTS, Layout


@dataclass
class Reading:
    """One file in its source's layout. Going through `chunks` can still raise a HemsError."""

    chunks: Iterator[pd.DataFrame] = field(default_factory=lambda: iter(()))
    """Tables in no particular order, with the member as a categorical. No interval comes twice."""
    notes: list[str] = field(default_factory=list)
    """How the file was understood."""
    warnings: list[str] = field(default_factory=list)
    """The notes that a user should see unasked: what was assumed or left out."""
    duplicates: int = 0
    """Rows dropped because a later row gives the same interval; complete once `chunks` is used up."""
    counter_minutes: int | None = None
    """The usual time between a counter's readings. An interval that bridges missing readings is longer."""
    counters: list[Span] = field(default_factory=list)
    """Where its counters begin and end, so that the interval between this file and the next can be worked out."""
    doubts: dict[str, list[Remedy]] = field(default_factory=dict)
    """The warnings of an assumption, each with the untried settings that would replace it."""
    implausible: bool = False
    """Whether more than a stray value was left out for its size."""

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def warn(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)
            self.warnings.append(text)

    def doubt(self, text: str, remedies: list[Remedy]) -> None:
        """Warns of an assumption. The first remedy that proves to read the file is added to the warning later."""
        self.warn(text)
        self.doubts[text] = remedies

    def take(self, other: "Reading") -> None:
        """Adds what was found in a part of the file."""
        for text in other.notes:
            (self.warn if text in other.warnings else self.note)(text)
        self.doubts |= other.doubts
        self.implausible |= other.implausible
        self.duplicates += other.duplicates
        self.counter_minutes = other.counter_minutes or self.counter_minutes
        self.counters += other.counters


@dataclass(frozen=True)
class Job:
    """What every step of reading one file needs."""

    kind: str
    source: FileSource
    default_timezone: str | None
    step_minutes: int
    reading: Reading
    submeters: bool = False
    """Telemetry of power alone, in which a column may be named after its device, such as `washer_kw`."""
    signal: bool = False
    """Imbalance prices that may come with the system's imbalance."""
    likely_edge: str | None = None
    """Which end of its interval a stamp marks, by the file's other tables, unless this table says."""
    likely_role: str | None = None
    """What the file's other tables make likely of a flow that does not say what it is."""
    named_role: str | None = None
    """What the name of the sheet or of the archive's member says of such a flow."""

    @property
    def layout(self) -> Layout:
        if self.signal:
            return LAYOUTS["imbalance_signal"]
        return LAYOUTS["submeters" if self.submeters else self.kind]

    def named(self, column: str) -> list[str]:
        """The headers that the `columns` setting gives for a column."""
        names = self.source.columns.get(column, [])
        return [names] if isinstance(names, str) else names


def setting(key: str, example: str) -> str:
    """Words a setting as it is typed into the config, with its flag."""
    flag = "column" if key == "columns" else key.replace("_", "-")
    return f"set `{key}: {example}` on the source (hems read --{flag})"
