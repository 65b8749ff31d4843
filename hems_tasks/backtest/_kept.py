"""Finished backtests in the store, where the pages read them.

backtests/results/community=C/backtest=NAME/ holds the tables, and about.json, which is written last.
"""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields
from pathlib import Path

import pandas as pd

from hems_tasks import clock
from hems_tasks.backtest._verdict import verdict
from hems_tasks.backtest.figures import Figures
from hems_tasks.backtest.policies import Policy
from hems_tasks.config import Config
from hems_tasks.errors import HemsError
from hems_tasks.report.blocks import Mark
from hems_tasks.store.files import partition, replacing, write_text

_ABOUT = "about.json"


@dataclass(frozen=True)
class Kept:
    folder: Path
    name: str
    finished_at: pd.Timestamp
    first_day: str
    last_day: str
    headline: str
    policies: list[Policy]
    caveats: list[Mark]
    changes: list[str]
    """The settings that were changed for all policies."""

    def figures(self) -> Figures:
        try:
            return Figures(*(pd.read_parquet(self.folder / f"{table.name}.parquet") for table in fields(Figures)))
        except (OSError, ValueError) as error:
            raise HemsError(f"cannot read {self.folder}: {error}; run the backtest again") from error


def keep(
    config: Config,
    name: str,
    found: Figures,
    policies: Sequence[Policy],
    caveats: Sequence[Mark],
    changes: Sequence[str] = (),
) -> None:
    folder = _folder(config) / partition("backtest", name)
    for table_name, table in found.tables().items():
        with replacing(folder / f"{table_name}.parquet") as draft:
            table.to_parquet(draft, index=False)
    about = {
        "name": name,
        "finished_at": clock.now().isoformat(),
        "first_day": str(found.daily["day"].min()),
        "last_day": str(found.daily["day"].max()),
        "headline": verdict(found)[0],
        "policies": list(map(asdict, policies)),
        "caveats": list(map(asdict, caveats)),
        "changes": list(changes),
    }
    write_text(folder / _ABOUT, json.dumps(about))


def all_kept(config: Config) -> tuple[list[Kept], list[Path]]:
    """The community's backtests, the newest first, and the files of those that are damaged."""
    found, damaged = [], []
    for path in _folder(config).glob(f"backtest=*/{_ABOUT}"):
        try:
            found.append(_read(path))
        except (OSError, ValueError, TypeError, KeyError):
            damaged.append(path)
    return sorted(found, key=lambda kept: kept.finished_at, reverse=True), damaged


def _read(path: Path) -> Kept:
    about = json.loads(path.read_text(encoding="utf-8"))
    about["finished_at"] = pd.Timestamp(about["finished_at"])
    about["policies"] = [Policy(one["name"], tuple(one["overrides"]), one["foresees"]) for one in about["policies"]]
    about["caveats"] = [Mark(**mark) for mark in about["caveats"]]
    return Kept(path.parent, **about)


def _folder(config: Config) -> Path:
    return config.store / "backtests" / "results" / partition("community", config.name)
