"""Finds the deliverable part of grid requests that the fleet cannot fully meet, given its stored energy.

The bid then promises no more than that. The `reach` table holds the achievable power in those steps. The day is
planned at its expected load. If this stage fails, only the fleet's power limits the bid.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from hems_tasks._counted import counted
from hems_tasks.market.requests import asked
from hems_tasks.optimize.plan import solve_pooled
from hems_tasks.stages._1_inputs.requests import known_requests
from hems_tasks.stages._2_bid import bidding, terms
from hems_tasks.stages._2_bid.starting_point import starting_point
from hems_tasks.stages._time_limits import solve_within
from hems_tasks.stages.context import Context
from hems_tasks.stages.stage import Result, time_allowed_s


def compute(context: Context) -> Result:
    day = context.day
    wanted = asked(known_requests(context, context.at_decision), day)
    if np.isinf(wanted.low_kw).all() and np.isinf(wanted.high_kw).all():
        return Result("")
    point = starting_point(context, "reach")
    problem = bidding.day_ahead_problem(context, point.fleet, point.start, "deterministic")
    # With all of each store, as the re-solves will have, and with no position to keep.
    fleet = point.fleet.map(lambda devices: devices.expected(context.scenarios.probability))
    problem = replace(problem, fleet=fleet, position_kw=np.zeros(len(day)), spread_eur_kwh=0.0)
    solved, _ = solve_within(time_allowed_s(context) / 4, context.config.solver, partial(solve_pooled, problem))
    power_kw = solved.metered_kw()[0]
    tolerance_kw = terms.tolerance_kw(context)
    table = pd.DataFrame(
        {
            "time": day.times,
            "least_kw": np.where(power_kw > wanted.high_kw + tolerance_kw, power_kw, np.nan),
            "most_kw": np.where(power_kw < wanted.low_kw - tolerance_kw, power_kw, np.nan),
        }
    )
    short = int(table[["least_kw", "most_kw"]].notna().any(axis=1).sum())
    summary = (
        f"the fleet cannot fully meet a grid request in {counted(short, 'step')}, so it bids only what it can deliver"
        if short
        else ""
    )
    return Result(summary, {"reach": table, **point.tables()}, point.facts())
