"""One version of one day, read through the views. Each table is read once, when it is first asked for."""

import datetime as dt
import json
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hems_tasks.clock import Day
from hems_tasks.config import Config
from hems_tasks.errors import HemsError
from hems_tasks.market.bids import curves_by_step
from hems_tasks.report import words
from hems_tasks.report.blocks import Mark
from hems_tasks.report.charts import DayAxis
from hems_tasks.report.database import Row, Scope
from hems_tasks.report.marks import marks_of, money_marks

_VERSIONS = """
SELECT *, status IS NOT NULL AS is_shown, coalesce(status IN ('bid', 'settled'), false) AS is_record
FROM runs LEFT JOIN (SELECT version, status FROM days) USING (version)
ORDER BY version
"""


class NoSuchThing(HemsError):
    """What was asked for by name or number is not in the archive."""


def scope_of(config: Config) -> Scope:
    return Scope(config.store, config.name)


def versions(config: Config, date: dt.date) -> list["RunData"]:
    return [RunData(scope_of(config), row) for row in scope_of(config).on(date).rows(_VERSIONS)]


def choose(runs: Sequence["RunData"], version: int | None = None) -> "RunData | None":
    """That version; else the record; else the latest attempt at one."""
    if version is None:
        return next((run for run in runs if run.facts["is_shown"]), None)
    for run in runs:
        if run.version == version:
            return run
    raise NoSuchThing(f"this day has no version {version}; it has {words.count(len(runs), 'version')}")


class RunData:
    def __init__(self, community: Scope, facts: Row) -> None:
        self.facts = facts
        """Its row of `runs`."""
        self.community: str = facts["community"]
        self.date: dt.date = facts["day"]
        self.version: int = facts["version"]
        self.scope = community.on(self.date, version=self.version)
        # As it was archived: a later release may no longer accept an old run's settings.
        self.settings: dict[str, Any] = json.loads(facts["config"])
        self.day = Day(self.date, self.settings["timezone"], self.settings["step_minutes"])
        self.axis = DayAxis(self.day)

    @property
    def role(self) -> Mark:
        kind = self.facts["kind"]
        if kind is None:
            return Mark("Not published", "This run has not reached a bid.", "warning")
        if kind == "what_if":
            return Mark(
                "What-if", "This run is not steered or billed, and does not change the day's record.", "warning"
            )
        if not self.facts["is_record"]:
            return Mark("Superseded", "Another version is the day's record.", "warning")
        if kind == "live":
            return Mark("Binding bid", "The last bid published before the gate, and the day's record.", "good")
        return Mark("Replay", "Made after the gate, from what was known before it. It is the day's record.")

    @property
    def title(self) -> str:
        return f"Version {self.version} · {self.role.text} · {self.settings['planning']['method']}"

    @property
    def marks(self) -> list[Mark]:
        return [self.role, *marks_of(self.facts)]

    @property
    def money_marks(self) -> list[Mark]:
        return money_marks(self.facts)

    @property
    def meter_marks(self) -> list[Mark]:
        """For metered energy, which holds the simulator's devices also while the day runs."""
        has_telemetry = self.settings["sources"].get("telemetry") or (self.settings.get("gateway") or {}).get("mqtt")
        running = self.metered_kwh.notna().any() and not has_telemetry
        simulated = self.facts["simulated"] if self.facts["settled"] else running
        return marks_of({"simulated": simulated, "provisional": self.facts["provisional"]})

    @cached_property
    def stages(self) -> dict[str, Row]:
        """In the order in which they finished."""
        rows = self.scope.rows("FROM stages WHERE version = ? ORDER BY finished_at, stage", [self.version])
        return {row["stage"]: row | {"manifest": json.loads(row["manifest"])} for row in rows}

    @cached_property
    def failures(self) -> dict[str, Row]:
        """The stages whose last try failed."""
        rows = self.scope.rows("FROM failures WHERE version = ? ORDER BY failed_at, stage", [self.version])
        return {row["stage"]: row for row in rows}

    def manifest(self, stage: str) -> dict[str, Any]:
        """Empty if the stage is not done."""
        return self.stages[stage]["manifest"] if stage in self.stages else {}

    @cached_property
    def settlement(self) -> pd.DataFrame:
        return self.steps("settlement")

    @cached_property
    def cleared(self) -> pd.DataFrame:
        """Prices and positions. A settlement has the latest correction of them."""
        return self.settlement if self.facts["settled"] else self.steps("positions")

    @cached_property
    def position_kwh(self) -> pd.Series:
        """As cleared, or else as it would clear at the median of the price forecast."""
        return self.cleared["position_kwh"] if len(self.cleared) else self.bid_kwh(self.quantiles("price")[0.5])

    @cached_property
    def metered_kwh(self) -> pd.Series:
        """As settled, or else as far as the re-solves have seen it."""
        return (self.settlement if self.facts["settled"] else self.steps("tracking"))["metered_kwh"]

    @cached_property
    def curves(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each step's prices and quantities."""
        bids = self.scope.query("SELECT time, price_eur_mwh, quantity_kwh FROM bids")
        return curves_by_step(bids) if len(bids) else []

    def bid_kwh(self, price_eur_mwh: pd.Series) -> pd.Series:
        """What the curves would clear at those prices."""
        pairs = zip(price_eur_mwh, self.curves, strict=True)
        return pd.Series([np.interp(price, *curve) for price, curve in pairs], self.day.times)

    def quantiles(self, series: str) -> pd.DataFrame:
        """A row for each step and a column for each level; no columns if there is no such forecast."""
        return self.pivot(self._forecasts[self._forecasts["series"] == series], "quantile", "value")

    def devices_of(self, home_id: str) -> list[str]:
        return [
            row["device_id"] for row in self.scope.rows("SELECT device_id FROM devices WHERE home_id = ?", [home_id])
        ]

    def steps(self, view: str) -> pd.DataFrame:
        """A view that has a row for each step, indexed by time."""
        return self.scope.query(f"FROM {view} ORDER BY time").set_index("time")

    def pivot(self, table: pd.DataFrame, key: str, column: str) -> pd.DataFrame:
        return table.pivot(index="time", columns=key, values=column).reindex(self.day.times)

    @cached_property
    def _forecasts(self) -> pd.DataFrame:
        return self.scope.query("SELECT time, series, quantile, value FROM forecasts")
