"""Stages that a peak charge or a grid operator's request calls for before the bid. It can do without them."""

from dataclasses import replace

import numpy as np
import pandas as pd

from hems_tasks.market.requests import asked
from hems_tasks.optimize.plan import solve_pooled
from hems_tasks.stages._1_inputs.requests import known_requests
from hems_tasks.stages._2_bid import bidding, peaks, terms
from hems_tasks.stages._4_steering.steering import OVERRUN, handover_to
from hems_tasks.stages._5_settlement.handover import Handover
from hems_tasks.stages.context import Context
from hems_tasks.stages.optional import if_wanted
from hems_tasks.stages.outcome import Outcome
from hems_tasks.stages.stage import Result, in_time, refuse_after_crashes, time_allowed_s, within
from hems_tasks.store.runs import Run, RunKey


def before_bid(key: RunKey) -> Outcome:
    if Run(key).done("solve"):  # the bid is checked against what it was made from
        return Outcome("")
    return Outcome.of(
        [
            if_wanted(key, "peaks", lambda config: config.tariff.peak_eur_kw_month > 0, _peak_outlook),
            if_wanted(key, "reach", lambda config: bool(config.grid.requests or config.sources.requests), reach),
        ]
    )


def _peak_outlook(context: Context) -> Result:
    refuse_after_crashes(context)
    return in_time(context, lambda: peaks.compute_outlook(context))


def reach(context: Context) -> Result:
    """How near the fleet can come to the requests that it cannot keep at its expected load, stored energy counted."""
    day, view = context.day, context.at_decision
    wanted = asked(known_requests(context, view), day)
    if np.isinf(wanted.low_kw).all() and np.isinf(wanted.high_kw).all():
        return Result("")
    refuse_after_crashes(context)
    start = Handover.read(context.run, "reach", "start") if context.reproducing else handover_to(context, view)
    fleet = bidding.foreseen_fleet(context, start)
    problem = bidding.day_ahead_problem(context, fleet, start, "deterministic")
    # With all of each store, as the re-solves will have, and with no position to keep.
    fleet = fleet.map(lambda devices: devices.expected(context.scenarios.probability))
    problem = replace(problem, fleet=fleet, position_kw=np.zeros(len(day)), spread_eur_kwh=0.0)
    limit_s = time_allowed_s(context) / 4
    settings = context.config.solver.model_copy(update={"time_limit_s": limit_s})
    power_kw = within(OVERRUN * limit_s, lambda: solve_pooled(problem, settings))[0].metered_kw()[0]
    tolerance_kw = terms.tolerance_kw(context)
    table = pd.DataFrame(
        {
            "time": day.times,
            "least_kw": np.where(power_kw > wanted.high_kw + tolerance_kw, power_kw, np.nan),
            "most_kw": np.where(power_kw < wanted.low_kw - tolerance_kw, power_kw, np.nan),
        }
    )
    short = int(table[["least_kw", "most_kw"]].notna().any(axis=1).sum())
    summary = f"in {short} steps a request is bid only as far as the fleet can keep it" * bool(short)
    return Result(summary, {"reach": table, **start.tables("start")}, start.facts("start"))
