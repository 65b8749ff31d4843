"""A channel's cells as numbers in the layout's units."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hems_tasks.errors import HemsError
from hems_tasks.ingest.files import vocabulary as words
from hems_tasks.ingest.files.channels import Channel
from hems_tasks.ingest.files.header import Column, Table, listed
from hems_tasks.ingest.files.numbers import Numbers, parse_column
from hems_tasks.ingest.files.reading import Job, setting
from hems_tasks.ingest.files.units import UNITS, other_currency, quantities, unit_named
from hems_tasks.layout import Array

_UNREADABLE_SHARE = 0.01
"""A few bad cells are gaps, so that one home's fault does not stop a fleet. More, and the column is misunderstood."""


@dataclass(frozen=True, eq=False)
class Series:
    channel: Channel
    rows: Array
    values: Array

    @property
    def is_energy(self) -> bool:
        """Whether it still has to become power."""
        unit = self.channel.unit
        return unit is not None and unit.quantity == "energy" and self.channel.target.endswith("_kw")


def read_values(job: Job, table: Table, channels: list[Channel], registers: Array) -> list[Series]:
    """The series to add up for each role."""
    columns = list(dict.fromkeys(channel.column for channel in channels))
    numbers = {column: _numbers(job, table, column, columns) for column in columns}
    found = [_series(c, np.flatnonzero(registers == c.register), numbers[c.column]) for c in channels]
    given = [series for series in found if np.isfinite(series.values).any()]
    if not given:
        raise HemsError(f"it has no values under {listed([column.header for column in columns])}")
    plain_roles = {series.channel.role for series in given if series.channel.plain}
    kept = []
    for role in dict.fromkeys(series.channel.role for series in given):
        rivals = [series for series in given if series.channel.role == role]
        if not plain_roles or job.kind != "meters" or _completes(rivals[0].channel, plain_roles):
            kept += _without_overlap(job, _with_units(job, rivals))
        else:
            job.reading.note(f"left out {listed([series.channel.name for series in rivals])}, beside the plain layout")
    return kept


def _completes(channel: Channel, plain_roles: set[str]) -> bool:
    """Beside plain-layout columns, others count only as the missing half of a pair."""
    pairs = ({"load_kw", "pv_kw", "hot_water_kw"}, {"import_kw", "export_kw", "hot_water_kw"})
    return channel.chosen or any(channel.role in pair and pair & plain_roles for pair in pairs)


def _numbers(job: Job, table: Table, column: Column, columns: list[Column]) -> Numbers:
    numbers = parse_column(column.cells, (other.cells for other in columns), table.separator, job.source.decimal)

    def first(rows: Array) -> str:
        return f"line {table.lines[rows.argmax()]}, {column.header}: {column.cells[int(rows.argmax())].as_py()[:60]!r}"

    if numbers.ambiguous.any():
        example = setting("decimal", '","')
        raise HemsError(f"{first(numbers.ambiguous)} may have a decimal or a thousands mark; {example}")
    codes, suffixes = pd.factorize(numbers.suffixes)
    bad = (
        numbers.unreadable
        | np.array([text not in ("", "€", "EUR") and not unit_named(text) for text in suffixes])[codes]
    )
    if bad.any():
        if bad.mean() > _UNREADABLE_SHARE or job.kind.endswith("prices"):
            raise HemsError(f"{first(bad)} is not a number; mend it, or leave the cell empty")
        job.reading.warn(f"{first(bad)} is not a number; cells read as gaps for that reason: {bad.sum()}")
    return replace(numbers, values=np.where(bad, np.nan, numbers.values))


def _series(channel: Channel, rows: Array, numbers: Numbers) -> Series:
    """A unit beside a number counts for that cell."""
    codes, suffixes = pd.factorize(numbers.suffixes[rows])
    beside = [unit_named(text) for text in suffixes]
    unit = channel.unit or next(filter(None, beside), None)
    units = [own or unit for own in beside]
    for own in filter(None, beside):
        if unit is None or own.quantity != unit.quantity or own.quantity not in quantities(channel.target):
            raise HemsError(f"{channel.name!r} has a cell in {own.name}, which does not fit the column's unit")
    scale = np.array([(own.scale, own.shift) if own else (1, 0) for own in units])[codes]
    if channel.target.endswith("_mw") and unit is not None:  # units of power convert to kW
        scale = scale / 1000
    return Series(replace(channel, unit=unit), rows, numbers.values[rows] * scale[:, 0] + scale[:, 1])


def _with_units(job: Job, rivals: list[Series]) -> list[Series]:
    measured = [series for series in rivals if series.channel.unit]
    channel = next((series.channel for series in rivals if not series.channel.unit), None)
    if channel is None:
        return measured
    if measured and not channel.chosen and not words.TARIFF.within(channel.name):
        job.reading.note(f"left out {channel.name!r}, which has no fitting unit")
        return measured
    if currency := other_currency(channel.name):
        raise HemsError(f"{channel.name!r} is in {currency}, and hems works in EUR/MWh")
    fitting = [unit.name for unit in UNITS if unit.quantity in quantities(channel.target)]
    example = f"{{{channel.target}: UNIT}}" if job.kind in ("weather", "telemetry") else "UNIT"
    raise HemsError(f"{channel.name!r} has no unit ({', '.join(fitting)}); {setting('unit', example)}")


def _without_overlap(job: Job, rivals: list[Series]) -> list[Series]:
    """Tariffs and phases add up. A total beside them, or power beside energy, would count twice."""
    if len(rivals) == 1 or rivals[0].channel.chosen:
        return rivals
    kept = [series for series in rivals if series.channel.plain][:2] or rivals
    kept = [series for series in kept if series.is_energy] or kept
    kept = [series for series in kept if words.BILLED.within(series.channel.name)] or kept
    if job.kind == "meters":
        tariffs = [series for series in kept if words.TARIFF.within(series.channel.name)]
        phases = [series for series in kept if words.PHASE.within(series.channel.name) and series not in tariffs]
        whole = [series for series in kept if series not in tariffs and series not in phases]
        # Registers in rows come and go, as when a tariff ends, so they are compared time by time later.
        by_rows = len({series.channel.column for series in kept}) == 1
        kept = kept if by_rows else whole or tariffs or phases
        if not whole or by_rows:
            return _noting(job, rivals, kept)
    if all(np.array_equal(s.rows, kept[0].rows) and np.array_equal(s.values, kept[0].values, True) for s in kept):
        kept = kept[:1]
    if len({series.channel.column for series in kept}) > 1:
        raise rivalry(kept)
    return _noting(job, rivals, kept)


def rivalry(rivals: list[Series]) -> HemsError:
    channel = rivals[0].channel
    names = listed([series.channel.name for series in rivals])
    return HemsError(f"{names} could each be {channel.target}; {setting('columns', f'{{{channel.target}: HEADER}}')}")


def _noting(job: Job, rivals: list[Series], kept: list[Series]) -> list[Series]:
    if dropped := [series.channel.name for series in rivals if series not in kept]:
        job.reading.note(f"left out {listed(dropped)}, which would count {kept[0].channel.name!r} twice")
    return kept
