"""Loads the sources into the store."""

import hashlib
import math
import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from importlib.metadata import version
from pathlib import Path

import pandas as pd

from hems_tasks import clock
from hems_tasks.clock import Day
from hems_tasks.config import Config
from hems_tasks.demo.feed import Feed
from hems_tasks.demo.world import Place
from hems_tasks.errors import HemsError
from hems_tasks.ingest.files.read import Reading, matching_files, read_file
from hems_tasks.ingest.files.settings import FileSource
from hems_tasks.ingest.settings import Source, Synthetic
from hems_tasks.ingest.summary import IngestLog, IngestSummary, Window
from hems_tasks.stages._1_inputs.counters import add_seams
from hems_tasks.stages._1_inputs.ingest_openadr import fetch_limits
from hems_tasks.stages._1_inputs.ingest_services import fetch
from hems_tasks.stages._1_inputs.ingest_signal import fetch_signal
from hems_tasks.stages._time_limits import cause, within
from hems_tasks.store import root as store_root
from hems_tasks.store.files import sha256
from hems_tasks.store.input_merge import Counts
from hems_tasks.store.inputs import Inputs, Receipt

_SYNTHETIC = "synthetic:"
_MOST_LINES = 10
_SETTLED_NS = 2 * 10**9
_LEAST_GENERATED = pd.Timedelta(days=42)
"""The shortest synthetic history. Devices learn from weeks of it, however short `history_days` is."""
_LEAST_PATIENCE_S = 30.0
_LIVE_PATIENCE_S = 20.0
"""How long a live step goes on sending requests to a service. The next step asks again."""


def ingest(
    config: Config, first: Day | None = None, last: Day | None = None, progress: Callable[[str], None] | None = None
) -> IngestSummary:
    """Loads changed files whole, and fetches what the store lacks for planning the days from first to last.

    A file or service that cannot be read becomes an alert, and everything else is stored.
    """
    now = clock.now()
    if first is None:
        first = Day.containing(now, config.timezone, config.step_minutes)
        last = last or first.shifted(1)
    job = _job(config, first, last or first, progress)
    sources = config.sources.given()
    for name, source in sources.items():
        job.refuse_mixing(name, source)
    gate = config.gate(first) if last in (None, first) and config.decision_time(first) <= now else None
    counts = {name: job.load(name, source, gate) for name, source in sources.items()}
    return IngestSummary(counts, job.inputs.revision, tuple(job.log.alerts), tuple(job.log.notes))


def ingest_in_a_hurry(config: Config, name: str, today: Day) -> list[str]:
    """Loads one source for a live step, and returns its alerts."""
    job = replace(_job(config, today, today.shifted(1), None), patience_s=_LIVE_PATIENCE_S)
    source = config.sources.given()[name]
    job.refuse_mixing(name, source)
    job.load(name, source, None)
    return job.log.alerts


def _job(config: Config, first: Day, last: Day, progress: Callable[[str], None] | None) -> "_Job":
    inputs = Inputs(config.store, config.name, config.timezone)
    store_root.create(config.store)
    # The decision falls on the day before the first, and its history reaches back from there.
    window = Window(first.shifted(-config.history_days - 1).start, first.shifted(-1).start, last.end, clock.now())
    return _Job(config, inputs, window, IngestLog(), progress or (lambda _: None))


def file_notes(inputs: Inputs, name: str) -> list[str]:
    """Returns notes on a source's stored files: their duplicate rows, and what was assumed in reading them."""
    files = defaultdict(list)
    for origin, receipt in _receipts_if_whole(inputs, name).items():
        for note in receipt.notes if receipt.notes and Path(origin).exists() else ():
            files[note].append(origin)
    lines = [
        f"{name}: {paths[0]}{f' and {len(paths) - 1} more' if paths[1:] else ''}: {note}"
        for note, paths in files.items()
    ]
    return _shortened(lines, f"{name}: {{}} more notes are not listed; `hems read` shows a file's notes")


def _receipts_if_whole(inputs: Inputs, name: str) -> dict[str, Receipt]:
    """Returns a source's receipts, or none if they are damaged. That source's own ingest alerts on the damage."""
    try:
        return inputs.receipts(name)
    except HemsError:
        return {}


