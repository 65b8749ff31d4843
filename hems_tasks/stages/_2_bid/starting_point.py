"""Estimates the devices' state at midnight and forecasts their use, as the starting point of the bid.

The first stage that needs them works them out. If that is `reach`, it archives them, and `solve` reads them back.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import pandas as pd

from hems_tasks.devices.fleet import Fleet
from hems_tasks.stages._2_bid import bidding
from hems_tasks.stages._4_steering.steering import handover_to
from hems_tasks.stages._5_settlement.handover import Handover
from hems_tasks.stages.context import Context
from hems_tasks.stages.stage import cause, refuse_after_crashes

_DRIVERS = "scenario_drivers"


@dataclass(frozen=True)
class StartingPoint:
    start: Handover
    fleet: Fleet
    """The devices in the state `start`, with their drivers in every scenario."""
    fallbacks: tuple[str, ...]

    def tables(self) -> Mapping[str, pd.DataFrame]:
        return {**self.start.tables("start"), _DRIVERS: self.fleet.driver_table(all_scenarios=True)}

    def facts(self) -> Mapping[str, Any]:
        return {**self.start.facts("start"), "fallbacks": self.fallbacks}


def starting_point(context: Context, stage: str) -> StartingPoint:
    run = context.run
    if stage != "reach" and run.done("reach"):
        with suppress(Exception):  # a damaged file only costs the time to work them out again
            if run._has("reach", _DRIVERS):
                start = Handover.read(run, "reach", "start")
                fleet = context.devices.with_state(start.state).with_drivers(run.table("reach", _DRIVERS))
                return StartingPoint(start, fleet, tuple(run.manifest("reach")["fallbacks"]))
    fallbacks: list[str] = []
    start = Handover.read(run, stage, "start") if context.reproducing else _start(context, fallbacks)
    fleet = bidding.foreseen_fleet(context, start, fallbacks)
    return StartingPoint(start, fleet, tuple(fallbacks))


def _start(context: Context, fallbacks: list[str]) -> Handover:
    try:
        refuse_after_crashes(context)  # working out where an unsettled day will end takes a solve too
        return handover_to(context, context.at_decision)
    except Exception as error:
        fallbacks.append(
            "fallback: devices are planned from their initial state, as their state at midnight could not be "
            f"estimated: {cause(error)}"
        )
        return Handover.none()
