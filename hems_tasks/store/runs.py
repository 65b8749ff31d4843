"""The archive of runs. Every run of a day is a new version, and each of its stages appears whole or not at all.

runs/community=C/day=D/version=N/stage=S/attempt=K/ holds a stage's tables and its manifest.json. Beside the
attempts, failure.json says why the stage's last try failed.
"""

import datetime as dt
import json
import shutil
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from filelock import FileLock

from hems_tasks.errors import HemsError
from hems_tasks.store import root
from hems_tasks.store.files import flush, flush_folder, partition, sha256, write_text, writing_to

RECORDS = "runs"
"""The shelf of real runs. Others, under backtests/, each hold a separate history on the same inputs."""
_ROWS_WORTH_THREADS = 100_000
_MANIFEST = "manifest.json"
_FAILURE = "failure.json"


@dataclass(frozen=True)
class RunKey:
    """All that one task tells the next."""

    store: str
    community: str
    day: str
    version: int
    shelf: str = RECORDS

    def __str__(self) -> str:
        return f"{self.community} {self.day} version {self.version}"


class Run:
    def __init__(self, key: RunKey) -> None:
        self.key, self.date = key, dt.date.fromisoformat(key.day)
        self.archive = Archive(Path(key.store), key.community, key.shelf)
        self.path = self.archive.path / partition("day", key.day) / partition("version", key.version)
        self._skipped: set[tuple[str, int]] = set()

    def done(self, stage: str) -> bool:
        return bool(self._attempts(stage))

    def stages(self) -> list[str]:
        return [stage for stage in sorted(_values(self.path, "stage")) if self.done(stage)]

    def manifest(self, stage: str) -> dict[str, Any]:
        """The facts of the stage's latest attempt, with the hash of each table under `files`."""
        return _read_manifest(self.folder(stage))

    def _has(self, stage: str, table: str) -> bool:
        """Whether that stage is done and made that table."""
        return self.done(stage) and f"{table}.parquet" in self.manifest(stage)["files"]

    @property
    def _is_closed(self) -> bool:
        """Whether it is the record of a closed day."""
        return self.done("close")

    @property
    def _latest_settlement(self) -> str:
        """The stage that the next day starts from. A closed day's corrections stand beside its settlement."""
        return "correction" if self.done("correction") else "settle"

    def table(self, stage: str, name: str) -> pd.DataFrame:
        with self._opened(stage, name) as file:
            is_large = file.metadata.num_rows > _ROWS_WORTH_THREADS
            return file.read(use_threads=is_large).to_pandas(use_threads=is_large)

    def _rows_at(self, stage: str, name: str, time: pd.Timestamp) -> pd.DataFrame:
        """One step of a table, without ever holding a large fleet's whole day in memory."""
        with self._opened(stage, name) as file:
            parts = [part.filter(pc.field("time") == time) for part in file.iter_batches(use_threads=False)]
            return pa.Table.from_batches(parts, file.schema_arrow).to_pandas()

    @contextmanager
    def _opened(self, stage: str, name: str) -> Iterator[pq.ParquetFile]:
        path = self.folder(stage) / f"{name}.parquet"
        try:
            with pq.ParquetFile(path) as file:
                yield file
        except (OSError, pa.ArrowException) as error:
            raise HemsError(f"cannot read {path}: {error}; `hems verify` lists damaged files") from error

    def tables(self, stage: str) -> dict[str, pd.DataFrame]:
        return {path.stem: self.table(stage, path.stem) for path in sorted(self.folder(stage).glob("*.parquet"))}

    def folder(self, stage: str) -> Path:
        attempts = self._attempts(stage)
        if not attempts:
            raise HemsError(f"{self.key} has not been through its {stage} stage")
        return self._attempt(stage, attempts[-1])

    def write(self, stage: str, tables: Mapping[str, pd.DataFrame], facts: Mapping[str, Any]) -> None:
        """Adds an attempt, which is what readers get from then on. Hold the stage's lock."""
        target = self._attempt(stage, max(self._all_attempts(stage), default=0) + 1)
        draft = self.path / f".draft-{stage}-{uuid.uuid4().hex}"
        with writing_to(target):
            for abandoned in self.path.glob(f".draft-{stage}-*"):
                shutil.rmtree(abandoned)
            try:
                draft.mkdir(parents=True)
                for name, table in tables.items():
                    arrow = pa.Table.from_pandas(table, preserve_index=False).replace_schema_metadata()
                    pq.write_table(arrow, draft / f"{name}.parquet", compression="zstd")
                files = {path.name: sha256(path) for path in sorted(draft.iterdir())}
                (draft / _MANIFEST).write_text(json.dumps({**facts, "files": files}, indent=1), encoding="utf-8")
                for path in draft.iterdir():
                    flush(path)
                target.parent.mkdir(exist_ok=True)
                draft.rename(target)
                for folder in (target, target.parent, self.path):
                    flush_folder(folder)
            finally:
                shutil.rmtree(draft, ignore_errors=True)

    def _copy_from(self, source: "Run", stages: list[str], changes: Mapping[str, Mapping[str, Any]]) -> None:
        """Makes this version, all at once, from those stages of another. `changes` are facts by stage."""
        draft = self.path.with_name(f".draft-{uuid.uuid4().hex}")
        with writing_to(self.path):
            try:
                for stage in stages:
                    folder = draft / self._attempt(stage, 1).relative_to(self.path)
                    shutil.copytree(source.folder(stage), folder)
                    manifest = {**source.manifest(stage), **changes.get(stage, {})}
                    (folder / _MANIFEST).write_text(json.dumps(manifest, indent=1), encoding="utf-8")
                for path in draft.rglob("*"):
                    (flush if path.is_file() else flush_folder)(path)
                shutil.rmtree(self.path, ignore_errors=True)  # left by a run that died before its first stage
                draft.rename(self.path)
                flush_folder(self.path.parent)
            finally:
                shutil.rmtree(draft, ignore_errors=True)

    def failure(self, stage: str) -> dict[str, Any] | None:
        """The `cause` and `failed_at` of the stage's last try, if that failed."""
        try:
            return json.loads(self._failure_path(stage).read_text(encoding="utf-8"))
        except (OSError, ValueError):
            return None

    def write_failure(self, stage: str, facts: Mapping[str, Any]) -> None:
        write_text(self._failure_path(stage), json.dumps(facts, indent=1))

    def forget_failure(self, stage: str) -> None:
        if (path := self._failure_path(stage)).exists():
            with writing_to(path):
                path.unlink(missing_ok=True)

    def skip_damaged(self, stage: str) -> list[Path]:
        """From now on reads the stage's latest whole attempt. Returns the damaged files of those that it skips."""
        found = []
        for attempt in reversed(self._attempts(stage)):
            if not (damaged := _damaged(self._attempt(stage, attempt))):
                break
            self._skipped.add((stage, attempt))
            found += damaged
        return found

    def prune(self, stage: str, keep: int) -> None:
        """Drops all but the last attempts of a stage whose every attempt holds all that went before."""
        for attempt in self._attempts(stage)[:-keep]:
            doomed = self._attempt(stage, attempt).rename(self.path / f".draft-{stage}-{uuid.uuid4().hex}")
            shutil.rmtree(doomed)

    @contextmanager
    def lock(self, stage: str) -> Iterator[None]:
        with _locked(self.path / f".{stage}.lock"):
            yield

    @contextmanager
    def trying(self, stage: str) -> Iterator[int]:
        """Yields how many earlier tries of the stage died with their process. Hold the stage's lock."""
        crashes = len(list(self.path.glob(f".trying-{stage}-*")))
        mark = self.path / f".trying-{stage}-{crashes}"
        with writing_to(mark):
            mark.touch()
        try:
            yield crashes
        finally:
            mark.unlink(missing_ok=True)

    def damaged(self) -> list[Path]:
        """Files that are missing, or differ from what was written."""
        return [path for folder in sorted(self.path.glob("stage=*/attempt=*")) for path in _damaged(folder)]

    def _failure_path(self, stage: str) -> Path:
        return self.path / partition("stage", stage) / _FAILURE

    def _attempts(self, stage: str) -> list[int]:
        return [attempt for attempt in self._all_attempts(stage) if (stage, attempt) not in self._skipped]

    def _all_attempts(self, stage: str) -> list[int]:
        return sorted(map(int, _values(self.path / partition("stage", stage), "attempt")))

    def _attempt(self, stage: str, attempt: int) -> Path:
        return self.path / partition("stage", stage) / partition("attempt", attempt)


