"""An archived comparison of tariffs, in parts that any worker can price by itself.

comparisons/community=C/comparison=ID/ holds question.json, a file for each part that is done, and tariffs.parquet.
"""

import datetime as dt
import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hems_tasks import clock
from hems_tasks.backtest.tariffs import (
    cheapest_first,
    metered_homes,
    price_tariffs,
    tariffs_to_compare,
    warnings_of,
)
from hems_tasks.config import Config
from hems_tasks.errors import HemsError
from hems_tasks.stages.pipeline import refuse_unfinished
from hems_tasks.store import root
from hems_tasks.store.files import partition, replacing, write_text, writing_to

_LEAST_HOMES_IN_A_PART = 10
# Airflow maps a task over at most 1,024 values.
_MOST_PARTS = 100


@dataclass(frozen=True)
class Comparison:
    config: Config
    name: str

    @property
    def path(self) -> Path:
        return self._folder / "tariffs.parquet"

    def ask(self, days: Sequence[dt.date], tariffs: Sequence[str] = (), homes: Sequence[str] | None = None) -> None:
        """Fixes what is compared. `homes` are each priced alone, and all are if it is empty; None prices the fleet."""
        self.forget()
        refuse_unfinished(self.config, days[-1])
        rates = tariffs_to_compare(self.config, days[0], tariffs)
        shards: list[Any] = [None]
        if homes is not None:
            found = metered_homes(self.config, days, homes)
            count = max(min(-(-len(found) // _LEAST_HOMES_IN_A_PART), _MOST_PARTS // len(rates)), 1)
            shards = [shard.tolist() for shard in np.array_split(found, count)]
        parts = [{"tariff": name, "homes": shard} for name in rates for shard in shards]
        root.create(self.config.store)
        write_text(self._question, json.dumps({"days": list(map(str, days)), "tariffs": rates, "parts": parts}))

    def forget(self) -> None:
        """So that no part of an earlier attempt can pass for an answer to a new question."""
        with writing_to(self._folder):
            for path in (self._question, *self._folder.glob("*.parquet")):
                path.unlink(missing_ok=True)

    def parts(self) -> list[str]:
        """A label for each. There are none until the question is asked."""
        parts = self._asked()["parts"] if self._question.is_file() else []
        return [part["tariff"] + (f", from {part['homes'][0]}" if part["homes"] else "") for part in parts]

    def price(self, number: int) -> None:
        asked = self._asked()
        part, days = asked["parts"][number], list(map(dt.date.fromisoformat, asked["days"]))
        tariff = {part["tariff"]: asked["tariffs"][part["tariff"]]}
        _write(self._part(number), price_tariffs(self.config, tariff, days, part["homes"]))

    def finish(self) -> tuple[pd.DataFrame, list[str]]:
        """Joins the parts and archives them. Returns the table, and warnings."""
        days, parts = self._asked()["days"], self.parts()
        if missing := [label for number, label in enumerate(parts) if not self._part(number).is_file()]:
            raise HemsError(f"{len(missing)} of {len(parts)} parts have not been priced, such as {missing[0]!r}")
        table = cheapest_first(pd.concat(pd.read_parquet(self._part(number)) for number in range(len(parts))))
        self.keep(table, dt.date.fromisoformat(days[0]), dt.date.fromisoformat(days[-1]))
        return table, warnings_of(table)

    def keep(self, table: pd.DataFrame, first: dt.date, last: dt.date) -> None:
        about = {"compared_at": clock.now(), "first_day": first, "last_day": last, "synthetic": self.config.synthetic}
        _write(self.path, table.assign(**about))

    @property
    def _folder(self) -> Path:
        community = partition("community", self.config.name)
        return self.config.store / "comparisons" / community / partition("comparison", self.name)

    @property
    def _question(self) -> Path:
        return self._folder / "question.json"

    def _part(self, number: int) -> Path:
        return self._folder / f"part-{number}.parquet"

    def _asked(self) -> dict[str, Any]:
        if not self._question.is_file():
            raise HemsError(f"the tariff comparison for {self.config.name} did not start; see its first task's log")
        return json.loads(self._question.read_text(encoding="utf-8"))


def _write(path: Path, table: pd.DataFrame) -> None:
    with replacing(path) as draft:
        table.to_parquet(draft, index=False)
