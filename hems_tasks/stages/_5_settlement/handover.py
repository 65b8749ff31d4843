"""Carries one day's end over to the next: the devices' state, and the last step's power for the ramp limit."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from hems_tasks.devices.fleet import Fleet
from hems_tasks.store.runs import Archive, Run


@dataclass(frozen=True)
class Handover:
    state: pd.DataFrame
    """The devices' state, as from `Fleet.state_table`. Empty if there is no earlier day."""
    position_kw: float | None = None
    metered_kw: float | None = None

    @classmethod
    def none(cls) -> "Handover":
        return cls(Fleet().state_table())

    @classmethod
    def read(cls, run: Run, stage: str, name: str) -> "Handover":
        facts = run.manifest(stage)[name]
        return cls(run.table(stage, f"{name}_state"), facts["position_kw"], facts["metered_kw"])

    @classmethod
    def _end_of(cls, run: Run) -> "Handover":
        """Reads a settled day's end state, including all corrections."""
        return cls.read(run, run._latest_settlement, "end")

    def tables(self, name: str) -> Mapping[str, pd.DataFrame]:
        return {f"{name}_state": self.state}

    def facts(self, name: str) -> Mapping[str, Any]:
        return {name: {"digest": self.digest, "position_kw": self.position_kw, "metered_kw": self.metered_kw}}

    @cached_property
    def digest(self) -> str:
        """A hash of the state. A day compares it to tell whether the day before now ends differently."""
        if self.state.empty:
            return ""
        state = self.state.assign(value=self.state["value"].round(6) + 0.0)
        return hashlib.sha256(pd.util.hash_pandas_object(state, index=False).to_numpy().tobytes()).hexdigest()[:16]


def was_followed(run: Run) -> bool:
    """Whether the devices ran under this record. A plan for a past day that was never replayed moved nothing."""
    return run.manifest("publish")["kind"] == "live" or run.done("resolve") or run.done("settle")


def day_before(run: Run) -> Run | None:
    """Returns the latest earlier record that devices followed. Across missing days, they keep its end state."""
    return next(filter(was_followed, run.archive.records_before(run.date)), None)


def stale_days(archive: Archive) -> list[Run]:
    """Returns the open, settled records whose start state differs from the present end state of the day before."""
    stale = []
    digest: str | None = ""  # None after a day that is not settled, whose end is unknown
    for run in filter(None, map(archive.record, archive.days())):
        if run.done("settle"):
            settled = run.manifest("settle")
            has_moved = digest is not None and (settled["start"]["digest"] != digest or settled["stale"])
            if has_moved and not run._is_closed:
                stale.append(run)
            digest = run.manifest(run._latest_settlement)["end"]["digest"]
        elif was_followed(run):
            digest = None
    return stale
