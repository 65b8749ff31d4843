"""The series of values in a table, whether each has a column or a register's rows, and what each measures."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hems_tasks.errors import HemsError
from hems_tasks.ingest.files import vocabulary as words
from hems_tasks.ingest.files.grid import distinct
from hems_tasks.ingest.files.header import Column, Table, listed
from hems_tasks.ingest.files.numbers import is_number
from hems_tasks.ingest.files.reading import Job, setting
from hems_tasks.ingest.files.units import Unit, other_currency, quantities, unit_in, unit_named
from hems_tasks.layout import Array

_MOST_REGISTERS = 200
_ASKED_ROLE = {"production": "export_kw", "consumption": "import_kw", "net": "import_kw"}


@dataclass(frozen=True)
class Channel:
    column: Column
    register: int
    """Which of the table's registers its rows are."""
    name: str
    labels: tuple[str, ...]
    """What its rows say in the columns that name the register."""
    role: str = ""
    """A column of the layout, or what a meter's header says short of that: consumption, production or net."""
    unit: Unit | None = None
    plain: bool = False
    """Its header is the layout's own."""
    chosen: bool = False
    """The `columns` setting names it."""

    @property
    def target(self) -> str:
        return _ASKED_ROLE.get(self.role, self.role)


def channels(job: Job, table: Table, taken: frozenset[Column]) -> tuple[list[Channel], Array]:
    """The channels that mean something to the source, and each row's register."""
    free = [column for column in table.columns if column not in taken]
    numeric = [column for column in free if _holds_values(job, table, column)]
    plain = any(_plain_name(job, table, column.header) for column in numeric)
    labelling = [] if plain else [c for c in free if c not in numeric and _names_registers(job, c)]
    registers, labels = _registers(table, labelling)
    if labelling and not job.source.columns:
        # A register's name speaks for the column of values, not for codes that stand beside it.
        numeric = [column for column in numeric if _says_values(job, column.header)] or numeric
    found = [
        Channel(column, register, " ".join([column.described, *names]).strip(), names)
        for column in numeric
        for register, names in enumerate(labels)
    ]
    known = (
        _chosen(job, table, found)
        if job.source.columns.keys() & set(job.layout.values)
        else _recognised(job, table, found)
    )
    if not known:
        example = f"{{{_ASKED_ROLE['net'] if job.kind == 'meters' else job.layout.values[0]}: HEADER}}"
        raise HemsError(
            f"none of {listed([c.name for c in found] or [c.header for c in table.columns])} "
            f"is known to hold {' or '.join(job.layout.values)}; {setting('columns', example)}"
        )
    return [replace(channel, unit=_unit(job, table, channel)) for channel in known], registers


def _plain_name(job: Job, table: Table, header: str) -> str | None:
    """The layout's column of that name. A utility's `Import kW` is alike only by chance, and promises nothing."""
    if job.kind == "meters" and "_" not in header and not table.find("home_id"):
        return None
    return next((name for name in job.layout.values if words.squeeze(name) == words.squeeze(header)), None)


def _holds_values(job: Job, table: Table, column: Column) -> bool:
    asked = {words.squeeze(name) for value in job.layout.values for name in job.named(value)}
    if _plain_name(job, table, column.header) or words.squeeze(column.header) in asked:
        return True
    if words.REGISTER.are(column.header):
        return False
    sample = column.sample()
    return sum(map(is_number, sample)) >= len(sample) / 2 if sample else unit_in(column.header) is not None


def _says_values(job: Job, header: str) -> bool:
    return words.VALUE.within(header) or words.role(job.kind, header)[0] or unit_in(header) is not None


def _names_registers(job: Job, column: Column) -> bool:
    names = distinct(column.cells)[1]
    if len(names) > _MOST_REGISTERS or words.STATUS.within(column.header):
        return False
    if words.REGISTER.within(column.header) or words.UNIT.are(column.header) or words.CURRENCY.are(column.header):
        return True
    asked = {words.squeeze(name) for value in job.layout.values for name in job.named(value)}
    texts = [name for name in names.to_pylist() if name]
    meant = [words.squeeze(t) in asked or any(words.role(job.kind, t)[1:]) or bool(unit_named(t)) for t in texts]
    return any(meant) and sum(meant) >= len(texts) / 3


def _registers(table: Table, columns: list[Column]) -> tuple[Array, list[tuple[str, ...]]]:
    registers = np.zeros(len(table.lines), np.int64)
    for column in columns:
        registers = pd.factorize(registers * _MOST_REGISTERS + distinct(column.cells)[0])[0]
    first_rows = np.unique(registers, return_index=True)[1]
    if len(first_rows) > _MOST_REGISTERS:
        raise HemsError(f"{listed([c.header for c in columns])} name more than {_MOST_REGISTERS} registers")
    return registers, [tuple(filter(None, (c.cells[row].as_py() for c in columns))) for row in first_rows]


