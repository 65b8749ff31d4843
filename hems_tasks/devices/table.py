"""Checks a user's device table and turns it into devices."""

import difflib
from typing import Any

import numpy as np
import pandas as pd

from hems_tasks.devices.base import Devices
from hems_tasks.devices.columns import Column, columns
from hems_tasks.errors import HemsError
from hems_tasks.layout import Array

_ANSWERS = {
    **dict.fromkeys(("yes", "y", "true", "on", "ja", "oui", "si", "sí", "sim", "waar", "wahr", "vrai"), 1.0),
    **dict.fromkeys(("no", "n", "false", "off", "nee", "nein", "nej", "non", "não", "onwaar", "falsch", "faux"), 0.0),
}
_NAMES = {name: Column("parameter", "", text=True) for name in ("device_id", "home_id")}


def table_columns(kind: type[Devices]) -> dict[str, Column]:
    return _NAMES | columns(kind, "parameter")


def from_table(kind: type[Devices], table: pd.DataFrame, origin: str) -> Devices:
    """Checks a device table, and returns its devices in their initial state.

    The table's index holds the row numbers that errors name.
    """
    expected = table_columns(kind)
    _check_header(expected, table, origin)

    def refuse(rows: Array, name: str, why: str) -> None:
        if rows.any():
            first = int(np.argmax(rows))
            value = table[name].iloc[first] if name in table else None
            shown = "" if pd.isna(value) else f" {value:g}" if isinstance(value, float) else f" {value!r}"
            more = f" ({rows.sum() - 1} more rows have this problem)" if rows.sum() > 1 else ""
            raise HemsError(f"{origin}, row {table.index[first]}: {name}{shown} {why}{more}")

    values: dict[str, Any] = {}
    for name, column in expected.items():
        given = table[name] if name in table else pd.Series(None, index=table.index, dtype=object)
        blank = (given.isna() | (given == "")).to_numpy()
        if column.default is None:
            refuse(blank, name, "is empty; fill it in")
        if column.is_flag:
            given = given.map(_as_number)
            refuse(given.isna().to_numpy() & ~blank, name, "is neither yes nor no")
        values[name] = np.where(blank, np.array(column.default), given.to_numpy(object)).astype(
            str if column.text else float
        )
        if not column.text:
            for rows, why in _out_of_range(values[name], column):
                refuse(rows, name, why)
    refuse(pd.Index(values["device_id"]).duplicated(), "device_id", "is used twice; give each device its own")
    for name, column in columns(kind, "state").items():
        start = column.starts_at
        values[name] = values[start].copy() if isinstance(start, str) else np.full(len(table), float(start))
    devices = kind(members=np.ones(len(table), int), **values)
    for rows, name, why in devices.faults():
        refuse(rows, name, why)
    return devices._as_read()


def to_table(devices: Devices) -> pd.DataFrame:
    return pd.DataFrame({name: getattr(devices, name) for name in table_columns(type(devices))})


def _as_number(flag: object) -> float:
    """Reads a yes or a no, as people and spreadsheets write them, or a number. Returns NaN for anything else."""
    text = str(flag).strip().casefold()
    try:
        return _ANSWERS[text] if text in _ANSWERS else float(text.replace(",", "."))
    except ValueError:
        return np.nan


def _check_header(expected: dict[str, Column], table: pd.DataFrame, origin: str) -> None:
    """Refuses a table that lacks a required column, or seems to misspell a column. Other columns are ignored."""
    others = [str(name) for name in table if name not in expected]
    for name, column in expected.items():
        if name in table or column.is_extra:
            continue
        if close := difflib.get_close_matches(name, others, 1, cutoff=0.75):
            raise HemsError(f"{origin}: there is no column {name}; rename {close[0]!r} if that is it, minding the unit")
        if column.default is None:
            raise HemsError(f"{origin}: there is no column {name}; the table takes {', '.join(expected)}")


def _out_of_range(values: Array, column: Column) -> list[tuple[Array, str]]:
    share = "; write 95% as 0.95" if column.at_most == 1 and not column.is_flag else ""
    return [
        (np.isinf(values) & (values != column.default), "must be a finite number"),
        (values <= column.above, f"must be above {column.above:g}"),
        (values < column.at_least, f"must be {column.at_least:g} or more"),
        (values > column.at_most, f"must be {column.at_most:g} or less{share}"),
    ]
