"""The pipeline behind the `hems` command and DAGs. docs/reference/python-api.md describes its exports."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from hems_tasks._api import DayResult, HemsError, load_config, plan, query, run, run_backtest, settle, step

__all__ = ["DayResult", "HemsError", "load_config", "plan", "query", "run", "run_backtest", "settle", "step"]


def __getattr__(name: str) -> Any:
    """Imports the API when it is first used, so that `hems --help` and parsing a DAG load no solver."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module("hems_tasks._api"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
