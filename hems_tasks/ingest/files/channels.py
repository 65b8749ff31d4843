"""The series of values in a table, whether each has a column or a register's rows, and what each measures."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hems_tasks.errors import HemsError
from hems_tasks.ingest.files import vocabulary as words
from hems_tasks.ingest.files._advice import Blank, NoReadings
from hems_tasks.ingest.files.grid import distinct
from hems_tasks.ingest.files.header import Column, Table, listed
from hems_tasks.ingest.files.numbers import is_number
from hems_tasks.ingest.files.reading import Job
from hems_tasks.ingest.files.units import (
    Unit,
    factor_in,
    in_euros,
    mentions_euros,
    other_currency,
    quantities,
    unit_in,
    unit_named,
)
from hems_tasks.layout import Array

_MOST_REGISTERS = 200
_ASKED_ROLE = {"production": "export_kw", "consumption": "import_kw", "net": "import_kw", "energy": "import_kw"}
BOTH_PRICES = ("long_eur_mwh", "short_eur_mwh")
_OTHER_TARGETS = {
    "production": ("pv_kw",),
    "consumption": ("load_kw",),
    "energy": ("pv_kw",),
    "price_eur_mwh": BOTH_PRICES,
}
_MOST_UNKNOWN = 12


@dataclass(frozen=True)
class Channel:
    column: Column
    register: int
    """Which of the table's registers its rows are."""
    name: str
    labels: tuple[str, ...]
    """What its rows say in the columns that name the register."""
    role: str = ""
    """A column of the layout, or what a meter's header says short of that: consumption, production, net or energy."""
    unit: Unit | None = None
    plain: bool = False
    """Its header is the layout's own."""
    chosen: bool = False
    """The `columns` setting names it."""
    asked: str = ""
    """By which name."""
    guessed: bool = False
    """Neither its name nor another channel tells its role."""

    @property
    def target(self) -> str:
        return _ASKED_ROLE.get(self.role, self.role)

    @property
    def targets(self) -> tuple[str, ...]:
        """The columns of the layout that it may end up in."""
        return self.target, *_OTHER_TARGETS.get(self.role, ())


def reference(table: Table, channel: Channel) -> str:
    """What the `columns` setting calls the channel."""
    return channel.name if channel.labels else table.reference(channel.column)


def channels(
    job: Job, table: Table, taken: frozenset[Column], with_unknown: bool = False
) -> tuple[list[Channel], Array]:
    """The channels that mean something to the source, and each row's register.

    `with_unknown` adds a meter's other channels, without a role, as their numbers may bear on the known ones.
    """
    free = [column for column in table.columns if column not in taken]
    numeric = [column for column in free if _holds_values(job, table, column)]
    plain = any(_plain_name(job, table, column.header) for column in numeric)
    labelling = [] if plain else [c for c in free if c not in numeric and _names_registers(job, c)]
    registers, first_rows = _registers(table, labelling)
    if labelling and not job.source.columns:
        # A register's name speaks for the column of values, not for codes that stand beside it.
        numeric = [column for column in numeric if _says_values(job, column.header)] or numeric
    found = [
        Channel(column, register, " ".join([column.described, *names]).strip(), names)
        for column in numeric
        for register, names in enumerate(_labels(table, column, numeric[0], labelling, first_rows))
    ]
    known = (
        _chosen(job, table, found)
        if job.source.columns.keys() & set(job.layout.values)
        else _recognised(job, table, found)
    )
    if not known:
        _refuse_words_for_numbers(job, table, [column for column in free if column not in numeric])
        raise _unknown_headers(job, table, found)
    meant = [replace(channel, unit=_unit(job, table, channel)) for channel in known]
    if with_unknown and job.kind == "meters" and not plain:
        used = {(channel.column, channel.register) for channel in known}
        others = [
            c for c in found if (c.column, c.register) not in used and words.role(job.kind, c.name) != (True, None)
        ]
        meant += [replace(channel, unit=unit_in(channel.name)) for channel in others[:_MOST_UNKNOWN]]
    return meant, registers


def _refuse_words_for_numbers(job: Job, table: Table, columns: list[Column]) -> None:
    """A column that says that it holds readings, and holds none, is a fault rather than some other table."""
    for column in columns:
        if words.role(job.kind, column.header)[1] and unit_in(column.header):
            for cell in [cell for cell in column.sample() if not is_number(cell)][:1]:
                line = table.lines[column.cells.index(cell).as_py()]
                raise HemsError(f"line {line}, {column.header}: {cell[:60]!r} is not a number")


