"""Tells a re-solve how much stored energy the next day's bid counts on at midnight."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import pandas as pd

from hems_tasks.devices._homes import SetPoints
from hems_tasks.stages._4_steering.steering import Steering
from hems_tasks.stages._5_settlement.handover import Handover
from hems_tasks.store.view import View

_Log = Sequence[Mapping[str, Any]]


class NextBid:
    def __init__(self, steering: Steering, live: bool) -> None:
        self._steering, self._context, self._live = steering, steering.context, live
        self._next_day = self._context.day.shifted(1)

    def counts_on_kwh(self, view: View, start: Handover, setpoints: SetPoints, log: _Log) -> float | None:
        """Returns that energy, or None if the bid is not yet due or the energy cannot be worked out.

        A live step reads it from the bid. Without a bid it is estimated once, in the way that the bid does. `log` holds
        the day's re-solves so far.
        """
        context, config = self._context, self._context.config
        if context.reproducing:
            solves = context.run.table("resolve", "solves")
            return _last_known(solves[solves["time"] == view.cut].to_dict("records"))
        decided_at = config.decision_time(self._next_day)
        matters = config.planning.end_of_day == "value" and config.control.method == "optimise"
        if view.cut <= decided_at or not matters or not context.devices.trades_energy.any():
            return None
        with suppress(Exception):  # a damaged bid must not hold back today's set-points
            if self._live and (bid := context.run.archive.record(self._next_day.date)):
                return self._held_kwh(Handover.read(bid, "solve", "start"))
        if (known_kwh := _last_known(log)) is not None:
            return known_kwh
        with suppress(Exception):
            return self._held_kwh(self._steering.expected_end(view.at(decided_at), start, setpoints))
        return None

    def _held_kwh(self, end: Handover) -> float:
        fleet = self._context.devices
        state = fleet.with_state(end.state).state_table()
        held = (state["name"] == "stored_kwh") & state["device_id"].isin(fleet.device_id[fleet.trades_energy])
        return float(state["value"][held].sum())


def _last_known(log: _Log) -> float | None:
    known_kwh = log[-1].get("counted_on_kwh") if log else None
    return None if pd.isna(known_kwh) else known_kwh
