"""Keeps the files that other systems pick up equal to the day's record.

The archive is the truth, and these files are a copy of it. The runner calls `deliver` after every stage from `publish`
on, so a retry or any later stage mends what a crash between the two left undone.
"""

import datetime as dt
from pathlib import Path

import pandas as pd

from hems_tasks import clock
from hems_tasks.errors import HemsError
from hems_tasks.market.files import write_csv, write_json
from hems_tasks.stages._archive.documents import deliver_documents
from hems_tasks.stages._table import STAGES
from hems_tasks.store.files import partition, replacing, sha256, write_text, writing_to
from hems_tasks.store.runs import RECORDS, Archive, Run

_WRITERS = {"csv": write_csv, "json": write_json}


def pickup_folder(archive: Archive, date: dt.date) -> Path:
    return archive.store / "published" / partition("community", archive.community) / partition("day", date)


def record_in_force(archive: Archive, date: dt.date) -> Run | None:
    """Returns the day's record. If a damaged manifest hides it, returns the version whose bid was last published."""
    try:
        return archive.record(date)
    except HemsError:
        for source in _read_note(pickup_folder(archive, date) / ".bids.source")[:1]:
            for run in archive.versions(date):
                if source.startswith(f"{run.path.name}/"):
                    return run
        raise


def deliver(archive: Archive, date: dt.date) -> list[str]:
    """Writes whatever is missing or out of date, and returns alerts."""
    if archive.shelf != RECORDS or record_in_force(archive, date) is None:
        return []
    written, errors, alerts = [], [], []
    with archive.lock(f"{date}-pickup"):
        record, folder = record_in_force(archive, date), pickup_folder(archive, date)
        assert record is not None
        for name in _published():
            try:
                if _mirror(record, name, folder):
                    written.append(name)
            except HemsError as error:  # a damaged bid or offer must not hold back the set-points
                errors.append(error)
        try:
            alerts = deliver_documents(record, folder)
        except HemsError as error:
            errors.append(error)
    if errors:
        raise errors[0]
    gate = pd.Timestamp(record.manifest("begin")["gate"])
    if "bids" in written and record.manifest("publish")["kind"] == "live" and clock.now() >= gate:
        alerts.append(f"{record.key}: its bid files were written after the gate; check that the bid reached the market")
    return alerts


def deliver_or_alert(archive: Archive, date: dt.date) -> list[str]:
    """Runs `deliver`, and turns its error into an alert, so that the calling stage's own work stands."""
    try:
        return deliver(archive, date)
    except HemsError as error:
        return [f"{archive.community} {date}: the published files are out of date: {error}"]


def altered_files(archive: Archive, date: dt.date) -> list[Path]:
    """Returns the published files that have changed since they were written. Missing ones are just written again."""
    folder = pickup_folder(archive, date)

    def look() -> set[Path]:
        hashes = {
            folder / f"{name}.{suffix}": digest
            for name in _published()
            for suffix, digest in zip(_WRITERS, _read_note(folder / f".{name}.source")[1:], strict=False)
        }
        return {path for path, digest in hashes.items() if path.is_file() and sha256(path) != digest}

    # A step may have replaced a file meanwhile; real damage shows twice.
    return sorted(suspects & look()) if (suspects := look()) else []


def _published() -> dict[str, str]:
    """Maps each published table to its stage. The stages' order puts the bids first, as they have a deadline."""
    return {table: stage.name for stage in STAGES.values() for table in stage.publishes}


def _read_note(note: Path) -> list[str]:
    """Reads a table's hidden note: the attempt that its files came from, then their hashes if the note has them."""
    try:
        return note.read_bytes().decode(errors="replace").splitlines()
    except (FileNotFoundError, NotADirectoryError):
        return []


def _mirror(record: Run, name: str, folder: Path) -> bool:
    """Brings a table's published files up to date, and returns whether it wrote them.

    The hidden note is written last, so that a crash leaves the files marked as out of date.
    """
    stage, note = _published()[name], folder / f".{name}.source"
    paths = {folder / f"{name}.{suffix}": write for suffix, write in _WRITERS.items()}
    source = record.folder(stage).relative_to(record.path.parent).as_posix() if record._has(stage, name) else None
    with writing_to(folder):
        if _read_note(note)[:1] == [source] and all(map(Path.is_file, paths)):
            return False
        for stale in (note, *folder.glob(".*.tmp"), *(() if source else paths)):
            stale.unlink(missing_ok=True)
    if source is None:
        return False
    header, table = _header(record, name), _table(record, name)
    for path, write in paths.items():
        with replacing(path) as draft:
            write(draft, header, table)
    write_text(note, "\n".join([source, *map(sha256, paths)]))
    return True


def _header(record: Run, name: str) -> dict[str, object]:
    begun, published, stage = record.manifest("begin"), record.manifest("publish"), _published()[name]
    return {
        "table": name,
        "community": record.key.community,
        "day": record.key.day,
        "timezone": begun["config"]["timezone"],
        "step_minutes": begun["config"]["step_minutes"],
        "version": record.key.version,
        "kind": published["kind"],
        "fallback": published["fallback"],
        "synthetic": begun["synthetic"],
        "published_at": published["published_at"] if stage == "solve" else record.manifest(stage)["finished_at"],
    }


def _table(record: Run, name: str) -> pd.DataFrame:
    table = record.table(_published()[name], name)
    if name == "setpoints" and record.manifest("resolve")["live"]:
        # A controller needs only what lies ahead, and this is written at every step.
        table = table[table["time"] >= table["decided_at"].max()]
        if record._has("resolve", "setpoints_now"):
            # The archive has the running step's mean over time, and a device needs what holds from now on.
            now = record.table("resolve", "setpoints_now").reindex(columns=table.columns)
            table = pd.concat([now, table[table["time"] > now["time"].iloc[0]]], ignore_index=True)
    return table