def _unknown_headers(job: Job, table: Table, found: list[Channel]) -> NoReadings:
    """Words the refusal of a table whose headers mean nothing. Each channel, the most varied first, may be the one."""
    cause = (
        f"none of {listed([c.name for c in found] or [c.header for c in table.columns])} "
        f"is known to hold {' or '.join(job.layout.values)}"
    )
    silent = [c for c in found if not words.role(job.kind, c.name)[0] and not words.STATUS.within(c.column.header)]
    silent.sort(key=lambda channel: len(set(channel.column.sample())) < 3)
    if job.kind != "weather":
        main = "import_kw" if job.kind == "meters" else job.layout.values[0]
        names = BOTH_PRICES if job.kind == "imbalance_prices" else [main]
        return NoReadings(cause, [{"columns": dict.fromkeys(names, reference(table, channel))} for channel in silent])
    # Only a unit hints at which of the weather's columns is meant, and only if no other header has that unit.
    units = [(channel, unit.quantity) for channel in silent if (unit := unit_in(channel.name))]
    fitting = {name: [c for c, quantity in units if quantity in quantities(name)] for name in job.layout.values}
    fitting.pop("cloud_cover_pct")  # a percentage is as often the humidity
    if hinted := {name: reference(table, own[0]) for name, own in fitting.items() if len(own) == 1}:
        return NoReadings(cause, [{"columns": hinted}])
    name = Blank("NAME", "ghi_w_m2")
    blanks = [
        {"columns": {name: Blank("HEADER", reference(table, channel))}, "unit": {name: Blank("UNIT", "W/m²")}}
        for channel in silent
    ]
    return NoReadings(f"{cause}, and hems does not guess what a code stands for", blanks)


def _plain_name(job: Job, table: Table, header: str) -> str | None:
    """The layout's column of that name. A utility's `Import kW` is alike only by chance, and promises nothing."""
    if job.kind == "meters" and "_" not in header and not table.find("home_id"):
        return None
    return next((name for name in job.layout.values if words.squeeze(name) == words.squeeze(header)), None)


def _holds_values(job: Job, table: Table, column: Column) -> bool:
    asked = {words.squeeze(name) for value in job.layout.values for name in job.named(value)}
    if _plain_name(job, table, column.header) or words.squeeze(column.header) in asked:
        return True
    if any(table.at(name) is column for value in job.layout.values for name in job.named(value)):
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


def _registers(table: Table, columns: list[Column]) -> tuple[Array, Array]:
    """Numbers each row's register, and finds each register's first row."""
    registers = np.zeros(len(table.lines), np.int64)
    for column in columns:
        registers = pd.factorize(registers * _MOST_REGISTERS + distinct(column.cells)[0])[0]
    first_rows = np.unique(registers, return_index=True)[1]
    if len(first_rows) > _MOST_REGISTERS:
        raise HemsError(f"{listed([c.header for c in columns])} name more than {_MOST_REGISTERS} registers")
    return registers, first_rows


def _labels(table: Table, column: Column, first: Column, labelling: list[Column], rows: Array) -> list[tuple[str, ...]]:
    """Reads what these rows say of a column's register. Of several columns of units, only the one beside it counts."""
    units = [other for other in labelling if words.UNIT.within(other.header)]
    if len(units) > 1:
        at = table.columns.index
        after = [other for other in units if at(other) > at(column)][:1]
        before = [other for other in units if at(other) < at(column)][-1:]
        own = after if at(units[0]) > at(first) else before
        labelling = [other for other in labelling if other in own or other not in units]
    return [tuple(filter(None, (other.cells[row].as_py() for other in labelling))) for row in rows]


def _chosen(job: Job, table: Table, found: list[Channel]) -> list[Channel]:
    chosen = []
    for value in job.layout.values:
        for name in job.named(value):
            exact = [c for c in found if name in (c.name, c.column.header, *c.labels) or table.at(name) is c.column]
            matches = exact or [
                c for c in found if words.squeeze(name) in map(words.squeeze, (c.name, c.column.header, *c.labels))
            ]
            if not matches:
                raise NoReadings(f"it has no column or register {name!r}, only {listed([c.name for c in found])}")
            matches = [c for c in matches if _says_values(job, c.column.header)] or matches
            chosen += [replace(channel, role=value, chosen=True, asked=name) for channel in matches]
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
        matters = matters and not all(words.COUNTER.within(name) or words.SHARE.within(name) for name in left)
        say = job.reading.warn if matters else job.reading.note
        say(f"left out {listed(left)}, of unknown meaning")
    if job.kind == "imbalance_prices" and len(known) == 1 and known[0].role in BOTH_PRICES:
        (missing,) = set(BOTH_PRICES) - {known[0].role}
        given = {known[0].role: reference(table, known[0])}
        remedies = [{"columns": given | {missing: reference(table, channel)}} for channel in unnamed]
        job.reading.doubt(f"the file is taken to have no {missing}", remedies)
    return known + vague


