"""Reads the tables that a config names: its devices, and the homes' own limits."""

import difflib
from collections.abc import Callable, Collection
from pathlib import Path

import pandas as pd

from hems_tasks import devices
from hems_tasks.config import Config
from hems_tasks.devices.connection import LIMITS, checked_limits
from hems_tasks.devices.fleet import Fleet
from hems_tasks.devices.table import from_table, table_columns
from hems_tasks.errors import HemsError
from hems_tasks.ingest.files.tables import read_table


def read_devices(config: Config, warn: Callable[[str], None] | None = None) -> Fleet:
    """Reads and checks the config's device tables.

    `warn` is told of each column that is ignored, unless its name begins with an underscore.
    """
    kinds = {}
    for name, path in config.devices.items():
        if not path.is_file():
            raise HemsError(f"devices.{name}: there is no file {path}; remove the line if you have no such devices")
        kind = devices.kind(name)
        expected = table_columns(kind)
        text = [name for name, column in expected.items() if column.text or column.is_flag]
        table = read_table(path, list(expected), text)
        if len(table) and kind.needs_weather and config.sources.weather is None:
            raise HemsError(f"devices.{name} depend on the weather; add sources.weather")
        if len(table):
            kinds[name] = from_table(kind, table, str(path))
            _tell_of_others(table, expected, f"devices.{name}", warn)
    fleet, seen = Fleet(kinds), dict[str, str]()
    for device_id, name in zip(fleet.device_id.tolist(), fleet.kind.tolist(), strict=True):
        if seen.setdefault(device_id, name) != name:
            raise HemsError(f"device_id {device_id!r} is in both {seen[device_id]} and {name}; give each its own")
    return fleet


def read_home_limits(path: Path, warn: Callable[[str], None] | None = None) -> pd.DataFrame:
    if not path.is_file():
        raise HemsError(f"grid.home_limits: there is no file {path}; correct the path or remove the setting")
    table = read_table(path, ["home_id", *LIMITS], ["home_id"])
    limits = checked_limits(table, str(path))
    _tell_of_others(table, ["home_id", *LIMITS], "grid.home_limits", warn)
    return limits


def _tell_of_others(
    table: pd.DataFrame, known: Collection[str], setting: str, warn: Callable[[str], None] | None
) -> None:
    for name in map(str, table):
        if warn and name not in known and not name.startswith("_"):
            (nearest,) = difflib.get_close_matches(name.lower(), known, 1, cutoff=0)
            warn(f"{setting}: the column {name!r} is not known, and is ignored; the nearest known one is {nearest}")
