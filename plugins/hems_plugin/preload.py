"""Importing this imports all that the tasks need. Do so in the process that they are forked from.

Each task would otherwise import it all again, which takes longer than most stages do.
"""

import importlib
import pkgutil
from contextlib import suppress

_PACKAGES = ("hems_tasks.stages", "hems_tasks.forecast.methods", "hems_tasks.devices")
_MODULES = (
    "hems_plugin.date_order",
    "hems_tasks.backtest.comparison",
    "airflow.providers.standard.decorators.python",
    "holidays.countries",
    "jsonschema",
)


def _ignore(_package: str) -> None:
    """A broken package is treated like a broken module, below."""


def _import_all() -> None:
    names = list(_MODULES)
    for package in map(importlib.import_module, _PACKAGES):
        names += [module.name for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}.", _ignore)]
    for name in names:
        # A module that is broken fails the tasks that need it, and they say why.
        with suppress(Exception):
            importlib.import_module(name)


_import_all()
