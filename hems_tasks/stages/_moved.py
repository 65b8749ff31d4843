"""Keeps the import paths of release 0.2.0 working: `hems_tasks.stages.solve` is `hems_tasks.stages._2_bid.solve`."""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

_FOLDERS = {
    "_1_inputs": ("check", "ingest", "ingest_services", "readings", "requests"),
    "_2_bid": ("begin", "bidding", "forecast", "history", "peaks", "publish", "scenarios", "solve", "terms"),
    "_3_after_bid": ("clear", "households", "offers", "share", "share_credits", "value"),
    "_4_steering": ("intraday", "real_time", "replay", "resolves", "steering"),
    "_5_settlement": ("accounts", "handover", "metering", "settle"),
    "_archive": ("export", "pickup", "verify"),
}
MOVED = {
    f"{__package__}.{module}": f"{__package__}.{folder}.{module}"
    for folder, modules in _FOLDERS.items()
    for module in modules
}
"""The present name of each module, by its released name."""


class Finder(MetaPathFinder, Loader):
    """Gives the same module object under both names, so that pickles and patches work through either."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        # An import returns what `sys.modules` holds once this has run.
        sys.modules[module.__name__] = importlib.import_module(MOVED[module.__name__])