def _chosen(job: Job, table: Table, found: list[Channel]) -> list[Channel]:
    chosen = []
    for value in job.layout.values:
        for name in job.named(value):
            exact = [c for c in found if name in (c.name, c.column.header, *c.labels)]
            matches = exact or [
                c for c in found if words.squeeze(name) in map(words.squeeze, (c.name, c.column.header, *c.labels))
            ]
            if not matches:
                raise HemsError(f"it has no column or register {name!r}, only {listed([c.name for c in found])}")
            chosen += [replace(channel, role=value, chosen=True) for channel in matches]
    rest = [(channel, _plain_name(job, table, channel.column.header)) for channel in found]
    used = {channel.column for channel in chosen}
    unset = [(c, name) for c, name in rest if name and not job.named(name) and c.column not in used]
    return chosen + [replace(channel, role=name, plain=True) for channel, name in unset]


def _recognised(job: Job, table: Table, found: list[Channel]) -> list[Channel]:
    known, unnamed = [], []
    for channel in found:
        header, register = channel.column.header, " ".join(channel.labels)
        if name := _plain_name(job, table, header):
            known.append(replace(channel, role=name, plain=True))
            continue
        roles = [
            role for text in (header, register, channel.name) for said, role in [words.role(job.kind, text)] if said
        ]
        if None in roles[:2] or (job.kind == "meters" and other_currency(header)):
            continue
        role = next((role for role in roles if role not in ("consumption", "price_eur_mwh")), next(iter(roles), None))
        if role:
            known.append(replace(channel, role=role))
        elif not words.STATUS.within(header) or len(found) == 1:
            unnamed.append(channel)
    vague = _by_elimination(job, table, known, unnamed)
    if left := [channel.name for channel in unnamed if channel.name not in {other.name for other in vague}]:
        matters = job.kind == "meters" and not any(channel.plain for channel in known)
        (job.reading.warn if matters else job.reading.note)(
            f"left out {listed(left)}, of unknown meaning; see `columns`"
        )
    return known + vague


def _by_elimination(job: Job, table: Table, known: list[Channel], unnamed: list[Channel]) -> list[Channel]:
    """Channels that say no more than `Value` or `kWh`."""
    wanted = {"meters": "import_kw", "telemetry": "power_kw", "weather": "ghi_w_m2"}.get(job.kind, "price_eur_mwh")
    measured = [c for c in unnamed if (unit := unit_in(c.name)) and unit.quantity in quantities(wanted)]
    if job.kind in ("weather", "telemetry"):
        missing = wanted not in {channel.role for channel in known}
        return [replace(c, role=wanted) for c in measured if missing and "kWh" not in c.name]
    vague = measured or [c for c in unnamed if words.VALUE.within(c.name)]
    vague = vague or (unnamed if len({c.column for c in unnamed}) == 1 and not known else [])
    if any(channel.role not in ("export_kw", "production", "pv_kw") or channel.plain for channel in known):
        return []
    if job.kind != "meters":
        return [replace(channel, role=wanted) for channel in vague]
    role = "consumption" if known or not vague else _titled_role(job, table, listed([c.name for c in vague]))
    return [replace(channel, role=role) for channel in vague]


def _titled_role(job: Job, table: Table, names: str) -> str:
    # In a title, to export is what was done to the file.
    cells = [cell for row in table.titles for cell in row if "export" not in cell.lower()]
    roles = {role for cell in cells if (role := words.role(job.kind, cell)[1])}
    if len(roles) == 1 and roles <= {"production", "export_kw", "pv_kw"}:
        job.reading.warn(
            f"{names} is taken as production, from the title; if not, {setting('columns', '{import_kw: HEADER}')}"
        )
        return roles.pop()
    if not roles or not roles <= {"consumption", "import_kw", "load_kw"}:
        job.reading.warn(f"{names} is taken as import; if not, {setting('columns', '{export_kw: HEADER}')}")
    return "consumption"


def _unit(job: Job, table: Table, channel: Channel) -> Unit | None:
    """From the setting, or else from the nearest place in the file that gives a fitting one."""
    fitting = quantities(channel.target)
    if "price" in fitting and other_currency(channel.name):
        return None
    given = job.source.unit.get(channel.target) if isinstance(job.source.unit, dict) else job.source.unit
    if given and (unit := unit_named(given)) and unit.quantity in fitting:
        return unit
    if given and (isinstance(job.source.unit, dict) or job.kind not in ("weather", "telemetry")):
        raise HemsError(f"{given} is not a unit of {channel.target}")
    if channel.plain:
        return unit_in(channel.role)
    places = [[*channel.labels], [channel.column.header], [channel.column.extra], [channel.name]]
    places += [[f"{label}/{channel.column.header.rpartition('/')[2]}" for label in channel.labels]]  # Currency/MWh
    for texts in [*places, [cell for row in table.titles for cell in row]]:
        units = {unit for text in texts if (unit := unit_in(text)) and unit.quantity in fitting}
        if len(units) == 1:
            return units.pop()
    return None
