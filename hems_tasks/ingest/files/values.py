"""A channel's cells as numbers in the layout's units."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hems_tasks.errors import HemsError
from hems_tasks.ingest.files import vocabulary as words
from hems_tasks.ingest.files._advice import Blank, NoReadings, Refusal, Unstated
from hems_tasks.ingest.files._checks.physical import without_marks
from hems_tasks.ingest.files.channels import Channel, currency, reference
from hems_tasks.ingest.files.header import Column, Table, listed
from hems_tasks.ingest.files.numbers import Numbers, parse_column
from hems_tasks.ingest.files.reading import Job
from hems_tasks.ingest.files.units import UNITS, quantities, unit_named
from hems_tasks.layout import Array

_DEAREST_EUR_KWH = 5
_DEAREST_CT_KWH = 25
_ROUGH_EUR = {"GBP": 1, "CHF": 1, "USD": 1, "BGN": 0.5, "PLN": 0.2, "RON": 0.2, "CZK": 0.04, "UAH": 0.02, "HUF": 0.003}
"""Near enough to try a rate with, and never used for a reading. A krone or krona is worth about 0.1."""
_FEW_ROWS = 20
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
        return unit is not None and (
            unit.quantity == "irradiation" or (unit.quantity == "energy" and self.channel.target.endswith("_kw"))
        )


def read_values(job: Job, table: Table, channels: list[Channel], registers: Array) -> list[Series]:
    """The series that may count for each role, and then those without a role."""
    others = [channel for channel in channels if not channel.role]
    channels = [channel for channel in channels if channel.role]
    columns = list(dict.fromkeys(channel.column for channel in channels))
    unknown = [_unknown(job, table, c, np.flatnonzero(registers == c.register), columns) for c in others]
    two_way = {c.column for c in channels if c.role not in ("import_kw", "load_kw", "consumption")}
    numbers = {column: _numbers(job, table, column, columns, column not in two_way) for column in columns}
    found = [_series(job, c, np.flatnonzero(registers == c.register), numbers[c.column]) for c in channels]
    given = [series for series in found if np.isfinite(series.values).any()]
    if not given:
        rest = [reference(table, series.channel) for series in unknown if np.isfinite(series.values).any()]
        remedies = [{"columns": {channels[0].target: name}} for name in rest]
        raise NoReadings(f"it has no values under {listed([column.header for column in columns])}", remedies)
    plain_roles = {series.channel.role for series in given if series.channel.plain}
    kept = []
    for role in dict.fromkeys(series.channel.role for series in given):
        rivals = [series for series in given if series.channel.role == role]
        if not plain_roles or job.kind != "meters" or _completes(rivals[0].channel, plain_roles):
            kept += _preferred(job, _with_units(job, table, rivals, any(s.channel.unit for s in given)))
        else:
            job.reading.note(f"left out {listed([series.channel.name for series in rivals])}, beside the plain layout")
    return kept + [series for series in unknown if np.isfinite(series.values).any()]


def _completes(channel: Channel, plain_roles: set[str]) -> bool:
    """Beside plain-layout columns, others count only as the missing half of a pair."""
    pairs = ({"load_kw", "pv_kw", "hot_water_kw"}, {"import_kw", "export_kw", "hot_water_kw"})
    return channel.chosen or any(channel.role in pair and pair & plain_roles for pair in pairs)


def _numbers(job: Job, table: Table, column: Column, columns: list[Column], is_import: bool) -> Numbers:
    numbers = parse_column(column.cells, (other.cells for other in columns), table.separator, job.source.decimal)

    def first(rows: Array) -> str:
        return f"line {table.lines[rows.argmax()]}, {column.header}: {column.cells[int(rows.argmax())].as_py()[:60]!r}"

    if numbers.ambiguous.any():
        cause = f"{first(numbers.ambiguous)} may have a decimal or a thousands mark"
        # Among whole numbers in the hundreds, 1,171 is one more of them.
        own = "," if "," in column.cells[int(numbers.ambiguous.argmax())].as_py() else "."
        marks = [own, "." if own == "," else ","]
        thousands = (np.abs(numbers.values) >= 100).any()
        raise Refusal(cause, [{"decimal": mark} for mark in (marks[::-1] if thousands else marks)])
    codes, suffixes = pd.factorize(numbers.suffixes)
    bad = (
        numbers.unreadable
        | np.array([text not in ("", "€", "EUR") and not unit_named(text) for text in suffixes])[codes]
    )
    if bad.any():
        if bad.mean() > _UNREADABLE_SHARE or job.kind.endswith("prices"):
            raise HemsError(f"{first(bad)} is not a number; mend it, or leave the cell empty")
        job.reading.warn(f"{first(bad)} is not a number; such cells read as gaps: {bad.sum()}")
    values = np.where(bad, np.nan, numbers.values)
    values = without_marks(job, values, lambda row: f"line {table.lines[row]}, {column.header}", is_import)
    return replace(numbers, values=values)


def _series(job: Job, channel: Channel, rows: Array, numbers: Numbers) -> Series:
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
    values = numbers.values[rows] * (job.source.scale_of(*channel.targets) or 1)
    return Series(replace(channel, unit=unit), rows, values * scale[:, 0] + scale[:, 1])


def _unknown(job: Job, table: Table, channel: Channel, rows: Array, columns: list[Column]) -> Series:
    """A channel without a role is only evidence, so nothing in it is an error."""
    neighbours = (column.cells for column in columns)
    values = parse_column(channel.column.cells, neighbours, table.separator, job.source.decimal).values[rows]
    return Series(channel, rows, values * (channel.unit.scale if channel.unit else 1))


def _with_units(job: Job, table: Table, rivals: list[Series], some_stated: bool) -> list[Series]:
    """Keeps the series that have a unit. If `some_stated` theirs, advice on a unit must leave those alone."""
    if "price" in quantities(rivals[0].channel.target):
        rivals = _priced(job, table, rivals)
    measured = [series for series in rivals if series.channel.unit]
    channel = next((series.channel for series in rivals if not series.channel.unit), None)
    if channel is None:
        return measured
    if measured and not channel.chosen and not words.TARIFF.within(channel.name):
        # Rows of the same column that lack a unit are lost readings, and not some other quantity.
        same_column = any(series.channel.column is channel.column for series in measured)
        say = job.reading.warn if same_column else job.reading.note
        say(f"left out {channel.name!r}, which has no fitting unit")
        return measured
    fitting = [unit.name for unit in UNITS if unit.quantity in quantities(channel.target)]
    likely = sorted(fitting, key=lambda name: name.startswith(("MW", "kW/")))
    changes = np.diff(rivals[0].values[np.isfinite(rivals[0].values)])
    if job.kind == "meters" and (changes > 0).sum() > 8 and not (changes < 0).any():
        likely = [name for name in likely if name.endswith("Wh")]  # a counter
    if "ct/kWh" in likely and (size := np.nanmedian(np.abs(rivals[0].values))) < _DEAREST_CT_KWH:
        likely.sort(key=lambda name: name != ("ct/kWh" if size > 1 else "EUR/kWh"))
    several = job.kind in ("weather", "telemetry") or isinstance(job.source.unit, dict) or job.signal or some_stated
    name = next((name for name in channel.targets if name in job.layout.values), channel.target)
    remedies = [{"unit": {name: unit} if several else unit} for unit in likely]
    # Among several tables, such a one is rather a list of sensors or of changes.
    aside = len(table.lines) < _FEW_ROWS or (channel.guessed and not words.VALUE.within(channel.name))
    raise (NoReadings if aside else Refusal)(f"{channel.name!r} has no unit ({', '.join(fitting)})", remedies)


def _priced(job: Job, table: Table, rivals: list[Series]) -> list[Series]:
    """Those in euros. A price that says no more than `EUR` is per MWh if no kWh could cost that much."""
    kept = [s for s in rivals if s.channel.unit or currency(table, s.channel) in (None, "EUR")]
    if not kept and job.source.scale_of(*rivals[0].channel.targets) is None:
        money = currency(table, rivals[0].channel)
        cause = f"{rivals[0].channel.name!r} is in {money}, and hems needs RATE, the euros that 1 {money} is worth"
        rate = Blank("RATE", _ROUGH_EUR.get(money or "", 0.1))
        raise Unstated(cause, [{"scale": {rivals[0].channel.target: rate} if job.signal else rate}])
    for at, series in enumerate(kept):
        unstated = not series.channel.unit and currency(table, series.channel) == "EUR"
        if unstated and np.nanmedian(np.abs(series.values)) > _DEAREST_EUR_KWH:
            job.reading.note(f"{series.channel.name!r} is in EUR, and too large to be per kWh")
            kept[at] = replace(series, channel=replace(series.channel, unit=unit_named("EUR/MWh")))
    return kept or rivals


def _preferred(job: Job, rivals: list[Series]) -> list[Series]:
    """Of several measurements of one thing: the plain layout's, energy rather than power, and the settled one."""
    if rivals[0].channel.chosen:
        return rivals
    kept = [series for series in rivals if series.channel.plain] or rivals
    kept = [series for series in kept if series.is_energy and job.kind != "weather"] or kept
    for settled in (words.BILLED, words.IMBALANCE):
        kept = [series for series in kept if settled.within(series.channel.name)] or kept
    if dropped := [series.channel.name for series in rivals if series not in kept]:
        job.reading.note(f"left out {listed(dropped)}, which would count {kept[0].channel.name!r} twice")
    return kept


def rivalry(rivals: list[Series]) -> HemsError:
    """The refusal of series of which any could be the one to read."""
    target = rivals[0].channel.target
    names = [series.channel.name for series in rivals]
    return Refusal(f"{listed(names)} could each be {target}", [{"columns": {target: name}} for name in names])
