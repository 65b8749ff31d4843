"""Where a community's inputs lie, and the head file that says which of them count."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hems_tasks.errors import HemsError
from hems_tasks.layout import LAYOUTS
from hems_tasks.store.files import partition


@dataclass(frozen=True)
class Folders:
    root: Path
    community: str

    @property
    def state(self) -> Path:
        """The head, the lock, what was read from where, and an ingest in progress."""
        return self.root / "inputs" / "_state" / partition("community", self.community)

    @property
    def head(self) -> Path:
        return self.state / "head.json"

    def data(self, source: str, period: str) -> Path:
        name = partition("day" if LAYOUTS[source].member else "month", period)
        return self.root.joinpath("inputs", source, partition("community", self.community), name, "data.parquet")


@dataclass(frozen=True)
class Entry:
    """One partition."""

    sha256: str
    """Of the file."""
    content: str
    """A hash of the rows in force."""
    created: int
    changed: int
    """The first and the last revision in it."""
    start_ms: int
    end_ms: int
    """The time that its rows cover. A long row may end in a later period."""


@dataclass(frozen=True)
class Head:
    revision: int = 0
    sources: Mapping[str, Mapping[str, Entry]] = field(default_factory=dict)
    """Each source's partitions by period, such as 2024-06-01 or 2024-06."""

    @classmethod
    def read(cls, path: Path) -> "Head":
        stored = read_json(path)
        if stored is None:
            return cls()
        try:
            sources = {
                source: {period: Entry(**entry) for period, entry in entries.items()}
                for source, entries in stored["sources"].items()
            }
            return cls(int(stored["revision"]), sources)
        except (KeyError, TypeError, ValueError, AttributeError):
            raise HemsError(f"{path} is damaged; restore it from a backup") from None

    def text(self) -> str:
        return json.dumps(self, default=vars, sort_keys=True) + "\n"


def read_json(path: Path) -> Any:
    """None if there is no such file."""
    try:
        return json.loads(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError):
        return None
    except (OSError, ValueError) as error:
        raise HemsError(f"{path} is damaged ({error}); restore it from a backup") from None
