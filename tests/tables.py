"""Small tables in the plain layout, and a store to put them in."""

import numpy as np
import pandas as pd

from hems_tasks.clock import steps
from hems_tasks.store.inputs import Inputs

LATER = pd.Timestamp("2040-01-01T00:00Z")


def at(text):
    return pd.Timestamp(text, tz="UTC").as_unit("ns")


def span(start, count, minutes=60):
    return steps(at(start), at(start) + pd.Timedelta(minutes=count * minutes), minutes)


def table(start, minutes=60, **columns):
    """Consecutive rows, as many as the longest column has values."""
    count = max(np.size(column) for column in columns.values())
    return pd.DataFrame({"time": span(start, count, minutes), "minutes": minutes, **columns})


def inputs_in(folder, community="c"):
    return Inputs(folder, community, "Europe/Amsterdam")


def put(inputs, source, *tables):
    return inputs.write(source, tables, "test")
