"""The gateway's folder in the store: its release switch, and the status that the pages read."""

import json
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from hems_tasks.config import Config
from hems_tasks.store import root
from hems_tasks.store.files import partition, write_text, writing_to


def folder(config: Config) -> Path:
    return config.store / "gateway" / partition("community", config.name)


def is_released(config: Config) -> bool:
    return (folder(config) / "released").exists()


def set_released(config: Config, released: bool) -> None:
    path = folder(config) / "released"
    if released:
        root.create(config.store)
        write_text(path, "While this file exists, the gateway leaves all devices to their own behaviour.\n")
    else:
        with writing_to(path):
            path.unlink(missing_ok=True)


@dataclass(frozen=True)
class Status:
    at: str
    connected_at: str | None = None
    """When it was last known to be connected."""
    is_running: bool = True
    doing: str = ""
    troubles: list[str] = field(default_factory=list)
    dropped: dict[str, int] = field(default_factory=dict)
    """Messages since the gateway began, by reason."""
    last_dropped: dict[str, str] = field(default_factory=dict)
    devices: dict[str, tuple[str, float | None, float | None, float | None]] = field(default_factory=dict)
    """Each one's home, set-point, last reported power, and the end of that reading in seconds since 1970."""

    @classmethod
    def read(cls, config: Config) -> "Status | None":
        """None if no gateway has run, or if its file is damaged: the next one replaces it."""
        try:
            status = cls(**json.loads((folder(config) / "status.json").read_text("utf-8")))
            pd.Timestamp(status.at)
        except (OSError, ValueError, TypeError):
            return None
        return status

    def write(self, config: Config) -> None:
        write_text(folder(config) / "status.json", json.dumps(vars(self)))
