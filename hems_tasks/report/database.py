"""DuckDB in memory over the store's files, with the views of sql/."""

import atexit
import datetime as dt
import tempfile
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import duckdb
import pandas as pd

from hems_tasks import resources
from hems_tasks.config import Config
from hems_tasks.errors import HemsError
from hems_tasks.store import root

Row = dict[str, Any]
_T = TypeVar("_T")
_FILES = ("scope", "runs", "records", "tables", "inputs", "business", "optional", "summaries")


@dataclass(frozen=True)
class Scope:
    """The part of a store that the views read; see sql/scope.sql."""

    store: Path
    community: str | None = None
    days: tuple[dt.date, ...] | None = None
    version: int | None = None
    """Read in place of each day's record."""

    def on(self, *days: dt.date, version: int | None = None) -> "Scope":
        return replace(self, days=days, version=version)

    def query(self, sql: str, parameters: Sequence[object] = ()) -> pd.DataFrame:
        """Times come back in UTC. Safe to call from several threads."""
        return self._ask(sql, parameters, lambda cursor: cursor.df())

    def rows(self, sql: str, parameters: Sequence[object] = ()) -> list[Row]:
        """The same as plain values, with None for NULL."""
        return self._ask(sql, parameters, _as_rows)

    def _ask(self, sql: str, parameters: Sequence[object], fetch: Callable[[Any], _T]) -> _T:
        def ask() -> _T:
            with _shared().cursor() as cursor:
                _narrow(cursor, self)
                return fetch(cursor.execute(sql, list(parameters)))

        try:
            try:
                return ask()
            except duckdb.IOException:
                # A live re-solve drops its oldest attempt, perhaps between the listing and the reading.
                return ask()
        except duckdb.Error as error:
            raise HemsError(f"cannot read {self.store}: {error}; `hems verify` lists damaged files") from error


def _as_rows(cursor: Any) -> list[Row]:
    names = [column[0] for column in cursor.description]
    return [dict(zip(names, values, strict=True)) for values in cursor.fetchall()]


def connect(scope: Scope) -> duckdb.DuckDBPyConnection:
    """A database of the caller's own."""
    connection = _open()
    _narrow(connection, scope)
    return connection


def _connect_to(config: Config, days: tuple[dt.date, ...] | None = None) -> duckdb.DuckDBPyConnection:
    """A database for a user's own queries on one community, with times in its zone."""
    if not root.check_format(config.store):
        raise HemsError(f"there is no store in {config.store}; `hems ingest` or `hems run` makes one")
    connection = connect(Scope(config.store, config.name, days))
    connection.execute("SET TimeZone = ?", [config.timezone])
    return connection


def _open() -> duckdb.DuckDBPyConnection:
    # Parquet, JSON and time zones are built in. Spilled data stays out of the working folder, which may be read-only.
    spill = str(_temporary_name())
    connection = duckdb.connect(
        config={"autoinstall_known_extensions": False, "autoload_known_extensions": False, "temp_directory": spill}
    )
    connection.execute("SET GLOBAL TimeZone = 'UTC'")
    # No store is set yet and a version is, so making the views reads no file and ranks no run.
    connection.execute("SET VARIABLE version = 0")
    for name in _FILES:
        connection.execute((resources.folder("sql") / f"{name}.sql").read_text(encoding="utf-8"))
    return connection


_shared = cache(_open)


def _temporary_name() -> Path:
    return Path(tempfile.gettempdir()) / f"hems-{uuid.uuid4().hex}"


@cache
def _readable(store: Path) -> str:
    """DuckDB takes a backslash in a folder's name for a separator, so such a store is read through a link."""
    if "\\" not in store.as_posix():
        return store.as_posix()
    link = _temporary_name()
    link.symlink_to(store)
    atexit.register(link.unlink, missing_ok=True)
    return link.as_posix()


def _narrow(connection: duckdb.DuckDBPyConnection, scope: Scope) -> None:
    root.check_format(scope.store)
    # An empty list would stand for no limit at all, where no day is meant.
    days = None if scope.days is None else [day.isoformat() for day in scope.days or (dt.date(1900, 1, 1),)]
    values = {"store": _readable(scope.store.resolve()), "community": scope.community, "days": days}
    for name, value in (values | {"version": scope.version}).items():
        connection.execute(f"SET VARIABLE {name} = ?", [value])
