"""Copies a run's settings and devices, and applies the changes that a what-if asks for."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from hems_tasks import devices
from hems_tasks.config import Config
from hems_tasks.config.load import with_overrides
from hems_tasks.devices.fleet import Fleet
from hems_tasks.devices.table import from_table, table_columns, to_table
from hems_tasks.errors import HemsError
from hems_tasks.stages.context import Context
from hems_tasks.store.runs import Archive, Run

_FIXED = ("name", "store", "timezone", "gateway", "sources", "devices")
"""The settings that a what-if cannot change. They say where data comes from or goes to."""


@dataclass(frozen=True)
class Variant:
    base: Run
    changes: tuple[str, ...]
    config: Config
    fleet: Fleet
    home_limits: pd.DataFrame | None

    @classmethod
    def of_record(cls, config: Config, date: dt.date, changes: Sequence[str]) -> "Variant":
        if (record := Archive(config.store, config.name).record(date)) is None:
            raise HemsError(f"{config.name} has no record of {date} to start from; plan or run the day first")
        return cls.of(record, changes)

    @classmethod
    def of(cls, base: Run, changes: Sequence[str] = ()) -> "Variant":
        """Applies `changes` to the settings and devices of `base`.

        Each is as for `--set`, or `devices.KIND.COLUMN=VALUE`, or `devices.KIND.DEVICE_ID.COLUMN=VALUE`.
        """
        context, settings = Context(base), []
        kinds = dict(context.devices.kinds)
        tables: dict[str, pd.DataFrame] = {}
        for change in changes:
            key, equals, value = (part.strip() for part in change.partition("="))
            parts = key.split(".")
            if not equals:
                raise HemsError(f"{change!r} has no `=`; write it as key=value, such as grid.max_import_kw=20")
            if parts[0] == "devices" and len(parts) > 2:
                if parts[1] not in kinds:
                    raise HemsError(f"{key}: the day has no {parts[1]}; it has {', '.join(kinds) or 'no devices'}")
                _change_devices(tables.setdefault(parts[1], to_table(kinds[parts[1]])), parts, value)
            elif parts[0] in _FIXED and not (parts[0] == "sources" and parts[-1] == "delay_minutes"):
                raise HemsError(f"{key}: a what-if uses its record's data and devices, so it cannot change that")
            else:
                settings.append(f"{key}={value}")
        for name, table in tables.items():
            kinds[name] = from_table(devices.kind(name), table.set_axis(table["device_id"].to_numpy()), name)
        config = with_overrides(context.config, settings)
        if config.grid.home_limits not in (None, context.config.grid.home_limits):
            raise HemsError("grid.home_limits: a what-if reads no new file; set grid.home_max_import_kw instead")
        limits = base.table("begin", "home_limits") if config.grid.home_limits else None
        return cls(base, tuple(changes), config, Fleet(kinds), limits)


def _change_devices(table: pd.DataFrame, parts: list[str], value: str) -> None:
    key, kind, device_id, name = ".".join(parts), parts[1], ".".join(parts[2:-1]), parts[-1]
    columns = {name: column for name, column in table_columns(devices.kind(kind)).items() if not name.endswith("_id")}
    if name not in columns:
        raise HemsError(f"{key}: {kind} have no column {name}; choose from {', '.join(columns)}")
    rows = (table["device_id"] == device_id) | (not device_id)
    if not rows.any():
        raise HemsError(f"{key}: none of the day's {kind} is named {device_id!r}")
    try:
        parsed = value if columns[name].text or columns[name].is_flag else float(value)
    except ValueError:
        raise HemsError(f"{key}: {value!r} is not a number") from None
    table[name] = table[name].astype(object).mask(rows, parsed)
