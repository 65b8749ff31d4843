"""Sets time limits on work, and abandons work that exceeds them.

This module imports little, so that the DAGs and the ingest can use it.
"""

import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import AbstractContextManager
from functools import lru_cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

from hems_tasks import clock
from hems_tasks.clock import Day
from hems_tasks.config import Config
from hems_tasks.errors import HemsError
from hems_tasks.optimize.settings import SolverSettings

_T = TypeVar("_T")
OVERRUN = 1.2
"""The multiple of its own time limit after which the solver is abandoned."""
_LEAST_FORECAST_S = 60.0
"""The shortest time limit of a forecast, which allows for loading its libraries."""


def bid_limit_s(config: Config, day: Day) -> float:
    """Returns the time limit for one attempt at the bid. Near the gate it shrinks, to leave time for fallbacks."""
    left_s = (config.gate(day) - clock.now()).total_seconds()
    limit_s = config.solver.time_limit_s
    return min(limit_s, left_s / 4) if left_s > 0 else limit_s


def forecast_limit_s(config: Config, day: Day) -> float:
    return max(bid_limit_s(config, day), _LEAST_FORECAST_S)


def in_background(work: Callable[[], _T]) -> Future[_T]:
    """Starts work that the process need not wait for. It uses a thread, as Airflow's workers cannot start processes."""
    future: Future[_T] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future


def within(seconds: float, work: Callable[[], _T]) -> _T:
    """Runs `work`, and raises a HemsError if it has not returned after that long."""
    future = in_background(work)
    if not wait([future], seconds).done:
        raise HemsError(f"no answer within {seconds:.3g} seconds")
    return future.result()


def on_one_core(work: Callable[[], _T]) -> _T:
    """Runs `work` without OpenMP's threads. That limit holds only in the thread that sets it."""
    with one_thread("openmp"):
        return work()


def one_thread(user_api: str | None = None) -> AbstractContextManager[object]:
    """Limits the numerical libraries to one thread each.

    Threads change the order of sums, and so the last digits. On these small matrices they save nothing.
    """
    return _libraries(len(sys.modules)).limit(limits=1, user_api=user_api)


@lru_cache(maxsize=1)
def _libraries(_modules_imported: int) -> ThreadpoolController:
    """Finds the loaded numerical libraries. That is slow, so it is done again only after a new import."""
    return ThreadpoolController()


def solve_within(limit_s: float, settings: SolverSettings, solve: Callable[[SolverSettings], _T]) -> _T:
    """Gives the solver that time limit, and abandons a solver that overruns it."""
    limited = settings.model_copy(update={"time_limit_s": limit_s})
    return within(OVERRUN * limit_s, lambda: solve(limited))


def cause(error: Exception) -> str:
    """Describes an error in words for an alert."""
    return str(error) if isinstance(error, HemsError) else f"{type(error).__name__}: {error}"
