"""Finding a source's files and reading each into the plain layout."""

import glob
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd

from hems_tasks.errors import HemsError
from hems_tasks.ingest._positions import read_positions
from hems_tasks.ingest.files import formats, limits, stream
from hems_tasks.ingest.files._advice import Refusal, Trial
from hems_tasks.ingest.files._checks.physical import is_usual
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

_TRIAL_BYTES = 32 * limits.MB
"""How much is read again to try advice on a file. A refused file is read at least `_FEWEST_READS` times."""
_FEWEST_READS = 5
_MOST_READS = 40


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
    load = cache(partial(read_bytes, path, limits.FILE_BYTES))  # a pipe can be read only once

    def attempt(settings: FileSource) -> Job:
        return _read(Job(kind, settings, default_timezone, step_minutes, Reading()), path, load)

    def reads_usual_values(settings: FileSource) -> bool:
        job = attempt(settings)
        return all([is_usual(job, chunk) for chunk in job.reading.chunks])  # noqa: C419 (any chunk can be refused)

    def trial(fewest_reads: int) -> Trial:
        reads = int(np.clip(_TRIAL_BYTES // max(path.stat().st_size, 1), fewest_reads, _MOST_READS))
        return Trial(source, reads_usual_values, reads)

    @contextmanager
    def advising() -> Iterator[None]:
        try:
            yield
        except Refusal as refusal:
            raise trial(_FEWEST_READS).advised(refusal, str(path)) from None

    def advise_on_doubts() -> None:
        while reading.doubts:
            text, remedies = reading.doubts.popitem()
            offered = text + trial(0).offer(remedies)
            for lines in (reading.notes, reading.warnings):
                lines[lines.index(text)] = offered

    def advised(chunks: Iterator[pd.DataFrame]) -> Iterator[pd.DataFrame]:
        with advising():
            yield from chunks
        advise_on_doubts()

    with advising():
        reading = attempt(source).reading
    advise_on_doubts()
    load.cache_clear()
    reading.chunks = advised(reading.chunks)
    return reading


def _read(job: Job, path: Path, load: Callable[[], bytes]) -> Job:
    """The job as it was carried out, with its reading."""
    if job.kind == "requests":
        return replace(job, reading=read_requests(path, job.source, job.default_timezone))
    if job.kind == "charging":
        job.reading.chunks = read_sessions(job, path)
        return job
    if job.kind == "positions":
        job.reading.chunks = iter([read_positions(job, path)])
        return job
    if job.kind == "submeters":  # the same words and units as telemetry
        job = replace(job, kind="telemetry", submeters=True)
    if job.kind == "imbalance_signal":
        job = replace(job, kind="imbalance_prices", signal=True)
    with naming(path):
        _check_settings(job)
        chunks = _streamed(job, path)
        if chunks is None:
            (table,) = formats.tables(job, load(), Origin(path, _home_folder(path, job.source)))
            chunks = iter([_with_seams(job, table)])
    job.reading.chunks = _named(path, chunks)
    return job


def _check_settings(job: Job) -> None:
    layout = job.layout
    columns = ["time", "end", *filter(None, [layout.member, "issued_at" * layout.issued]), *layout.values]
    for key, known in (("columns", columns), ("unit", list(layout.values)), ("scale", list(layout.values))):
        names = getattr(job.source, key)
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


def _with_seams(job: Job, table: pd.DataFrame) -> pd.DataFrame:
    """Adds the intervals between the counters of the file's tables, where none of the tables gives them."""
    member = job.layout.member
    seams, job.reading.counters = close_seams(job.layout, job.reading.counters)
    if seams:
        table = pd.concat([*seams, table], ignore_index=True)
        table = table.groupby([member, "time"], as_index=False).last()[table.columns]
    return table.astype({member: "category"}) if member else table


def _named(path: Path, chunks: Iterator[pd.DataFrame]) -> Iterator[pd.DataFrame]:
    with naming(path):
        yield from chunks
