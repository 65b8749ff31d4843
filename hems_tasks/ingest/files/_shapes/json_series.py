"""The series in a JSON document, however deep they lie, each as a table."""

import datetime as dt
import json
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from hems_tasks.errors import HemsError
from hems_tasks.ingest.files import limits, open_meteo
from hems_tasks.ingest.files import vocabulary as words
from hems_tasks.ingest.files._advice import NoReadings, Refusal
from hems_tasks.ingest.files.header import Column, Table, listed
from hems_tasks.ingest.files.numbers import is_number
from hems_tasks.ingest.files.stamps import counted_stamp, dated
from hems_tasks.ingest.files.workbooks import cell_text

Record = dict[str, Any]


class _Found(NamedTuple):
    path: tuple[str, ...]
    records: list[Record]
    context: Record
    """The single values in the objects around it, such as a unit or a meter's number."""


def load(text: str) -> Any:
    """One document, or a list of those that stand on a line each."""
    data = text.encode("utf-8", "replace")
    try:
        return open_meteo.load_json(data)
    except HemsError:
        with suppress(ValueError, RecursionError):
            if len(data) <= limits.DOCUMENT_BYTES:
                return [json.loads(line) for line in text.split("\n") if line.strip()]
        raise


def series_tables(document: Any, path: str | None) -> dict[str, Table]:
    """The series that have times, by their path; only those at or below `path`, if it is given."""
    steps = re.findall(r"[^./\[\]'\"$*]+", path or "")
    tables = _tables(document, steps)
    if not tables and steps:
        known = list(_tables(document, []))
        cause = f"its JSON has no series with times at {path!r}"
        raise Refusal(f"{cause}, only at {listed(known)}" if known else cause, [{"json_path": name} for name in known])
    if not tables:
        raise NoReadings("its JSON is neither an Open-Meteo reply nor holds a list of readings with times")
    return tables


def _tables(document: Any, steps: list[str]) -> dict[str, Table]:
    groups = defaultdict(list)
    for found in _walk(document, (), {}, steps, 0):
        groups[found.path].append(found)
    tables = {".".join(path) or "$": _table(group) for path, group in groups.items()}
    return {path: table for path, table in tables.items() if any(map(_holds_dates, table.columns))}


def _walk(node: Any, path: tuple[str, ...], context: Record, steps: list[str], depth: int) -> Iterator[_Found]:
    """A list is passed through, so that the series in each of its items share a path, unless a step picks one item."""
    limits.check_count("levels of JSON nesting", depth, limits.XML_DEPTH)
    if isinstance(node, list) and steps and steps[0].isdigit():
        for item in node[int(steps[0]) : int(steps[0]) + 1]:
            yield from _walk(item, (*path, steps[0]), context, steps[1:], depth + 1)
    elif isinstance(node, list):
        if not steps and (records := _listed_records(node, context)):
            yield _timed(_Found(path, records, context))
        for item in node:
            if isinstance(item, dict | list) and any(isinstance(part, dict | list) for part in _values(item)):
                yield from _walk(item, path, context, steps, depth + 1)
    elif isinstance(node, dict):
        yield from _walk_object(node, path, context, steps, depth)


def _walk_object(
    node: Record, path: tuple[str, ...], context: Record, steps: list[str], depth: int
) -> Iterator[_Found]:
    if not steps and _keyed_by_time(node):
        yield _Found(path, [{"time": key, **_flat(value, "")} for key, value in node.items()], context)
        return
    if not steps and not _has_series(node):
        return
    context = context | _flat({key: value for key, value in node.items() if not _keyed_by_time(value)}, "")
    for name in ("columns", "fields", "headers"):
        if isinstance(node.get(name), list) and all(isinstance(header, str) for header in node[name]):
            context[""] = node[name]
    if not steps and (records := _parallel_records(node, 1 if _schedule(context) else 2)):
        yield _timed(_Found(path, records, context))
    for key, value in node.items():
        own = re.findall(r"[^./\[\]'\"$*]+", key)
        if not steps or steps[: len(own)] == own:
            yield from _walk(value, (*path, key), context, steps[len(own) :], depth + 1)


def _values(node: Record | list[Any]) -> Any:
    return node.values() if isinstance(node, dict) else node


def _has_series(node: Record) -> bool:
    return any(isinstance(value, dict | list) for value in node.values())


def _keyed_by_time(node: Any) -> bool:
    if not isinstance(node, dict) or len(node) < 2 or not all(key[:1].isdigit() for key in node):
        return False
    if any(isinstance(value, list) for value in node.values()):
        return False
    return bool(dated(pa.array([counted_stamp(key) for key in list(node)[:5]])).all())


def _flat(value: Any, name: str, depth: int = 0) -> Record:
    """The single values in an object and in those within it, by their dotted keys."""
    limits.check_count("levels of JSON nesting", depth, limits.XML_DEPTH)
    if isinstance(value, list):
        return {}
    if not isinstance(value, dict):
        return {name or "value": value}
    flat: Record = {}
    for key, item in value.items():
        if not _keyed_by_time(item):
            flat |= _flat(item, f"{name}.{key}" if name else key, depth + 1)
    return flat


