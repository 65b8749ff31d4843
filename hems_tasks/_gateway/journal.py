"""Readings on their way to the store. Each is on disk here before the broker is told that it has arrived.

The store rewrites a day's file with every batch. To keep that quick, a day's readings beyond a limit go there as the
mean of each step.
"""

import secrets
import sqlite3
import threading
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from hems_tasks._gateway.intake import COLUMNS, Reading
from hems_tasks.errors import HemsError
from hems_tasks.layout import LAYOUTS
from hems_tasks.store.input_rows import MINUTE_MS
from hems_tasks.store.inputs import Inputs, Receipt

MOST_ROWS_A_DAY = 100_000
_DAY_MS = 24 * 60 * MINUTE_MS
_KEPT_MS = 3 * 60 * MINUTE_MS
"""A late reading joins the mean of its step for this long. After that it is stored by itself."""
_STEPS_AT_ONCE = 200
_ROWS_AT_ONCE = 300_000


class Journal:
    def __init__(self, path: Path) -> None:
        self._lock = threading.Lock()
        try:
            self._db = sqlite3.connect(path, check_same_thread=False)
            self._db.executescript(_schema())
            with self._db:
                self._db.execute("INSERT OR IGNORE INTO facts VALUES ('client_id', ?)", [f"hems{secrets.token_hex(9)}"])
        except sqlite3.Error as error:
            raise HemsError(f"cannot use {path}: {error}; if it is damaged, move it away") from None

    @property
    def client_id(self) -> str:
        """The broker hands the waiting readings to whoever connects under this name, so no home must guess it."""
        with self._lock:
            return str(self._db.execute("SELECT value FROM facts WHERE name = 'client_id'").fetchone()[0])

    def add(self, readings: Sequence[Reading]) -> None:
        """All or none. A message that comes twice replaces itself, and one with other columns adds to it."""
        with self._lock, self._db:
            for source, names in COLUMNS.items():
                rows = [
                    (r.time_ms, r.member, r.minutes, *map(r.values.get, names)) for r in readings if r.source == source
                ]
                merged = ", ".join(f"{name} = coalesce(excluded.{name}, {name})" for name in names)
                self._db.executemany(
                    f"INSERT INTO {source} VALUES (?, ?, ?, {'?, ' * len(names)} 1) ON CONFLICT DO UPDATE "
                    f"SET minutes = excluded.minutes, {merged}, waiting = waiting + 1",
                    rows,
                )

    def waiting(self) -> int:
        with self._lock:
            counts = (self._db.execute(f"SELECT count(*) FROM {source} WHERE waiting > 0") for source in COLUMNS)
            return sum(count.fetchone()[0] for count in counts)

    def store(self, inputs: Inputs, origin: str, step_minutes: int, now_ms: int) -> int:
        """Writes one batch of each source, and returns how many readings were new. Safe to repeat after a crash."""
        return sum(self._store(source, inputs, origin, step_minutes * MINUTE_MS, now_ms) for source in COLUMNS)

    def close(self) -> None:
        with self._lock:
            self._db.close()

    def _store(self, source: str, inputs: Inputs, origin: str, step_ms: int, now_ms: int) -> int:
        tables, taken, detailed = [], [], []
        with self._lock:
            counts = dict(self._db.execute("SELECT day, rows FROM detail WHERE source = ?", [source]))
            query = f"SELECT DISTINCT time / {step_ms} * {step_ms} FROM {source} WHERE waiting > 0 ORDER BY 1 DESC"
            starts = [start for (start,) in self._db.execute(query)]
        for start in starts[:_STEPS_AT_ONCE]:
            as_means = counts.get(start // _DAY_MS, 0) >= MOST_ROWS_A_DAY and start > now_ms - _KEPT_MS
            if as_means and start + step_ms > now_ms:
                continue
            rows = self._to_store(source, start, start + step_ms, step_ms if as_means else MINUTE_MS)
            tables.append(_in_layout(source, rows, step_ms if as_means else MINUTE_MS))
            taken.append(rows.loc[rows["waiting"] > 0, ["time", "member", "waiting"]])
            if not as_means:
                detailed.append((source, start // _DAY_MS, len(tables[-1])))
            if sum(map(len, taken)) > _ROWS_AT_ONCE:
                break
        if not tables:
            return 0
        with inputs.batch(source) as batch:
            batch.add(tables)
            if source == "telemetry":
                batch.receipts[origin] = Receipt()
        with self._lock, self._db:
            for part in taken:  # a reading that has changed meanwhile still waits
                done = f"UPDATE {source} SET waiting = 0 WHERE time = ? AND member = ? AND waiting = ?"
                self._db.executemany(done, zip(*(part[name].tolist() for name in part), strict=True))
            counted = "INSERT INTO detail VALUES (?, ?, ?) ON CONFLICT DO UPDATE SET rows = rows + excluded.rows"
            self._db.executemany(counted, detailed)
            self._db.execute(f"DELETE FROM {source} WHERE time < ? AND waiting = 0", [now_ms - _KEPT_MS - step_ms])
        return sum(map(len, taken))

    def _to_store(self, source: str, start: int, end: int, width_ms: int) -> pd.DataFrame:
        """The waiting readings in that time, and those that share a mean of that width with one."""
        span = f"time >= {start} AND time < {end}"
        waiting = f"SELECT member, time / {width_ms} FROM {source} WHERE waiting > 0 AND {span}"
        query = f"SELECT * FROM {source} WHERE {span} AND (member, time / {width_ms}) IN ({waiting}) ORDER BY time"
        with self._lock:
            return pd.read_sql_query(query, self._db, dtype=dict.fromkeys(("minutes", *COLUMNS[source]), float))


def _schema() -> str:
    tables = (
        f"""CREATE TABLE IF NOT EXISTS {source} (
            time INTEGER, member TEXT, minutes REAL, {" REAL, ".join(names)} REAL, waiting INTEGER,
            PRIMARY KEY (time, member)
        ) WITHOUT ROWID;
        CREATE INDEX IF NOT EXISTS waiting_{source} ON {source} (time) WHERE waiting > 0;"""
        for source, names in COLUMNS.items()
    )
    return f"""PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;
        CREATE TABLE IF NOT EXISTS facts (name TEXT PRIMARY KEY, value TEXT);
        CREATE TABLE IF NOT EXISTS detail (source TEXT, day INTEGER, rows INTEGER, PRIMARY KEY (source, day));
        {"".join(tables)}"""


def _in_layout(source: str, rows: pd.DataFrame, width_ms: int) -> pd.DataFrame:
    """Readings that fit into an interval of that width become its mean, or its last state. Others stay as they are."""
    layout, length_ms = LAYOUTS[source], (rows["minutes"] * MINUTE_MS).to_numpy()
    start = rows["time"].to_numpy() // width_ms * width_ms
    fits = np.isnan(length_ms) | (rows["time"].to_numpy() + length_ms <= start + width_ms)
    keys = {
        layout.member: rows["member"],
        "time": np.where(fits, start, rows["time"]),
        "minutes": np.where(fits, width_ms / MINUTE_MS, rows["minutes"]),
    }
    values, weight = rows[list(COLUMNS[source])], rows["minutes"].fillna(1)
    by = [pd.Series(key, rows.index, name=name) for name, key in keys.items()]
    table = values.mul(weight, axis=0).groupby(by).sum() / values.notna().mul(weight, axis=0).groupby(by).sum()
    table[list(layout.states)] = values[list(layout.states)].groupby(by).last()
    table = table.reset_index()
    return table.assign(time=pd.to_datetime(table["time"], unit="ms", utc=True))
