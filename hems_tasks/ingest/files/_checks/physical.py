"""Values that cannot be real: marks for a missing value, faults, and columns in another unit than they claim."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from hems_tasks.ingest.files._advice import Refusal, Remedy, WrongSize
from hems_tasks.ingest.files.reading import Job
from hems_tasks.layout import Array


class _Range(NamedTuple):
    lowest: float
    highest: float
    usual_from: float
    """With `usual_to`, where the mean size of a series lies in all but odd cases."""
    usual_to: float
    rare: float
    """A size that real values seldom exceed."""
    tiny: float = 0
    """A size that real values seldom stay below for long."""
    mix_ups: tuple[float | str, ...] = (0.001, 0.1, 0.01, 1000)
    """The factors and units that a file may have in place of the unit that it states, likeliest first."""


_POWER = _Range(-900, 9000, 0.02, 20, 100, 0.015)
_PRICE_MIX_UPS = ("EUR/MWh", "ct/kWh", "EUR/kWh", 0.01, 0.001)
_IMBALANCE = _Range(-100_000, 100_000, 10, 400, 5000, 1, _PRICE_MIX_UPS)
_RANGES = {
    "temperature_c": _Range(-90, 60, 0.5, 38, 45, 0, ("K", 0.1, "°F", 0.01)),
    "cloud_cover_pct": _Range(0, 105, 9, 100, 105, 9, (0.1, 0.01, "%", "fraction", "okta")),
    "ghi_w_m2": _Range(-50, 1600, 5, 900, 1250, 4, (0.1, "kJ/m²", "J/m²", "W/m²", "kW/m²", "MJ/m²")),
    "wind_speed_ms": _Range(0, 75, 0.5, 20, 25, 0, (0.1, "km/h", 0.01)),
    "price_eur_mwh": _Range(-900, 9000, 10, 400, 1000, 1, _PRICE_MIX_UPS),
    "long_eur_mwh": _IMBALANCE,
    "short_eur_mwh": _IMBALANCE,
    "system_imbalance_mw": _Range(-50_000, 50_000, 1, 2000, 5000),
    "stored_kwh": _Range(-900, 9000, 0.2, 150, 250),
}
_DEVICE_TEMPERATURE = _Range(-60, 150, 2, 95, 110, 0, ("K", 0.1, "°F", 0.01))
_NINES = [99, 99.9, 99.99, 999, 999.9, 999.99, 999.999, 9999, 9999.9, 9999.99, 99_999, 99_999.9, 999_999, 9_999_999]
_MARKS = np.array([*_NINES[3:], *(-nines for nines in _NINES), 32_767, -32_768, 65_535, 2**31 - 1, -(2**31), 2**32 - 1])
_MARKS_OF_IMPORT = np.array([*_MARKS, *_NINES[1:3], -1, -9])
_LEAST_MARK_OF_PRICES = 9999
_APART = 20
"""A lone mark is this many times further from zero than any other value on its side. For a run, twice is enough."""
_RUN = 4
_ENOUGH = 12
"""Values, for their size to be more than chance."""
_FEW = 0.25
"""The share of a column that may be faulty while the rest is trusted."""
_THOUSANDFOLD = 300
"""The least ratio between two stretches' medians that is taken for one between Wh and kWh."""
_SPIKE = 50
_OFTEN_IDLE = ("pv_kw", "export_kw", "hot_water_kw")


def _range(job: Job, name: str) -> _Range:
    if job.kind != "telemetry":
        return _RANGES.get(name, _POWER)
    return _DEVICE_TEMPERATURE if name == "temperature_c" else _RANGES.get(name, _POWER)._replace(tiny=0)