def _listed_records(items: list[Any], context: Record) -> list[Record]:
    """Objects, or rows such as [time, value], which take their names from a list of columns beside them."""
    if all(isinstance(item, dict) for item in items):
        return [_flat(item, "") for item in items]
    if not all(isinstance(item, list) and not any(isinstance(cell, dict | list) for cell in item) for item in items):
        return []
    width = len(items[0])
    names = context.get("", [])
    if len(names) != width:
        names = ["time", "value"] if width == 2 else ["time", *(f"column {at}" for at in range(2, width + 1))]
    return [dict(zip(names, item, strict=False)) for item in items]


def _parallel_records(node: Record, fewest: int) -> list[Record]:
    """Lists of one length, such as `time` and `price`, are the columns of a table."""
    lists = {k: v for k, v in node.items() if isinstance(v, list) and v and not isinstance(v[0], dict | list)}
    length = max(map(len, lists.values()), default=0)
    columns = {name: cells for name, cells in lists.items() if len(cells) == length}
    if len(columns) < fewest:
        return []
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _schedule(context: Record) -> tuple[dt.datetime, dt.timedelta] | None:
    """Finds a start with an offset and an interval length, as `PT15M` or in minutes, around a list."""
    texts = {key: value for key, value in context.items() if isinstance(value, str)}
    lengths = [*texts.values(), *(f"PT{value}M" for key, value in context.items() if words.MINUTE.within(key))]
    steps = [found for text in lengths if (found := re.fullmatch(r"PT([1-9][0-9]{0,3})([HM])", text))]
    starts = [text for key, text in texts.items() if words.START.within(key)]
    with suppress(ValueError):
        if len(steps) == 1 and starts and (start := dt.datetime.fromisoformat(starts[-1])).tzinfo:
            return start, dt.timedelta(minutes=int(steps[0][1]) * (60 if steps[0][2] == "H" else 1))
    return None


def _timed(found: _Found) -> _Found:
    """Gives times to records that have only their place in the list, or a `position` that counts from 1."""
    schedule = _schedule(found.context)
    if not schedule or any(_holds_dates(Column("", _texts([cell]))) for cell in found.records[0].values()):
        return found
    start, step = schedule
    records = []
    for place, record in enumerate(found.records, 1):
        own = dict(record)
        position = str(own.pop("position", place))
        if not re.fullmatch(r"[1-9][0-9]{0,5}", position) or not 1970 <= start.year < 2200:
            return found
        end = start + step * int(position)
        records.append({"start": (end - step).isoformat(), "end": end.isoformat(), **own})
    of_time = (words.TIME, words.START, words.END)
    context = {key: value for key, value in found.context.items() if not any(kind.within(key) for kind in of_time)}
    return _Found(found.path, records, context)


def _table(group: list[_Found]) -> Table:
    """Context that is the same throughout is the title. Words that differ from list to list become columns."""
    records = [record for found in group for record in found.records]
    names = list(dict.fromkeys(name for record in records for name in record))
    around = list(dict.fromkeys(name for found in group for name in found.context if name))
    limits.check_count("columns", len(names) + len(around), limits.COLUMNS)
    limits.check_count("cells", len(names) * len(records), limits.CELLS)
    columns = [Column(name, _texts([row.get(name) for row in records]), "", at) for at, name in enumerate(names, 1)]
    # The keys above a list, such as `export`, say what its values are.
    subject = " ".join(key for key in group[0].path if any(words.role(kind, key)[1] for kind in words.ROLES))
    numeric = [c for c in columns if any(map(is_number, c.sample(5))) and not _holds_dates(c)]
    named = numeric if len(numeric) == 1 else [column for column in numeric if words.VALUE.are(column.header)]
    columns = [replace(column, extra=subject) if column in named else column for column in columns]
    titles = [[key] for key in group[0].path]
    of_record = np.repeat(np.arange(len(group)), [len(found.records) for found in group])
    for name in around:
        cells = _texts([found.context.get(name) for found in group])
        texts = set(cells.to_pylist())
        key = name.rpartition(".")[2]
        is_id = words.HOME.are(key) or words.METER.are(key) or words.DEVICE.are(key)
        if not is_id and any(map(is_number, texts)):
            continue
        names_rows = words.REGISTER.are(key) or (words.TIME.within(key) and not any(map(_holds_dates, columns)))
        if len(texts) == 1 and not names_rows:
            titles.append([key, texts.pop()])
        elif name not in names:
            columns.append(Column(key if is_id else name, cells.take(of_record)))
    return Table(columns, np.arange(1, len(records) + 1), titles)


def _texts(values: list[Any]) -> pa.Array:
    """A lone surrogate is valid in JSON, and in no other text."""
    return pa.array([cell_text(value).strip().encode("utf-8", "replace") for value in values], pa.string())


def _holds_dates(column: Column) -> bool:
    sample = [counted_stamp(cell) if len(cell) > 8 else cell for cell in column.sample(5)]
    return bool(sample) and bool(dated(pa.array(sample)).any())
