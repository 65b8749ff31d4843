"""Between arrays of [member, step] and the long tables that are archived."""

import numpy as np
import pandas as pd

from hems_tasks.layout import Array


def long(times: pd.DatetimeIndex, key: str, members: Array | pd.Index, **columns: Array) -> pd.DataFrame:
    """One row for each step and member. A column is [member, step], or anything that broadcasts to it."""
    shape = (len(members), len(times))
    names = pd.Index(members, dtype="str").take(np.tile(np.arange(len(members)), len(times)))
    values = {name: np.broadcast_to(column, shape).T.ravel() for name, column in columns.items()}
    return pd.DataFrame({"time": times.repeat(len(members)), key: names, **values})


def wide(table: pd.DataFrame, times: pd.DatetimeIndex, key: str, members: Array | pd.Index, column: str) -> Array:
    """[member, step], with NaN where the table has no row."""
    codes, names = table[key].factorize()
    rows, steps = pd.Index(members, dtype="str").get_indexer(names)[codes], times.get_indexer(table["time"])
    found, values = (rows >= 0) & (steps >= 0), np.full((len(members), len(times)), np.nan)
    values[rows[found], steps[found]] = table[column].to_numpy(float)[found]
    return values