def without_marks(job: Job, values: Array, place: Callable[[int], str], is_import: bool = False) -> Array:
    """Makes gaps of the numbers, such as -999, that a file writes for no value.

    Traders like such numbers too, and -999 can be a real imbalance price for hours. So in prices only a run of larger
    marks counts.
    """
    is_price = job.kind.endswith("prices")
    marked = np.abs(values) >= _LEAST_MARK_OF_PRICES if is_price else (values >= _NINES[0]) | (values <= -1)
    marked[marked] = np.isin(values[marked], _MARKS_OF_IMPORT if is_import else _MARKS)
    if not marked.any():
        return values
    rest = values[~marked & np.isfinite(values)]
    above = rest.max() if len(rest) and rest.max() > 0 else np.inf
    is_run = np.unique(values[marked], return_counts=True)[1].max() >= _RUN
    if is_price and not is_run:
        return values
    apart = 2 if is_run else _APART
    marked &= (values < apart * rest.min(initial=0)) | (values > apart * above)
    if not marked.any():
        return values
    first = int(marked.argmax())
    job.reading.warn(f"{place(first)}: {values[first]:g} marks a missing value; cells read as gaps: {marked.sum()}")
    return np.where(marked, np.nan, values)


@dataclass(frozen=True)
class _Values:
    """A column's values other than 0, which is the same in any unit."""

    limits: _Range
    values: Array
    at: Array
    """Where each is in the column."""

    @classmethod
    def of(cls, limits: _Range, column: Array) -> "_Values":
        at = np.flatnonzero(np.abs(column) > 0)
        return cls(limits, column[at], at)

    def __getitem__(self, which: Array) -> "_Values":
        return replace(self, values=self.values[which], at=self.at[which])

    def __len__(self) -> int:
        return len(self.at)

    @property
    def outside(self) -> Array:
        return (self.values < self.limits.lowest) | (self.values > self.limits.highest)

    @property
    def size(self) -> float:
        return float(np.median(np.abs(self.values)))

    @property
    def too_large(self) -> bool:
        """Whether the unit is in doubt. Faults leave the other values plausible, and a wrong unit does not."""
        inside = np.abs(self.values[~self.outside])
        return len(inside) < _FEW * len(self) or (inside > self.limits.rare).sum() > 0.1 * len(inside)

    @property
    def too_small(self) -> bool:
        return len(self) >= _ENOUGH and np.abs(self.values).max() < self.limits.tiny and len(set(self.values)) > 4

    def without_repeated_faults(self) -> "_Values":
        """Leaves out one or two impossible values that keep coming, such as the 9 oktas of a sky hidden by fog."""
        faults = self.values[self.outside]
        return self[~self.outside] if len(np.unique(faults)) <= 2 and _RUN <= len(faults) < len(self) else self

    def split_by_size(self) -> tuple["_Values", "_Values"]:
        """Finds the stretch that differs most in size from the rest. Returns the smaller values, then the larger."""
        logs = np.log(np.abs(self.values))
        drift = np.r_[0, np.cumsum(logs - logs.mean())]
        start, stop = sorted((int(drift.argmin()), int(drift.argmax())))
        within = np.zeros(len(self), bool)
        within[start if start >= _RUN else 0 : stop if stop <= len(self) - _RUN else None] = True
        larger = within if drift[stop] > drift[start] else ~within
        return self[~larger], self[larger]


class Places(NamedTuple):
    """Where a column's values are in the file, and whose they are."""

    word: str
    """`line` or `row`."""
    numbers: Array
    members: Array
    names: list[str]

    def cite(self, values: Array, at: Array) -> str:
        """Names the first few of some values, and where they are."""
        first = zip(values[:5], self.numbers[at], strict=False)
        more = f" and {len(values) - 5:,} more such values" if len(values) > 5 else ""
        return ", ".join(f"{value:g} ({self.word} {number})" for value, number in first) + more

    def span(self, at: Array) -> str:
        whose = f" ({self.names[self.members[at[0]]]})" if len(self.names) > 1 else ""
        return f"{self.word}s {self.numbers[at].min()} to {self.numbers[at].max()}{whose}"


