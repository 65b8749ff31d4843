"""Values that cannot be real: marks for a missing value, faults, and columns in another unit than they claim."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from hems_tasks.ingest.files._advice import Refusal, Remedy, advice
from hems_tasks.ingest.files.reading import Job
from hems_tasks.layout import Array


class _Range(NamedTuple):
    lowest: float
    highest: float
    usual_from: float
    """With `usual_to`, where the mean size of a series lies in all but odd cases."""
    usual_to: float


_POWER = _Range(-900, 9000, 0.02, 20)
_IMBALANCE = _Range(-100_000, 100_000, 10, 400)
_RANGES = {
    "temperature_c": _Range(-90, 60, 0.5, 38),
    "cloud_cover_pct": _Range(0, 105, 9, 100),
    "ghi_w_m2": _Range(-50, 1600, 5, 900),
    "wind_speed_ms": _Range(0, 75, 0.5, 20),
    "price_eur_mwh": _Range(-900, 9000, 10, 400),
    "long_eur_mwh": _IMBALANCE,
    "short_eur_mwh": _IMBALANCE,
    "system_imbalance_mw": _Range(-50_000, 50_000, 1, 2000),
    "stored_kwh": _Range(-900, 9000, 0.2, 150),
}
_DEVICE_TEMPERATURE = _Range(-60, 150, 2, 95)
_NINES = [99, 99.9, 99.99, 999, 999.9, 999.99, 999.999, 9999, 9999.9, 9999.99, 99_999, 99_999.9, 999_999, 9_999_999]
_MARKS = np.array([*_NINES[3:], *(-nines for nines in _NINES), 32_767, -32_768, 65_535, 2**31 - 1, -(2**31), 2**32 - 1])
_APART = 20
"""A mark is this many times further from zero than any other value on its side."""
_UNUSUAL = 1.2
"""Times `usual_to`, for the highest tenth of a series."""
_FAULTY_SHARE = 0.01
_FAULTY_SHARE_OF_FLEET = 0.25
"""One home's broken meter must not stop the others."""


def _range(job: Job, name: str) -> _Range:
    return _DEVICE_TEMPERATURE if name == "temperature_c" and job.kind == "telemetry" else _RANGES.get(name, _POWER)


def without_marks(job: Job, values: Array, place: Callable[[int], str]) -> Array:
    """The numbers as the file writes them, less those such as -999 that stand for no value. Any price can be bid."""
    if job.kind.endswith("prices") or not (np.abs(values) >= _NINES[0]).any():
        return values
    marked = np.isin(values, _MARKS)
    rest = values[~marked & np.isfinite(values)]
    above = rest.max() if len(rest) and rest.max() > 0 else np.inf
    marked &= (values < _APART * rest.min(initial=0)) | (values > _APART * above)
    if not marked.any():
        return values
    first = int(marked.argmax())
    job.reading.warn(f"{place(first)}: {values[first]:g} marks a missing value; gaps for that reason: {marked.sum()}")
    return np.where(marked, np.nan, values)


def within_range(job: Job, name: str, values: Array, place: Callable[[int], str], among: int = 0) -> Array:
    """A layout column with gaps for the few values that cannot be. With many, the column is misunderstood.

    `among` is how many values to measure the few against, if more than these.
    """
    lowest, highest, _, usual_to = _range(job, name)
    outside = (values < lowest) | (values > highest)
    if not outside.any():
        return values
    first = int(outside.argmax())
    found = f"{place(first)}: {name} cannot be {values[first]:g}, only {lowest:g} to {highest:g}"
    count = int(np.isfinite(values).sum())
    share = _FAULTY_SHARE_OF_FLEET if job.layout.member else _FAULTY_SHARE
    # One or two values, however often they come, are marks such as the 9 oktas of a sky that cannot be seen.
    varied = len(np.unique(values[outside])) > 2 or outside.sum() == count
    varied = varied or ((values > _UNUSUAL * usual_to) & ~outside).sum() > 0.1 * count
    if varied and outside.sum() > share * max(count, among):
        raise Refusal(f"{found}; values outside that: {outside.sum():,}", _other_sizes(job, name, values))
    job.reading.warn(f"{found}; gaps for that reason: {outside.sum()}")
    return np.where(outside, np.nan, values)


def _other_sizes(job: Job, name: str, values: Array) -> list[Remedy]:
    if job.source.scale_of(name) is not None or np.nanmin(values) == np.nanmax(values) < 0:
        return []
    factors = (0.001, 0.1, 0.01) if job.kind == "meters" else (0.1, 0.01, 0.001)
    several = job.kind in ("weather", "telemetry") or name.endswith("_mw")
    scales: list[Remedy] = [{"scale": {name: factor} if several else factor} for factor in factors]
    if name != "temperature_c":
        return scales
    typical = np.nanmedian(values)
    kelvin = [{"unit": {name: "K"}}] if np.nanmin(values) > 230 and typical > 255 else []
    return [*kelvin, *scales, *([{"unit": {name: "°F"}}] if typical < 100 else [])]


def warn_of_size(job: Job, name: str, values: Array) -> None:
    """Tenths of a metre a second are all within the range of wind speeds, but make a lasting storm."""
    known = np.abs(values[np.isfinite(values)])
    if job.kind not in ("weather", "meters") or len(known) < 12 or job.source.scale_of(name) is not None:
        return
    if (high := np.quantile(known, 0.9)) > _UNUSUAL * _range(job, name).usual_to * (5 if job.layout.member else 1):
        fix = advice({"scale": {name: 0.001 if job.layout.member else 0.1}})
        job.reading.warn(f"{name} is often {high:.0f} or more, which is a great deal; if its unit is smaller, {fix}")


def is_usual(job: Job, table: pd.DataFrame) -> bool:
    """Whether the values are of the size that such data mostly has. Of a meter's columns the largest speaks for all."""
    sizes = table[[name for name in job.layout.values if name in table]].abs().mean().dropna()
    if job.kind == "meters":
        sizes = sizes.nlargest(1)
    return all(_range(job, name).usual_from <= size <= _range(job, name).usual_to for name, size in sizes.items())
