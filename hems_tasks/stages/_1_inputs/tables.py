"""Reads the tables that a config names: its devices, and the homes' own limits."""

from pathlib import Path

import pandas as pd

from hems_tasks import devices
from hems_tasks.config import Config
from hems_tasks.devices.connection import LIMITS, checked_limits
from hems_tasks.devices.fleet import Fleet
from hems_tasks.devices.table import from_table, table_columns
from hems_tasks.errors import HemsError
from hems_tasks.ingest.files.tables import read_table


def read_devices(config: Config) -> Fleet:
    kinds = {}
    for name, path in config.devices.items():
        if not path.is_file():
            raise HemsError(f"devices.{name}: there is no file {path}; remove the line if you have no such devices")
        kind = devices.kind(name)
        expected = table_columns(kind)
        table = read_table(path, list(expected), [column for column in expected if expected[column].text])
        if len(table) and kind.needs_weather and config.sources.weather is None:
            raise HemsError(f"devices.{name} depend on the weather; add sources.weather")
        if len(table):
            kinds[name] = from_table(kind, table, str(path))
    fleet, seen = Fleet(kinds), dict[str, str]()
    for device_id, name in zip(fleet.device_id.tolist(), fleet.kind.tolist(), strict=True):
        if seen.setdefault(device_id, name) != name:
            raise HemsError(f"device_id {device_id!r} is in both {seen[device_id]} and {name}; give each its own")
    return fleet


def read_home_limits(path: Path) -> pd.DataFrame:
    if not path.is_file():
        raise HemsError(f"grid.home_limits: there is no file {path}")
    return checked_limits(read_table(path, ["home_id", *LIMITS], ["home_id"]), str(path))
