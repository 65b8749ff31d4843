"""Reads the limits of each home's connection from a table, which is checked as a device table is."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hems_tasks.devices.base import Devices
from hems_tasks.devices.columns import parameter
from hems_tasks.devices.table import from_table
from hems_tasks.errors import HemsError
from hems_tasks.layout import Array

LIMITS = ("max_import_kw", "max_export_kw")


@dataclass(frozen=True, kw_only=True)
class _Connections(Devices):
    max_import_kw: Array = parameter("The most that the home may draw.", at_least=0, default=np.nan)
    max_export_kw: Array = parameter("The most that it may feed in.", at_least=0, default=np.nan)


def checked_limits(table: pd.DataFrame, origin: str) -> pd.DataFrame:
    """Checks the table, and returns `home_id` and both limits, with NaN where it gives none."""
    if "home_id" not in table or not set(LIMITS).intersection(table):
        raise HemsError(f"{origin}: it needs the column home_id, and {' or '.join(LIMITS)}")
    found = from_table(_Connections, table.assign(device_id=table.index.astype(str)), origin)
    for row, home in table["home_id"][table["home_id"].duplicated()].items():
        raise HemsError(f"{origin}, row {row}: home_id {home!r} comes twice; give each home one row")
    return pd.DataFrame({name: getattr(found, name) for name in ("home_id", *LIMITS)})
