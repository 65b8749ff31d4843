"""Giving up on work that hangs, and saying why work failed. Light enough for the ingest to import."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

from hems_tasks.errors import HemsError

_T = TypeVar("_T")


def within(seconds: float, work: Callable[[], _T]) -> _T:
    """Gives up on work that overruns. A thread, since Airflow's workers may not start processes of their own."""
    future: Future[_T] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    thread = threading.Thread(target=run, daemon=True)
    thread.start()
    thread.join(seconds)
    if not future.done():
        raise HemsError(f"no answer within {seconds:.3g} seconds")
    return future.result()


def cause(error: Exception) -> str:
    return str(error) if isinstance(error, HemsError) else f"{type(error).__name__}: {error}"
