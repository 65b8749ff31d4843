"""Carries two things from one settlement to the next: the homes' state if left alone, and the month's gains."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from hems_tasks.stages._5_settlement.handover import Handover
from hems_tasks.store.runs import Run

MONTH_SUMS = ("cash_gain_cents", "stored_gain_cents", "moved_kwh", "credited_cents")
_MONTHLY = ("peak_kw", *MONTH_SUMS)


@dataclass(frozen=True)
class Ledger:
    state: pd.DataFrame
    """The devices' state had nobody ever steered them, as from `Fleet.state_table`."""
    homes: pd.DataFrame
    """Each home's running totals, by `home_id`. `stock_cents` is the value of the energy stored beyond `state`, and
    `peak_kw` is the month's peak if left alone. The month's sums are kept only with `tariff.gain_share`."""
    margin_gain_cents: int = 0
    """The aggregator's gain in the month so far, before the homes' gain-share credits."""

    @classmethod
    def before(cls, run: Run, start: Handover) -> "Ledger":
        """Returns the run's opening ledger, which is the closing one of the latest settled day.

        Without such a day, the homes left alone start in the same state as the steered ones.
        """
        earlier = next((one for one in run.archive.records_before(run.date) if one.done("settle")), None)
        if earlier is None or "ledger_end" not in earlier.manifest(earlier._latest_settlement):
            return cls.opened(start)
        ledger = cls.read(earlier, "end", earlier._latest_settlement)
        if earlier.date.replace(day=1) == run.date.replace(day=1):
            return ledger
        return cls(ledger.state, ledger.homes.assign(**dict.fromkeys(_MONTHLY, 0.0)))

    @classmethod
    def opened(cls, start: Handover) -> "Ledger":
        nobody = pd.Index([], dtype="str", name="home_id")
        return cls(start.state, pd.DataFrame(0.0, nobody, ["stock_cents", *_MONTHLY]))

    @classmethod
    def read(cls, run: Run, name: str, stage: str = "settle") -> "Ledger":
        state, homes = (run.table(stage, f"ledger_{name}_{part}") for part in ("state", "homes"))
        return cls(state, homes.set_index("home_id"), run.manifest(stage)[f"ledger_{name}"]["margin_gain_cents"])

    @classmethod
    def as_settled(cls, run: Run, start: Handover) -> "Ledger":
        """Returns the opening ledger of the run's archived settlement."""
        return cls.read(run, "start") if "ledger_start" in run.manifest("settle") else cls.opened(start)

    def tables(self, name: str) -> Mapping[str, pd.DataFrame]:
        return {f"ledger_{name}_state": self.state, f"ledger_{name}_homes": self.homes.reset_index()}

    def facts(self, name: str) -> Mapping[str, Any]:
        return {f"ledger_{name}": {"digest": self.digest, "margin_gain_cents": self.margin_gain_cents}}

    @cached_property
    def digest(self) -> str:
        rows = pd.util.hash_pandas_object(self.homes.round(6) + 0.0).to_numpy().tobytes()
        return hashlib.sha256(rows + f"{Handover(self.state).digest} {self.margin_gain_cents}".encode()).hexdigest()[
            :16
        ]


def follows_on(later: Run) -> bool:
    """Whether a settled day's opening ledger still equals the closing one of the day before.

    It is true for a day that was settled without a ledger.
    """
    stage = later._latest_settlement
    opened = later.manifest(stage).get("ledger_start")
    return opened is None or opened["digest"] == Ledger.before(later, Handover.read(later, stage, "start")).digest
