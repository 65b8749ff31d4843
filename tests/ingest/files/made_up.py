"""Two days of made-up hourly readings, and ways to write them."""

import numpy as np
import pandas as pd

HOURS = pd.date_range("2025-01-14", periods=48, freq="h", tz="UTC")
ENDS = HOURS + pd.Timedelta(hours=1)
KWH, OTHER = np.random.default_rng(7).integers(50, 900, (2, 48)) / 1000
SUN = np.maximum(0, np.sin((HOURS.hour.to_numpy() - 6) / 12 * np.pi) * (2 + KWH)).round(3)
DAYS = HOURS[::24]
DAILY = KWH.reshape(2, 24).sum(axis=1)


def cell(value):
    if isinstance(value, pd.Timestamp):
        return f"{value:%Y-%m-%dT%H:%MZ}"
    return value if isinstance(value, str) else "" if np.isnan(value) else f"{value:.10g}"


def rows(*columns):
    """Lines of cells. Text fills its column, and a short column ends in blanks."""
    count = max(len(column) for column in columns if not isinstance(column, str))
    full = [[own] * count if isinstance(own, str) else [*own, *[""] * (count - len(own))] for own in columns]
    return [";".join(map(cell, row)) for row in zip(*full, strict=True)]


def table(header, *columns):
    return "\n".join([header, *rows(*columns)]) + "\n"


def counter(kwh, first=5000):
    """Its reading at each interval's start."""
    return first + np.cumsum(kwh) - kwh


def has(found, column="import_kw", values=KWH, times=HOURS):
    assert found["time"] == list(times)
    np.testing.assert_allclose(found[column], values, atol=1e-5)
    return True
