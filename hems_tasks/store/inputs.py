"""A community's inputs: every reading ever ingested, with the revision that brought it.

An ingest prepares its files in a staging folder and seals it by writing the next head there. It then moves the files
into place, and the head last. Readers skip rows newer than their head, so they never see half an ingest. After a
crash, the next ingest finishes a sealed staging folder and discards an unsealed one.
"""

import datetime as dt
import json
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
from filelock import FileLock

from hems_tasks.errors import HemsError
from hems_tasks.layout import LAYOUTS
from hems_tasks.store import root as store_root
from hems_tasks.store.files import flush, flush_folder, sha256, write_text, writing_to
from hems_tasks.store.input_head import Entry, Folders, Head, read_json
from hems_tasks.store.input_merge import Counts, merge
from hems_tasks.store.input_rows import from_table, read_members, read_parquet, write_parquet
from hems_tasks.store.input_snapshot import Snapshot
from hems_tasks.store.input_spool import Spool
from hems_tasks.store.view import View


@dataclass(frozen=True)
class Receipt:
    """What is remembered of a file or request, so that it need not be read again."""

    fingerprint: str = ""
    stamp: str = ""
    """A sign that another look is not worth it, such as a file's times or the date of the last request."""
    notes: tuple[str, ...] = ()


class Batch:
    """Rows of one source from any number of origins, which become one revision."""

    def __init__(self, source: str, spool: Spool, folder: Path) -> None:
        self._layout, self._spool, self._folder = LAYOUTS[source], spool, folder
        self._origins = 0
        self.receipts: dict[str, Receipt] = {}
        """By origin. They are committed together with the rows."""
        self.counts = Counts()
        """Known once the batch is committed."""

    def add(self, chunks: Iterable[pd.DataFrame]) -> None:
        """Takes all of one origin's tables or, if reading them raises, none."""
        self._origins += 1
        try:
            for chunk in chunks:
                rows = from_table(chunk, self._layout)
                with writing_to(self._folder):
                    self._spool.add(rows, self._origins)
        except BaseException:
            self._spool.withdraw(self._origins)
            raise


