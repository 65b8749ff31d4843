"""A source's files written out as plain-layout CSV."""

import itertools
from collections import Counter
from collections.abc import Callable, Iterator
from typing import BinaryIO

import numpy as np
import pandas as pd

from hems_tasks.ingest.files._seams import close_seams
from hems_tasks.ingest.files.read import matching_files, read_file
from hems_tasks.ingest.files.reading import Reading
from hems_tasks.ingest.files.settings import FileSource
from hems_tasks.layout import LAYOUTS
from hems_tasks.spreadsheet import FORMULA

_PAIRS = (("load_kw", "pv_kw"), ("import_kw", "export_kw"), ("long_eur_mwh", "short_eur_mwh"))


def write_plain_csv(kind: str, source: FileSource, out: BinaryIO, say: Callable[[str], None]) -> None:
    """Writes nothing until every file has been understood."""
    layout = LAYOUTS[kind]
    readings = {path: read_file(kind, path, source, None) for path in matching_files(source)}
    firsts = {path: list(itertools.islice(reading.chunks, 1)) for path, reading in readings.items()}
    given = {name for chunks in firsts.values() for chunk in chunks for name in chunk}
    shown = given | {name for pair in _PAIRS if not given.isdisjoint(pair) for name in pair}
    events = kind == "requests"
    columns = ["time", *["end"] * events]
    columns += [name for name in (layout.member, *layout.values, "issued_at") if name and name in shown]
    # The pipeline counts the PV or export of a home that reports none as 0.
    zeros = {name: 0.0 for used, name in _PAIRS[:2] if used in given and name not in given}

    def write(rows: pd.DataFrame) -> None:
        out.write(_csv(rows.reindex(columns=columns), layout.member).encode("utf-8", "replace"))

    out.write(",".join(columns).encode() + b"\n")
    for path, reading in readings.items():
        summary = _Summary(with_energy=not events)
        for chunk in itertools.chain(firsts.pop(path), reading.chunks):
            summary.add(chunk)
            rows = _stepped(chunk, reading.counter_minutes).assign(**zeros)
            write(rows.assign(end=_ends(rows)) if events else rows)
        say(f"{path}:")
        for line in (*_remarks(reading), *(f"it gives no {name}, which is shown as 0" for name in zeros), str(summary)):
            say(f"  {line}")
    for seams in close_seams(layout, [span for reading in readings.values() for span in reading.counters])[0]:
        summary = _Summary()
        summary.add(seams)
        write(seams.assign(**zeros))
        say(f"between one file's last counter reading and the next one's first:\n  {summary}")


def _ends(rows: pd.DataFrame) -> pd.Series:
    return rows["time"] + pd.to_timedelta(rows["minutes"], unit="min")


def _remarks(reading: Reading) -> Iterator[str]:
    yield from (f"warning: {note}" if note in reading.warnings else note for note in reading.notes)
    if reading.duplicates:
        yield f"rows left out as repeats: {reading.duplicates:,}"


def _stepped(chunk: pd.DataFrame, minutes: int | None) -> pd.DataFrame:
    """The CSV has no lengths, so an interval that bridges missing counter readings is written step by step."""
    if minutes is None:
        return chunk
    counts = np.where(chunk["minutes"] % minutes == 0, chunk["minutes"] // minutes, 1)
    rows = chunk.loc[chunk.index.repeat(counts)]
    return rows.assign(time=rows["time"] + pd.to_timedelta(rows.groupby(level=0).cumcount() * minutes, unit="min"))


def _csv(rows: pd.DataFrame, member: str | None) -> str:
    if member:
        rows[member] = rows[member].astype("str")
    rows = rows.sort_values([name for name in (member, "issued_at", "time") if name in rows])
    for name in rows.columns.intersection(["time", "end", "issued_at"]):
        times = pd.DatetimeIndex(rows[name], tz="UTC").tz_localize(None).to_numpy()
        rows[name] = np.where(np.isnat(times), "", np.datetime_as_string(times, "s", "UTC"))
    if member:  # a spreadsheet would run such an id as a formula
        rows[member] = rows[member].where(~rows[member].str.contains(FORMULA), "'" + rows[member])
    return rows.to_csv(header=False, index=False, float_format="%.12g", lineterminator="\n")


class _Summary:
    """Figures to hold against a bill."""

    def __init__(self, with_energy: bool = True) -> None:
        self._with_energy = with_energy
        self._steps: Counter[int] = Counter()
        self._energy_kwh: dict[str, float] = {}
        self._edges: list[pd.Timestamp] = []

    def add(self, chunk: pd.DataFrame) -> None:
        self._steps.update(chunk["minutes"].value_counts().to_dict())
        self._edges += [chunk["time"].min(), _ends(chunk).max()]
        for name in (name for name in chunk if name.endswith("_kw") and self._with_energy):
            self._energy_kwh[name] = self._energy_kwh.get(name, 0) + (chunk[name] * chunk["minutes"]).sum() / 60

    def __str__(self) -> str:
        if not self._steps:
            return "no readings"
        steps = ", ".join(f"{count:,} of {minutes:g} minutes" for minutes, count in self._steps.most_common(4))
        span = " to ".join(f"{edge:%Y-%m-%dT%H:%MZ}" for edge in (min(self._edges), max(self._edges)))
        totals = "".join(f"; {name.removesuffix('_kw')} {kwh:,.3f} kWh" for name, kwh in self._energy_kwh.items())
        return f"intervals: {steps}{' and others' * (len(self._steps) > 4)}, from {span}{totals}"