def physical(job: Job, name: str, column: Array, places: Places, among: int = 0) -> Array:
    """Makes gaps of a layout column's few impossible values, and refuses it if its unit is wrong or changes.

    `among` is how many values to measure the few against, if more than these.
    """
    limits = _range(job, name)
    sizes = np.abs(column)
    largest = np.fmax.reduce(sizes, initial=0)
    # In a fleet, some homes draw next to nothing for days.
    may_be_tiny = name not in _OFTEN_IDLE and (len(places.names) == 1 or largest < limits.tiny)
    if largest <= limits.rare and np.fmin.reduce(column, initial=0) >= limits.lowest and not may_be_tiny:
        return column
    outside = (column < limits.lowest) | (column > limits.highest)
    rare = sizes > limits.rare
    tiny = (sizes > 0) & (sizes < limits.tiny) & may_be_tiny
    whole = _Values.of(limits, column).without_repeated_faults()
    others = _sound_members(whole, places) if rare.any() else whole[whole.at[:0]]
    gaps = outside.copy()
    for own in _by_member(whole, places.members, np.bincount(places.members, _ENOUGH * rare + tiny) >= _ENOUGH):
        gaps[_in_other_unit(job, name, own, places, others)] = True
        if job.kind == "meters":
            gaps[_spikes(job, name, own[~gaps[own.at]], places)] = True
    one_unit = not len(others) and gaps.sum() == outside.sum()
    cited = places.cite(column[outside], outside)
    found = f"{name} can only be {limits.lowest:g} to {limits.highest:g}, but is {cited}"
    many = whole.outside.sum() > _FEW * max(np.isfinite(column).sum(), among)
    if whole.outside.any() and whole.too_large and one_unit and (many or len(column) >= among):
        raise WrongSize(f"{found}, so its unit seems to be wrong", _other_sizes(job, name, whole), name)
    if many and not len(others):
        cause = f"{found}. That is too many to read as gaps, and no one unit or factor fits the whole column"
        raise WrongSize(cause, [], name)
    if outside.any():
        job.reading.warn(f"{found}; these are read as gaps")
        job.reading.implausible |= whole.outside.sum() > max(2, 0.01 * len(whole))
    elif one_unit and len(whole) >= _ENOUGH and (whole.too_large or (whole.too_small and tiny.any())):
        size = "large" if whole.too_large else "small"
        doubt = f"{name} is unusually {size}, but its unit is taken to be right"
        job.reading.doubt(doubt, _other_sizes(job, name, whole))
    return np.where(gaps, np.nan, column)


def _spikes(job: Job, name: str, own: _Values, places: Places) -> Array:
    """Finds a meter's few values that are beyond a house connection, and far beyond its own peaks."""
    sizes = np.abs(own.values)
    if len(own) < _ENOUGH:
        return own.at[:0]
    spikes = own[sizes > max(own.limits.rare, _SPIKE * np.quantile(sizes, 0.9))]
    if len(spikes):
        found = places.cite(spikes.values, spikes.at)
        job.reading.warn(f"{name} is {found}, far above the meter's other values; these are read as gaps")
    return spikes.at


def _by_member(whole: _Values, members: Array, wanted: Array) -> Iterator[_Values]:
    """Yields the values of each wanted home or device, in the column's order."""
    rows = np.flatnonzero(wanted[members[whole.at]])
    rows = rows[np.argsort(members[whole.at[rows]], kind="stable")]
    cuts = np.flatnonzero(np.diff(members[whole.at[rows]])) + 1
    return (whole[own] for own in np.split(rows, cuts) if len(own))


