"""A file's several tables read as one: an archive's members, sheets, blocks of rows or columns, or lists in JSON."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hems_tasks.errors import HemsError
from hems_tasks.ingest.files import vocabulary as words
from hems_tasks.ingest.files._advice import NoReadings, Refusal, Remedy, WrongSize
from hems_tasks.ingest.files._checks.totals import Disagreement, without_longer_intervals
from hems_tasks.ingest.files.members import Origin
from hems_tasks.ingest.files.reading import Job, Reading
from hems_tasks.ingest.files.text import naming

_NOT_ELECTRICITY = "not electricity"


@dataclass(frozen=True, eq=False)
class Part:
    name: str
    read: Callable[[Job, Origin], pd.DataFrame]
    remedy: Remedy
    """The settings that read it alone."""
    size: int
    optional: bool = False
    """Whether it may be left out for any fault, rather than only for holding no readings."""


def read_parts(job: Job, parts: list[Part], origin: Origin, successive: bool = False) -> pd.DataFrame:
    """Of `successive` parts a later one may correct an earlier. Others have to agree."""
    if len(parts) == 1:
        return parts[0].read(job, origin)
    try:
        return _read_all(job, parts, origin, successive)
    except Disagreement:
        # The totals may show that the stamps mark the other end of their intervals.
        for edge in () if job.likely_edge or job.source.label else ("end", "start"):
            with suppress(Refusal):
                return _read_all(replace(job, likely_edge=edge), parts, origin, successive)
        raise


def _read_all(job: Job, parts: list[Part], origin: Origin, successive: bool) -> pd.DataFrame:
    """The largest part comes first, and lends its home to those that name none."""
    outer, job = job.reading, replace(job, reading=Reading())
    tables: dict[Part, pd.DataFrame] = {}
    errors: dict[Part, HemsError] = {}
    readings = {part: Reading() for part in parts}
    subjects = _subjects(job, parts)
    for part in sorted(parts, key=lambda part: -part.size):
        subject = subjects.get(part, job.named_role)
        try:
            with naming(part.name):
                if subject == _NOT_ELECTRICITY:
                    raise NoReadings("by its name it is not electricity")
                table = tables[part] = part.read(replace(job, reading=readings[part], named_role=subject), origin)
        except HemsError as error:
            errors[part] = error
            continue
        if len(tables) == 1 and job.layout.member in table and table[job.layout.member].nunique() == 1:
            origin = replace(origin, home=table[job.layout.member].iloc[0])
            job = replace(job, likely_role="pv_kw" if "pv_kw" in table else None)
    # Beside a table of a grid meter's import, production is that meter's export.
    if any("import_kw" in table for table in tables.values()) and all("export_kw" not in t for t in tables.values()):
        for part in [part for part, table in tables.items() if "pv_kw" in table and "load_kw" not in table]:
            readings[part] = Reading()
            again = replace(job, reading=readings[part], likely_role="export_kw", named_role=subjects.get(part))
            tables[part] = part.read(again, origin)
    alone = [part.remedy for part in tables if part.remedy]
    faults = [error for part, error in errors.items() if not (part.optional or isinstance(error, NoReadings))]
    if not tables:
        raise (faults or list(errors.values()))[0]
    if faults:
        fault = faults[0]
        if isinstance(fault, WrongSize) and all(fault.column not in table for table in tables.values()):
            raise WrongSize(str(fault), [*fault.remedies, *_all_of(alone)], fault.column)
        # A unit or factor for one part would change the others too.
        own = [] if isinstance(fault, WrongSize) else getattr(fault, "remedies", [])
        raise Refusal(str(fault), [*own, *_all_of(alone)])
    for part in parts:
        if part in tables:
            job.reading.take(readings[part])
        else:
            job.reading.warn(f"left out {errors[part]}")
    names = ", ".join(part.name for part in list(tables)[:4])
    joined = join_tables(job, [tables[part] for part in parts if part in tables], names, alone, successive)
    outer.take(job.reading)
    return joined


def _own_words(names: list[str]) -> list[str]:
    """Leaves out of each name the words that all of them have."""
    folded = [words.fold(name).split() for name in names]
    shared = set.intersection(*map(set, folded))
    return [" ".join(word for word in name if word not in shared) for name in folded]


def are_one_home(names: list[str]) -> bool:
    """Tells whether files differ in name only by what they hold, as `import.csv` and `export.csv` do."""
    flows = [known for role, known in words.ROLES["meters"] if role]
    kinds = [words.RESOLUTION, words.OTHER_UTILITY, words.VALUE, *flows]
    return all(any(kind.are(own) for kind in kinds) and not own[-1].isdigit() for own in _own_words(names))


def _subjects(job: Job, parts: list[Part]) -> dict[Part, str]:
    """Finds the parts whose names set them apart as import, as export or as another utility, such as a sheet `Gas`."""
    if job.kind != "meters":
        return {}
    names = dict(zip(parts, _own_words([part.name for part in parts]), strict=True))
    roles = {part: words.role("meters", name)[1] for part, name in names.items()}
    drawn = {part: "import_kw" for part, role in roles.items() if role in ("import_kw", "consumption")}
    fed = {part: role for part, role in roles.items() if role in ("export_kw", "production")}
    others = {
        part: _NOT_ELECTRICITY for part, name in names.items() if words.OTHER_UTILITY.are(re.sub(r"\d", "", name))
    }
    return (drawn | fed if drawn and fed else {}) | (others if len(others) < len(parts) else {})


def _all_of(alone: list[Remedy]) -> list[Remedy]:
    """An archive's sound members can be named all at once."""
    members = [remedy["member"] for remedy in alone if "member" in remedy]
    return [{"member": members}] if members else alone


def join_tables(
    job: Job, tables: list[pd.DataFrame], names: str, remedies: list[Remedy], successive: bool = False
) -> pd.DataFrame:
    """One table in the layout, in which no interval comes twice and no total is left beside its parts."""
    if len(tables) == 1:
        return tables[0]
    table = pd.concat(tables, ignore_index=True)
    keys = [name for name in (job.layout.member, "issued_at", "time", "minutes") if name in table]
    values = [name for name in job.layout.values if name in table]
    same = table.groupby(keys, dropna=False, as_index=False)
    if not np.allclose(same[values].min()[values], same[values].max()[values], 1e-9, 1e-9, equal_nan=True):
        if not successive:
            raise Refusal(f"{names} give different values for the same times", remedies)
        job.reading.warn("some of its files give different values for the same times; the last by name counts")
    merged = same.last()[table.columns]
    job.reading.duplicates += int((table[values].count() - merged[values].count()).max())
    try:
        return without_longer_intervals(job, merged)
    except Disagreement as error:
        raise Disagreement(f"{names} disagree: {error}", remedies) from None
