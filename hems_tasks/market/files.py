"""The CSV and JSON forms of the tables that other systems pick up. See docs/reference/published-files.md."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from hems_tasks.spreadsheet import FORMULA

FORMAT = 1
"""Rises when a field is removed or changes its meaning. Adding one does not raise it."""
_IN_EVERY_ROW = ("version", "kind")
# The apostrophe is among them so that a reader can always undo the escape.
_MARKED = FORMULA + "|^'"  # so that a reader can always take one leading apostrophe off
_DEVICE_DECIMALS = 6


def as_text(cells: pd.Index) -> pd.Index:
    """Puts an apostrophe before any text that a spreadsheet would run."""
    return cells.where(~cells.str.contains(_MARKED), "'" + cells)


def write_csv(path: Path, header: Mapping[str, Any], table: pd.DataFrame) -> None:
    if "device_id" in table:
        table = table.round(dict.fromkeys(table.select_dtypes(float), _DEVICE_DECIMALS))
    columns = {name: _csv_column(table[name]) for name in table}
    columns |= {name: pa.repeat(header[name], len(table)) for name in _IN_EVERY_ROW}
    pyarrow.csv.write_csv(pa.table(columns), path)


def write_json(path: Path, header: Mapping[str, Any], table: pd.DataFrame) -> None:
    """A table by device holds a list for each device, as a row for each step would be ten times the size."""
    if "device_id" not in table:
        rows = table.assign(time=_stamps(pd.DatetimeIndex(table["time"]))).to_dict("records")
        path.write_text(json.dumps({"format": FORMAT, **header, "rows": rows}, allow_nan=False), encoding="utf-8")
        return
    steps = table.drop_duplicates("time").select_dtypes("datetimetz")
    head = {"format": FORMAT, **header, **{name: list(_stamps(pd.DatetimeIndex(steps[name]))) for name in steps}}
    count = len(table) // max(len(steps), 1)
    series = {name: list(table[name].to_numpy().reshape(len(steps), count).T) for name in table.select_dtypes(float)}
    devices = pd.DataFrame({"device_id": table["device_id"].to_numpy()[:count], **series})
    with path.open("w", encoding="utf-8") as file:
        file.write(json.dumps(head).removesuffix("}") + ', "devices": ')
        file.write(devices.to_json(orient="records", double_precision=_DEVICE_DECIMALS) + "}")


def _csv_column(column: pd.Series) -> pa.Array:
    if pd.api.types.is_numeric_dtype(column):
        return pa.array(np.asarray(column) + 0.0, from_pandas=True)
    codes, distinct = column.factorize()
    texts = _stamps(distinct) if isinstance(distinct, pd.DatetimeIndex) else as_text(distinct.astype("str"))
    return pa.array(texts.to_numpy(object), pa.string()).take(codes)


def _stamps(times: pd.DatetimeIndex) -> pd.Index:
    return times.strftime("%Y-%m-%dT%H:%M:%SZ")