class Inputs:
    def __init__(
        self, root: Path, community: str, timezone: str, delays: Mapping[str, dt.timedelta] | None = None
    ) -> None:
        """`delays` are by source, and hold in every view."""
        store_root.check_format(root)
        self._delays = delays
        self._folders, self._timezone = Folders(root, community), timezone
        self._staging = self._folders.state / "staging"
        self._seal = self._staging / "head.json"

    @property
    def revision(self) -> int:
        """Rises by one with each ingest that changes something; 0 for an empty store."""
        return Head.read(self._folders.head).revision

    def view(
        self, cut: pd.Timestamp, revision: int | None = None, on_damage: Callable[[str], None] | None = None
    ) -> View:
        """What was known at `cut`, according to that revision or else the latest.

        A file that cannot be read is an error, unless `on_damage` takes the message; it then reads as a gap.
        """
        try:
            head = Head.read(self._folders.head)
        except HemsError as error:
            if on_damage is None or revision is not None:
                raise
            on_damage(str(error))
            head = Head()
        if revision is not None and revision > head.revision:
            raise HemsError(
                f"revision {revision} of the inputs is needed, but {self._folders.head} ends at revision "
                f"{head.revision}"
            )
        revision = head.revision if revision is None else revision
        return View(Snapshot(self._folders, head, revision, self._timezone, on_damage), cut, self._delays)

    def _latest_members(self, source: str, days: int) -> set[str]:
        """The homes or devices in the source's last files, whatever their time. It is not for decisions."""
        periods = sorted(Head.read(self._folders.head).sources.get(source, ()))[-days:]
        return {
            name for period in periods for name in read_members(self._folders.data(source, period), LAYOUTS[source])
        }

    def receipts(self, source: str) -> dict[str, Receipt]:
        path = self._folders.state / _receipts_name(source)
        try:
            return {
                origin: Receipt(one["fingerprint"], one["stamp"], tuple(one.get("notes", ())))
                for origin, one in (read_json(path) or {}).items()
            }
        except (KeyError, TypeError, AttributeError):
            raise HemsError(f"{path} is damaged; restore it from a backup") from None

    def copy_to(self, root: Path) -> None:
        """A store to try an ingest on. Links stand in for the partitions, which an ingest only ever replaces."""
        if self._seal.exists():
            with writing_to(self._staging), FileLock(self._folders.state / "lock"):
                self._finish()
        copy, head = Folders(root, self._folders.community), Head.read(self._folders.head)
        write_text(copy.head, head.text())
        for source in LAYOUTS:
            write_text(copy.state / _receipts_name(source), json.dumps(self.receipts(source), default=vars))
            for period in head.sources.get(source, ()):
                copy.data(source, period).parent.mkdir(parents=True)
                copy.data(source, period).symlink_to(self._folders.data(source, period).absolute())

    def write(self, source: str, chunks: Iterable[pd.DataFrame], origin: str) -> Counts:
        """Stores tables in the plain layout, all or nothing."""
        with self.batch(source) as batch:
            batch.add(chunks)
            batch.receipts[origin] = Receipt()
        return batch.counts

    @contextmanager
    def batch(self, source: str, progress: Callable[[str], None] | None = None) -> Iterator[Batch]:
        """Commits what was added when the block ends, unless it raises."""
        store_root.create(self._folders.root)
        state = self._folders.state
        with writing_to(state):
            state.mkdir(parents=True, exist_ok=True)
            scratch = tempfile.TemporaryFile(dir=state)  # noqa: SIM115
        try:
            spool = Spool(LAYOUTS[source], scratch)
            batch = Batch(source, spool, state)
            yield batch
            with writing_to(state), FileLock(state / "lock"):
                self._finish()
                try:
                    batch.counts = self._stage(source, spool, batch.receipts, progress)
                finally:
                    self._finish()
        finally:
            with suppress(OSError):  # closing flushes, which fails again on a full disk
                scratch.close()

    def damaged(self) -> list[Path]:
        """The files that are missing or differ from what was written."""
        try:
            suspects = self._mismatches()
            # An ingest may have replaced a file meanwhile; real damage shows twice.
            return sorted(suspects & self._mismatches()) if suspects else []
        except HemsError:
            return [self._folders.head]

    def _mismatches(self) -> set[Path]:
        sealed, head = Head.read(self._seal), Head.read(self._folders.head)
        if not head.revision and not sealed.revision and self._has_partitions():
            return {self._folders.head}
        found = set()
        for source in head.sources.keys() & LAYOUTS.keys():
            for period, entry in head.sources[source].items():
                path, coming = self._folders.data(source, period), sealed.sources.get(source, {}).get(period, entry)
                if not path.is_file() or sha256(path) not in (entry.sha256, coming.sha256):
                    found.add(path)
        for source in LAYOUTS:
            try:
                self.receipts(source)
            except HemsError:
                found.add(self._folders.state / _receipts_name(source))
        return found

    def _has_partitions(self) -> bool:
        return any(any(self._folders.data(source, "").parents[1].glob("*/data.parquet")) for source in LAYOUTS)

    def _stage(
        self, source: str, spool: Spool, receipts: Mapping[str, Receipt], progress: Callable[[str], None] | None
    ) -> Counts:
        head, counts, written = Head.read(self._folders.head), Counts(), {}
        if not head.revision and self._has_partitions():
            raise HemsError(f"{self._folders.head} is missing; restore it from a backup")
        layout, entries, revision = LAYOUTS[source], head.sources.get(source, {}), head.revision + 1
        self._staging.mkdir()
        for stamp, incoming in spool.partitions():
            period = str(stamp)
            path, old = self._folders.data(source, period), entries.get(period)
            if progress:
                progress(f"storing {source} of {period}")
            if old and not (path.is_file() and sha256(path) == old.sha256):
                raise HemsError(f"{path} is damaged or missing; restore it from a backup")
            rows, merged = merge(read_parquet(path, layout) if old else None, incoming, revision)
            counts += merged
            if rows is not None:
                draft = self._staging / f"{source}.{period}.parquet"
                write_parquet(rows, layout, draft)
                flush(draft)
                span = int(rows.time.min()), int((rows.time + rows.length).max())
                content = rows.as_of(revision).digest()
                written[period] = Entry(sha256(draft), content, old.created if old else revision, revision, *span)
        for period in written:  # before the seal, as a folder takes disk space and a move does not
            self._folders.data(source, period).parent.mkdir(parents=True, exist_ok=True)
        if receipts:
            text = json.dumps({**self.receipts(source), **receipts}, default=vars, sort_keys=True)
            write_text(self._staging / _receipts_name(source), text)
        if written:
            head = Head(revision, {**head.sources, source: {**entries, **written}})
        if written or receipts:
            write_text(self._seal, head.text())
        return counts

    def _finish(self) -> None:
        """Moves a sealed staging folder into place and removes any other. Safe to repeat after a crash."""
        if self._seal.exists():
            for draft in sorted(self._staging.glob("*.parquet")):
                draft.replace(self._folders.data(*draft.stem.split(".")))
            for draft in self._staging.glob(_receipts_name("*")):
                draft.replace(self._folders.state / draft.name)
            self._seal.replace(self._folders.head)
            flush_folder(self._folders.state)
        if self._staging.exists():
            shutil.rmtree(self._staging)


def _receipts_name(source: str) -> str:
    return f"receipts-{source}.json"