@dataclass(frozen=True)
class _Job:
    config: Config
    inputs: Inputs
    window: Window
    log: IngestLog
    progress: Callable[[str], None]
    patience_s: float = math.inf

    def refuse_mixing(self, name: str, source: Source) -> None:
        """Refuses to mix synthetic and real data. Made-up readings must not enter a real bid or replace real ones."""
        synthetic = source.synthetic is not None
        if any(origin.startswith(_SYNTHETIC) != synthetic for origin in _receipts_if_whole(self.inputs, name)):
            stored, given = ("real", "synthetic") if synthetic else ("synthetic", "real")
            raise HemsError(
                f"the store holds {stored} {name} for the community {self.config.name!r}, and the config gives "
                f"{given} ones; change `name`, or use another store"
            )

    def load(self, name: str, source: Source, gate: pd.Timestamp | None) -> Counts:
        """Loads one source from each of its origins, such as files and a service. A failure becomes an alert.

        Before a bid's gate, each origin gets a quarter of the time left, but at least 30 seconds.
        """
        origins: list[Callable[[], Counts]] = []
        if source.synthetic:
            origins.append(partial(self._generate, name, source.synthetic))
        if source.path:
            origins.append(partial(self._read_files, name, source))
        if source.openadr:
            origins.append(partial(fetch_limits, self.inputs, source.openadr, self.window, self.log, self.patience_s))
        if name == "imbalance_signal" and (source.elia or source.tennet):
            origins.append(partial(fetch_signal, self.inputs, source, self.window, self.log))
        elif source.entsoe or source.open_meteo or source.elia:
            origins.append(
                partial(fetch, self.config, self.inputs, name, self.window, self.log, self.progress, self.patience_s)
            )
        counts = Counts()
        for origin in origins:
            left_s = (gate - clock.now()).total_seconds() if gate else 0
            try:
                counts += within(max(left_s / 4, _LEAST_PATIENCE_S), origin) if left_s > 0 else origin()
            except Exception as error:
                self.log.alerts.append(f"{name}: {cause(error)}")
        return counts

    def _generate(self, name: str, settings: Synthetic) -> Counts:
        location, timezone = self.config.location, self.config.timezone
        if location:
            place = Place(location.latitude, location.longitude, timezone)
        else:
            place = Place(52.0, pd.Timestamp("2025-01-01", tz=timezone).utcoffset().total_seconds() / 240, timezone)
        minutes = 1 if name == "imbalance_signal" else min(self.config.step_minutes, 15)
        feed, receipts = Feed(name, settings, place, minutes), self.inputs.receipts(name)
        since = min(self.window.start, self.window.needed_from - _LEAST_GENERATED)
        with self.inputs.batch(name, self.progress) as batch:
            for start, end in feed.deliveries(since, self.window.end, self.window.now):
                origin = f"{_SYNTHETIC}{start.date()}"
                receipt = Receipt(_digest(settings.model_dump_json(), place, feed.minutes, end))
                if receipts.get(origin) != receipt:
                    self.progress(f"generating synthetic {name} of {start.date()}")
                    batch.add([feed.table(start, end)])
                    batch.receipts[origin] = receipt
        return batch.counts

    def _read_files(self, name: str, source: Source) -> Counts:
        paths = matching_files(source)
        options = source.model_dump_json(include=set(FileSource.model_fields))
        how = _digest(options, self.config.timezone, version("hems"))
        receipts, refused, duplicates, counters = self.inputs.receipts(name), [], 0, []
        with self.inputs.batch(name, self.progress) as batch:
            for path in paths:
                old = receipts.get(str(path), Receipt())
                try:
                    new = _receipt(path, how, old)
                    if new.fingerprint != old.fingerprint:
                        self.progress(f"reading {path}")
                        reading = read_file(name, path, source, self.config.timezone, self.config.step_minutes)
                        batch.add(reading.chunks)
                        new = replace(new, notes=_notes(reading))
                        duplicates += reading.duplicates
                        counters += reading.counters
                except Exception as error:  # whatever one file does to the reader, the bid must go out
                    refused.append(f"{name}: {error}" if str(path) in str(error) else f"{name}: {path}: {error}")
                    continue
                if new != old:
                    batch.receipts[str(path)] = new
            add_seams(batch, name, counters, receipts)
        self.log.alerts.extend(_shortened(refused, f"{name}: {{}} more files could not be read"))
        self.log.notes.extend(file_notes(self.inputs, name))
        return batch.counts + Counts(duplicates=duplicates)


def _notes(reading: Reading) -> tuple[str, ...]:
    duplicates = [f"duplicate rows: {reading.duplicates:,}; the last of each counts"] if reading.duplicates else []
    return (*duplicates, *reading.warnings)


def _shortened(lines: list[str], rest: str) -> list[str]:
    return lines if len(lines) <= _MOST_LINES else [*lines[:_MOST_LINES], rest.format(len(lines) - _MOST_LINES)]


def _receipt(path: Path, how: str, old: Receipt) -> Receipt:
    """Returns a file's fingerprint. The file is hashed only if the file system says that it was touched."""
    status = path.stat()
    stamp = _digest(how, status.st_size, status.st_ino, status.st_mtime_ns, status.st_ctime_ns)
    if stamp == old.stamp:
        return old
    # File times are coarse: a file that was written just now can change again and keep them.
    settled = time.time_ns() - status.st_ctime_ns > _SETTLED_NS
    return replace(old, fingerprint=_digest(how, sha256(path)), stamp=stamp if settled else "")


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]