def _sound_members(whole: _Values, places: Places) -> _Values:
    """Samples the values of the homes or devices that a factor for the whole column would make too small."""
    members = places.members[whole.at]
    counts = np.bincount(members)
    large = np.bincount(members, np.abs(whole.values) > whole.limits.usual_to)
    sound = (large == 0) & ((counts >= _ENOUGH) | (counts[large == 0].sum() > _FEW * len(whole)))
    rows = np.flatnonzero(sound[members])
    return whole[rows[:: len(rows) // 1000 + 1]]


def _in_other_unit(job: Job, name: str, own: _Values, places: Places, rest: _Values) -> Array:
    """Finds the stretch of one series that is in another unit than the rest of the column, to be read as gaps.

    A file's only series is refused for that. One home among several must not stop the others, of which `rest` is
    a sample.
    """
    nothing = own.at[:0]
    small, large = own.split_by_size()
    if len(large) < _RUN or len(small) < _ENOUGH or small.too_large:
        if not len(rest):
            return nothing
        small = rest
        large = own
    ratio = large.size / small.size
    if len(large) < 0.1 * len(own) and large.outside.mean() > 1 - _FEW:
        return nothing  # a burst of faults, which are gaps already
    sizes = [f"{float(f'{part.size:.2g}'):g}" for part in (large, small)]
    found = f"{places.span(large.at)}: {name} is about {sizes[0]}, and elsewhere about {sizes[1]}"
    impossible = large.outside.any() or (ratio > _THOUSANDFOLD and name.endswith("_kw") and large is not own)
    if large.too_large and impossible:
        if len(places.names) > 1 or len(large) < 0.1 * len(own):
            job.reading.warn(f"{found}; that stretch is read as a gap")
            job.reading.implausible = True
            return large.at
        cause = f"{found}, so its unit seems to change there, and the two parts have to be read apart"
        raise Refusal(cause, _rows_beside(places.numbers[small.at], places.numbers[large.at]))
    shrunk = name not in _OFTEN_IDLE and job.kind != "weather" and small.too_small and ratio > _THOUSANDFOLD
    grown = large.too_large and ratio > (3 if len(large) >= 2 * _ENOUGH else _SPIKE)
    if len(large) >= _ENOUGH and (shrunk or grown):
        job.reading.warn(f"{found}; both are read as they stand, so check that they are in the same unit")
    return nothing


def _rows_beside(sound: Array, faulty: Array) -> list[Remedy]:
    """Names the lines before the faulty ones or those after them, whichever hold more sound values."""
    if (sound < faulty.min()).sum() >= (sound > faulty.max()).sum():
        return [{"rows": f"1-{faulty.min() - 1}"}] if sound.min() < faulty.min() else []
    return [{"rows": f"{faulty.max() + 1}-"}]


def _other_sizes(job: Job, name: str, found: _Values) -> list[Remedy]:
    """Lists the units and factors to try, likeliest first."""
    values = found.values
    if job.source.scale_of(name) is not None or values.min() == values.max() < 0:
        return []
    mix_ups = list(found.limits.mix_ups)
    if "K" in mix_ups and found.size < 255:
        mix_ups.remove("K")
    # Tenths are written to do without decimals. A spell of 3.2 to 10 °C in tenths is rarer than one in °F.
    if not np.allclose(values, values.round()) or ("°F" in mix_ups and 32 <= values.min() < values.max() < 105):
        mix_ups.sort(key=lambda mix_up: mix_up in (0.1, 0.01))
    if name.endswith("_mwh") and found.size < 30_000:  # under EUR/kWh, a price of 12 is in cents
        mix_ups.sort(key=lambda mix_up: mix_up != "ct/kWh")
    remedies: list[Remedy] = []
    for mix_up in mix_ups:
        key = "unit" if isinstance(mix_up, str) else "scale"
        if job.kind not in ("weather", "telemetry") and not job.signal:
            remedies.append({key: mix_up})
        if job.kind != "day_ahead_prices":
            remedies.append({key: {name: mix_up}})
    return remedies


def is_usual(job: Job, table: pd.DataFrame) -> bool:
    """Tells whether the values are of the size that such data mostly has. A meter's smaller flows may be low."""
    names = [name for name in job.layout.values if name in table]
    resized = {name for given in (job.source.unit, job.source.scale) if isinstance(given, dict) for name in given}
    if job.kind in ("weather", "telemetry"):  # one quantity's unit says nothing of another's
        names = [name for name in names if name in resized] or names
    columns = [_Values.of(_range(job, name), table[name].to_numpy(float)) for name in names]
    if job.reading.implausible or any(own.too_large or own.too_small for own in columns):
        return False
    sizes = table[names].abs().mean().dropna()
    if job.kind == "meters":
        sizes = sizes.nlargest(1)
    return all(_range(job, name).usual_from <= size <= _range(job, name).usual_to for name, size in sizes.items())
