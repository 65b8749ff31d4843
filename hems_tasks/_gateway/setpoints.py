"""What each device is to be told now: the running step of the day's live record, with a deadline."""

import json
import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hems_tasks._gateway.members import Members
from hems_tasks._gateway.session import Message
from hems_tasks._gateway.topics import Topics
from hems_tasks.config import Config
from hems_tasks.devices._homes import BAND
from hems_tasks.devices.connection import LIMITS
from hems_tasks.stages._archive.pickup import record_in_force
from hems_tasks.stages.context import Context
from hems_tasks.store.runs import Archive, Run

Fields = dict[str, float | str | bool]
_DECIMALS = 6


@dataclass(frozen=True)
class Step:
    """The step to send, or else why there is none."""

    run: Run | None
    t: int = 0
    why_not: str = ""

    @classmethod
    def at(cls, config: Config, now: pd.Timestamp) -> "Step":
        day = config.day_at(now)
        run = record_in_force(Archive(config.store, config.name), day.date)
        if run is None:
            return cls(None, why_not=f"{day} has no bid")
        if not config.gateway.rehearsal and (why_not := _not_live(run)):
            return cls(
                None, why_not=f"the record of {day} {why_not}; its set-points are sent only with gateway.rehearsal"
            )
        minutes = run.manifest("begin")["config"]["step_minutes"]
        return cls(run, (now - day.start) // pd.Timedelta(minutes=minutes))

    @property
    def identity(self) -> Hashable:
        """Changes whenever the step's set-points may have."""
        run = self.run
        return run and (run.folder("resolve") if run.done("resolve") else run.path, self.t)


def _not_live(run: Run) -> str:
    if run.manifest("begin")["synthetic"]:
        return "rests on synthetic data"
    is_live = run.manifest("resolve")["live"] if run.done("resolve") else run.manifest("publish")["kind"] == "live"
    return "" if is_live else "is a replay"


def fields_by_device(run: Run, t: int, grace_minutes: float) -> dict[str, Fields]:
    """The latest re-solve's set-points for step `t`, or else the day-ahead schedule's."""
    context = Context(run)
    start = context.day.times[t]
    table = _resolved(run, start)
    if table is None:
        table = run._rows_at("solve", "schedule", start).set_index("device_id").loc[context.devices.device_id]
        fleet = context.devices.with_drivers(run.table("solve", "drivers"))
        table["power_kw"] = fleet.setpoint_kw(table[["power_kw"]].to_numpy(), range(t, t + 1))[:, 0]
    table = table.reindex(index=context.devices.device_id, columns=["power_kw", *BAND]).round(_DECIMALS) + 0.0
    table.loc[~(table["min_kw"] < table["max_kw"]), list(BAND)] = np.nan
    table[list(LIMITS)] = context._limits_kw(pd.Index(context.devices.home_id)).T
    valid_until = start + context.day.step + pd.Timedelta(minutes=grace_minutes)
    times: Fields = {"time": stamp(start), "valid_until": stamp(valid_until)}
    return {
        device_id: {name: kw for name, kw in row.items() if math.isfinite(kw)} | times
        for device_id, row in table.dropna(subset="power_kw").to_dict("index").items()
    }


def released(members: Members) -> dict[str, Fields]:
    """A set-point that has run out already. It takes the place of the one that the broker retains."""
    return {
        name: {"power_kw": 0.0, "valid_until": "1970-01-01T00:00:00Z", "released": True} for name in members.home_of
    }


def messages(topics: Topics, members: Members, fields: dict[str, Fields], now: pd.Timestamp) -> Iterator[Message]:
    """The broker forgets a set-point at its deadline. That is only a second line of defence, as bridges drop it."""
    left_s = {
        until: (pd.Timestamp(until) - now).total_seconds() for until in {own["valid_until"] for own in fields.values()}
    }
    sent_at = stamp(now)
    for device_id, own in fields.items():
        expires_in_s = math.ceil(left_s[own["valid_until"]])
        if expires_in_s > 0 or "released" in own:
            topic = topics.setpoint(members.home_of[device_id], device_id)
            yield Message(topic, json.dumps(own | {"sent_at": sent_at}), expires_in_s if expires_in_s > 0 else None)


def stamp(time: pd.Timestamp) -> str:
    return time.tz_convert("UTC").isoformat(timespec="seconds").replace("+00:00", "Z")


def _resolved(run: Run, start: pd.Timestamp) -> pd.DataFrame | None:
    """`setpoints_now` is the running step at the freshest price, where `setpoints` has its mean over time."""
    for name in ("setpoints_now", "setpoints"):
        if run._has("resolve", name) and len(table := run._rows_at("resolve", name, start)):
            return table.set_index("device_id")
    return None
