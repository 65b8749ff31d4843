"""Finding a source's files and reading each into the plain layout."""

import glob
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import pandas as pd

from hems_tasks.errors import HemsError
from hems_tasks.ingest._positions import read_positions
from hems_tasks.ingest.files import formats, limits, stream
from hems_tasks.ingest.files._seams import close_seams
from hems_tasks.ingest.files.archives import is_clutter
from hems_tasks.ingest.files.header import listed
from hems_tasks.ingest.files.members import Origin
from hems_tasks.ingest.files.reading import Job, Reading
from hems_tasks.ingest.files.sessions import read_sessions
from hems_tasks.ingest.files.settings import FileSource
from hems_tasks.ingest.files.text import naming, read_bytes
from hems_tasks.ingest.requests import read_requests

__all__ = ["Reading", "matching_files", "read_file"]


def matching_files(source: FileSource) -> list[Path]:
    """The source's files, in order of name. It is an error if there are none."""
    if source.path.exists() and not source.path.is_dir():
        return [source.path]
    root = _root(source.path)
    pattern = str(source.path.relative_to(root))
    found = [root / name for name in glob.glob(pattern, root_dir=root, recursive=True)]  # noqa: PTH207
    files = {file for path in found for file in (path.rglob("*") if path.is_dir() else [path])}
    wanted = sorted(file for file in files if file.is_file() and not is_clutter(file.relative_to(root)))
    if not wanted:
        problem = "the folder holds no data files" if source.path.is_dir() else "no such file"
        raise HemsError(f"{source.path}: {problem}")
    return wanted


def _root(path: Path) -> Path:
    """The part of a path before any wildcard. Brackets in a folder that exists are not one."""
    return next(folder for folder in (path, *path.parents) if folder.is_dir())


def _home_folder(path: Path, source: FileSource) -> str | None:
    root = _root(source.path)
    folders = path.relative_to(root).parts[:-1] if path.is_relative_to(root) else ()
    keyed = [found[1] for folder in folders if (found := re.fullmatch(r"(?:home|device)_id=(.+)", folder))]
    return next(iter(keyed or [folder for folder in folders if "=" not in folder]), None)


def read_file(
    kind: str, path: Path, source: FileSource, default_timezone: str | None, step_minutes: int = 60
) -> Reading:
    """One file of the source `kind`. A file with a single stamp is taken to cover `step_minutes`."""
    if kind == "requests":
        return read_requests(path, source, default_timezone)
    job = Job(kind, source, default_timezone, step_minutes, Reading())
    if kind == "charging":
        job.reading.chunks = read_sessions(job, path)
        return job.reading
    if kind == "positions":
        job.reading.chunks = iter([read_positions(job, path)])
        return job.reading
    if kind == "submeters":  # the same words and units as telemetry
        job = replace(job, kind="telemetry", submeters=True)
    if kind == "imbalance_signal":
        job = replace(job, kind="imbalance_prices", signal=True)
    with naming(path):
        _check_settings(job)
        chunks = _streamed(job, path)
        if chunks is None:
            data = read_bytes(path, limits.FILE_BYTES)
            chunks = iter([_joined(job, list(formats.tables(job, data, Origin(path, _home_folder(path, source)))))])
    job.reading.chunks = _named(path, chunks)
    return job.reading


def _check_settings(job: Job) -> None:
    layout, unit = job.layout, job.source.unit
    columns = ["time", "end", *filter(None, [layout.member, "issued_at" * layout.issued]), *layout.values]
    for key, names, known in (("columns", job.source.columns, columns), ("unit", unit, list(layout.values))):
        if isinstance(names, dict) and (unknown := [name for name in names if name not in known]):
            raise HemsError(f"`{key}` names {unknown[0]!r}, but {job.kind} has only {listed(known)}")


def _streamed(job: Job, path: Path) -> Iterator[pd.DataFrame] | None:
    if (plain := stream.plain_file(job, path)) is None:
        return None
    try:
        return stream.stream(job, plain)
    except stream.Irregular:
        if path.stat().st_size > limits.FILE_BYTES or plain.rows * len(plain.headers) > limits.CELLS:
            raise
        return None


def _joined(job: Job, parts: list[pd.DataFrame]) -> pd.DataFrame:
    """One table from an archive's. Where they overlap, each column takes its last value."""
    member = job.layout.member
    seams, job.reading.counters = close_seams(job.layout, job.reading.counters)
    parts = [*seams, *parts]
    table = pd.concat(parts, ignore_index=True)
    if len(parts) > 1:
        keys = [name for name in (member, "issued_at", "time") if name in table]
        merged = table.groupby(keys, dropna=False, as_index=False).last()[table.columns]
        values = [name for name in job.layout.values if name in table]
        job.reading.duplicates += int((table[values].count() - merged[values].count()).max())
        table = merged
    return table.astype({member: "category"}) if member else table


def _named(path: Path, chunks: Iterator[pd.DataFrame]) -> Iterator[pd.DataFrame]:
    with naming(path):
        yield from chunks
