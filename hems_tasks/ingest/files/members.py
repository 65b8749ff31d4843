"""Which home or device each row belongs to."""

import re
import unicodedata
from dataclasses import dataclass
from pathlib import PurePath

import numpy as np
import pandas as pd

from hems_tasks.errors import HemsError
from hems_tasks.ingest.files import vocabulary as words
from hems_tasks.ingest.files.grid import distinct, filled
from hems_tasks.ingest.files.header import Column, Table, listed
from hems_tasks.ingest.files.reading import Job
from hems_tasks.layout import Array

_ROUNDED = re.compile(r"\d[.,]\d+e\+\d+", re.IGNORECASE)
"""What a spreadsheet makes of a long id. It no longer tells homes apart."""
_PERIOD = re.compile(r"(?<!\d)20[1-3]\d([-_]\d\d?){1,2}(?!\d)")


@dataclass(frozen=True)
class Members:
    codes: Array
    names: list[str]
    columns: frozenset[Column]
    """Those that hold ids, and so no readings."""


@dataclass(frozen=True)
class Origin:
    """Where a table was found."""

    path: PurePath
    folder: str | None = None
    """Its folder directly below the source's path, if it has one."""
    home: str | None = None
    """The home or device of the file's largest table."""


def clean_id(text: str) -> str:
    """An id the same way however it was saved, and without the apostrophe that kept it from being a formula."""
    return re.sub(r"^'(?=[=+@-])", "", unicodedata.normalize("NFC", text).strip())


def members(job: Job, table: Table, origin: Origin) -> Members:
    member = job.layout.member
    if member is None:
        return Members(np.zeros(len(table.lines), np.int32), [""], frozenset())
    kinds = (words.HOME, words.METER) if member == "home_id" else (words.DEVICE,)
    ids = [[column for column in table.columns if kind.are(column.header)] for kind in kinds]
    given = table.require(job.named(member)[0]) if job.named(member) else table.find(member)
    used = frozenset([*(column for columns in ids for column in columns), *([given] if given else [])])
    source, reason = _source(job, table, origin, given, kinds, ids)
    if isinstance(source, str):
        doubtful = reason == "the file's name" or (reason == "its folder" and _is_period(source))
        say = job.reading.warn if doubtful else job.reading.note
        say(f"{member} is {source!r}, from {reason}")
        return Members(np.zeros(len(table.lines), np.int32), [clean_id(source)], used)
    if not filled(source.cells).all():
        raise HemsError(f"line {table.lines[filled(source.cells).argmin()]} has no {source.header}")
    codes, texts = distinct(source.cells)
    merged, names = pd.factorize(np.array([clean_id(text) for text in texts.to_pylist()], object))
    job.reading.note(f"{member} is the column {source.header!r}: {listed(list(names), 3)}")
    return Members(merged[codes], list(names), used)


def _source(
    job: Job,
    table: Table,
    origin: Origin,
    given: Column | None,
    kinds: tuple[words.Words, ...],
    ids: list[list[Column]],
) -> tuple[Column | str, str]:
    """The column of ids, or the one id and where it comes from."""
    found: list[Column | str] = []
    for kind, columns in zip(kinds, ids, strict=True):
        found += [c for c in columns if _is_id(c)]
        found += [text for name, text in table.titled().items() if kind.are(name) and text and not _ROUNDED.match(text)]
    own = given or (found[0] if found else None)
    # A new meter in the same home has a new number, but another connection is another home.
    several = isinstance(own, Column) and (own is given or own in ids[0]) and len(distinct(own.cells)[1]) > 1
    if job.source.home_id:
        if several:
            raise HemsError("it holds several homes, so `home_id` cannot be set for it")
        return job.source.home_id, "the setting"
    if origin.folder and not (given or several or (own and _is_period(origin.folder))):
        return origin.folder, "its folder"
    if own:
        return own, "the title"
    if origin.home:
        return origin.home, "the file's largest table"
    return _PERIOD.sub("", origin.path.stem).strip(" _-") or origin.path.stem, "the file's name"


def _is_period(folder: str) -> bool:
    return bool(_PERIOD.fullmatch(folder) or re.fullmatch(r"20[1-3]\d", folder))


def _is_id(column: Column) -> bool:
    """Not a row counter, nor a column that is partly blank or rounded."""
    sample = column.sample()
    numbers_rows = words.squeeze(column.header) == "id" and len(distinct(column.cells)[1]) == len(column.cells)
    return bool(sample) and bool(filled(column.cells).all()) and not numbers_rows and not _ROUNDED.match(sample[0])