class Archive:
    """The runs of one community."""

    def __init__(self, store: Path, community: str, shelf: str = RECORDS) -> None:
        root.check_format(store)
        self.store, self.community, self.shelf = store, community, shelf
        self.path = store / shelf / partition("community", community)

    def days(self) -> list[dt.date]:
        return sorted(map(dt.date.fromisoformat, _values(self.path, "day")))

    def runs(self, date: dt.date) -> list[Run]:
        """Oldest first."""
        return [run for run in self.versions(date) if run.done("begin")]

    def versions(self, date: dt.date) -> list[Run]:
        """Also those without their first stage."""
        return [self._run(date, version) for version in self._versions(date)]

    def find(self, date: dt.date, run_id: str) -> Run | None:
        return next((run for run in self.runs(date) if run.manifest("begin")["run_id"] == run_id), None)

    def record(self, date: dt.date) -> Run | None:
        """The version that counts. A closed one always does. Otherwise the last live bid does.

        Without a live bid, the newest settled replay counts, or else the newest replay.
        sql/records.sql states the same rule.
        """
        ranked = []
        for run in self.runs(date):
            if run._is_closed:
                return run
            facts = run.manifest("publish") if run.done("publish") else {"kind": None}
            if facts["kind"] == "live":
                ranked.append(((2, facts["published_at"], run.key.version), run))
            elif facts["kind"] == "replay":
                ranked.append(((int(run.done("settle")), "", run.key.version), run))
        return max(ranked, key=lambda entry: entry[0])[1] if ranked else None

    def records_before(self, date: dt.date) -> Iterator[Run]:
        """Latest first."""
        return filter(None, (self.record(day) for day in reversed(self.days()) if day < date))

    def records_after(self, date: dt.date) -> Iterator[Run]:
        return filter(None, (self.record(day) for day in self.days() if day > date))

    def _corrected(self) -> list[Run]:
        """The closed records whose readings or prices have changed since, oldest first."""
        folders = {path.parents[1] for path in self.path.glob("day=*/version=*/stage=correction/attempt=*")}
        days = sorted(dt.date.fromisoformat(folder.parent.name.removeprefix("day=")) for folder in folders)
        return [run for run in map(self.record, days) if run]

    def new_run(self, date: dt.date) -> Run:
        """The next version. Hold the day's lock until its first stage is written."""
        versions = self._versions(date)
        # A run that died before it wrote anything leaves its number free.
        unused = bool(versions) and not self._run(date, versions[-1]).done("begin")
        return self._run(date, versions[-1] if unused else max(versions, default=0) + 1)

    @contextmanager
    def lock(self, name: object) -> Iterator[None]:
        root.create(self.store)
        with _locked(self.path / ".locks" / f"{name}.lock"):
            yield

    def _versions(self, date: dt.date) -> list[int]:
        return sorted(map(int, _values(self.path / partition("day", date), "version")))

    def _run(self, date: dt.date, version: int) -> Run:
        return Run(RunKey(str(self.store), self.community, date.isoformat(), version, self.shelf))


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    lock = FileLock(path)
    with writing_to(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    try:
        yield
    finally:
        lock.release()


def _values(folder: Path, key: str) -> list[str]:
    names = (path.name for path in folder.iterdir()) if folder.is_dir() else ()
    return [name.removeprefix(f"{key}=") for name in names if name.startswith(f"{key}=")]


def _damaged(folder: Path) -> list[Path]:
    try:
        files = _read_manifest(folder)["files"]
    except HemsError:
        return [folder / _MANIFEST]
    paths = {folder / name: digest for name, digest in files.items()}
    return [path for path, digest in paths.items() if not path.is_file() or sha256(path) != digest]


def _read_manifest(folder: Path) -> dict[str, Any]:
    try:
        manifest = json.loads((folder / _MANIFEST).read_text(encoding="utf-8"))
        manifest["files"].items()
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise HemsError(f"{folder / _MANIFEST} is damaged; `hems verify` lists damaged files") from error
    return manifest