def _by_elimination(job: Job, table: Table, known: list[Channel], unnamed: list[Channel]) -> list[Channel]:
    """Channels that say no more than `Value` or `kWh`."""
    wanted = {"meters": "import_kw", "telemetry": "power_kw", "weather": "ghi_w_m2"}.get(job.kind, "price_eur_mwh")
    measured = [c for c in unnamed if (unit := unit_in(c.name)) and unit.quantity in quantities(wanted)]
    if job.kind in ("weather", "telemetry"):
        missing = wanted not in {channel.role for channel in known}
        return [replace(c, role=wanted) for c in measured if missing and "kWh" not in c.name]
    vague = measured or [c for c in unnamed if words.VALUE.within(c.name)]
    if job.kind == "meters" and not vague:
        # Where no header has a unit, a grid meter's export stands beside its import, whatever that is called.
        beside_export = any(c.role == "export_kw" for c in known) and not any(unit_in(c.name) for c in known)
        vague = [c for c in unnamed if words.COUNTER.within(c.name) or words.TARIFF.within(c.name)]
        vague = vague or [c for c in unnamed if beside_export and len(set(c.column.sample())) > 2]
    vague = vague or (unnamed if len({c.column for c in unnamed}) == 1 and not known else [])
    if any(channel.role not in ("export_kw", "production", "pv_kw") or channel.plain for channel in known):
        return []
    if job.kind != "meters":
        return [replace(channel, role=wanted, guessed=True) for channel in vague]
    role = "consumption" if known or not vague else _titled_role(job, table, vague)
    return [replace(channel, role=role, guessed=not known) for channel in vague]


def _titled_role(job: Job, table: Table, vague: list[Channel]) -> str:
    if job.named_role:
        job.reading.note(f"by the name of its sheet or file, {listed([c.name for c in vague])} is {job.named_role}")
        return job.named_role
    # In a title, to export is what was done to the file.
    cells = [cell for row in table.titles for cell in row if "export" not in cell.lower()]
    roles = {role for cell in cells if (role := words.role(job.kind, cell)[1])}
    if len(roles) == 1 and roles <= {"production", "export_kw", "pv_kw"}:
        remedy = {"columns": {"import_kw": [reference(table, channel) for channel in vague]}}
        job.reading.doubt(f"{listed([c.name for c in vague])} is taken as production, from the title", [remedy])
        return roles.pop()
    return "consumption" if roles and roles <= {"consumption", "import_kw", "load_kw"} else "energy"


def currency(table: Table, channel: Channel) -> str | None:
    """The currency that a price is stated to be in, by its own name or else by the title."""
    stated = [text for name, text in table.titled().items() if words.CURRENCY.within(name) or words.UNIT.are(name)]
    for text in (channel.name, *stated):
        if found := other_currency(text) or ("EUR" if mentions_euros(text) else None):
            return found
    return None


def _unit(job: Job, table: Table, channel: Channel) -> Unit | None:
    """From the setting, or else from the nearest place in the file that gives a fitting one."""
    fitting = quantities(channel.target)
    scaled = job.source.scale_of(*channel.targets) is not None
    foreign = "price" in fitting and currency(table, channel) not in (None, "EUR")
    if foreign and not scaled:
        return None
    units = job.source.unit
    given = next((units[name] for name in channel.targets if name in units), None) if isinstance(units, dict) else units
    if given and (unit := unit_named(given)) and unit.quantity in fitting:
        return unit
    if given and (isinstance(units, dict) or job.kind not in ("weather", "telemetry")):
        raise HemsError(f"{given} is not a unit of {channel.target}")
    if channel.plain:
        return unit_in(channel.role)
    places = [[*channel.labels], [channel.column.header], [channel.column.extra], [channel.name]]
    places += [[f"{label}/{channel.column.header.rpartition('/')[2]}" for label in channel.labels]]  # Currency/MWh
    for texts in [*places, [cell for row in table.titles for cell in row]]:
        stated = {unit_in(in_euros(text) if foreign else text): text for text in texts}
        found = [unit for unit in stated if unit and unit.quantity in fitting]
        if len(found) == 1:
            return replace(found[0], scale=found[0].scale * (1 if scaled else factor_in(stated[found[0]])))
    return None
