"""Lets the API server handle one writing request at a time when Airflow's database is SQLite.

Airflow commits a request's audit log on the server's event loop. If another request holds SQLite's one write lock just
then, it needs that loop to finish, and the whole server stands still until the database's timeout. Triggering a DAG
while a task reports its state is enough.
"""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Any

from airflow.sdk.configuration import conf

_READING = ("GET", "HEAD", "OPTIONS")


class _OneWriter:
    def __init__(self, app: Callable[[Any, Any, Any], Awaitable[None]]) -> None:
        self._app = app
        self._turn = asyncio.Lock()

    async def __call__(self, scope: Any, receive: Any, send: Any) -> None:
        if scope["type"] != "http" or scope["method"] in _READING:
            await self._app(scope, receive, send)
            return
        async with self._turn:
            await self._app(scope, receive, send)


def middlewares() -> list[dict[str, Any]]:
    """What the plugin registers. Other databases take several writers, and need nothing."""
    database = conf.get("database", "sql_alchemy_conn", fallback="") or ""
    return [{"name": "hems-one-writer", "middleware": _OneWriter}] if database.startswith("sqlite") else []
