"""Archives the day's wait-and-see, recourse and expected-value solutions, after its bid is out."""

from dataclasses import asdict

import pandas as pd

from hems_tasks.optimize.problem import Problem
from hems_tasks.optimize.value import value_of_information
from hems_tasks.stages._2_bid import bidding
from hems_tasks.stages._5_settlement.handover import Handover
from hems_tasks.stages._runner import run_stage
from hems_tasks.stages.context import Context
from hems_tasks.stages.outcome import Outcome
from hems_tasks.stages.stage import Result
from hems_tasks.store.runs import RunKey


def value(key: RunKey) -> Outcome:
    return run_stage(key, "value")


def stochastic_problem(context: Context) -> Problem:
    """Builds the stochastic problem on the day's scenarios, whichever method made the bid."""
    start = Handover.read(context.run, "solve", "start")
    return bidding.day_ahead_problem(context, bidding.foreseen_fleet(context, start), start, "stochastic")


def compute(context: Context) -> Result:
    found = value_of_information(stochastic_problem(context), context.config.solver)
    facts = asdict(found) | {"evpi_eur": found.evpi_eur, "vss_eur": found.vss_eur}
    summary = (
        f"value of information: perfect forecasts would save EUR {found.evpi_eur:.2f}, "
        f"and planning on scenarios saves EUR {found.vss_eur:.2f} over planning on their mean"
    )
    if found.tolerance_eur >= 0.005:
        summary += f" (each accurate to EUR {found.tolerance_eur:.2f})"
    return Result(summary, {"value": pd.DataFrame([facts])}, facts)
