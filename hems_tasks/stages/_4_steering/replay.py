"""Re-solves a past day step by step, each step seeing only what was known as it began."""

from dataclasses import replace

import pandas as pd

from hems_tasks import clock
from hems_tasks.errors import HemsError
from hems_tasks.stages._4_steering.resolves import Resolves, gave_setpoints
from hems_tasks.stages._4_steering.steering import handover_to, state_known_until
from hems_tasks.stages._5_settlement.handover import Handover
from hems_tasks.stages._runner import run_stage
from hems_tasks.stages.context import Context
from hems_tasks.stages.outcome import Outcome
from hems_tasks.stages.stage import Result
from hems_tasks.store.runs import RunKey


def replay(key: RunKey) -> Outcome:
    return run_stage(key, "resolve")


def compute(context: Context) -> Result:
    resolves = Resolves(context, resume=False)
    if context.reproducing:
        return _repeat(context, resolves)
    if context.day.end > clock.now():
        raise HemsError(f"{context.day} is not over, so it cannot be replayed; `hems plan` makes its bid")
    view = context.inputs.view(context.day.start)
    real_start = handover_to(context, view.without_delays())
    for now in map(view.at, context.day.times):
        # Until the last late reading of the day before is in, a step can only estimate how that day ended.
        is_known = state_known_until(now) >= context.day.start
        resolves.resolve(now, real_start if is_known else handover_to(context, now))
        for later in _times_within_step(context, now.cut):
            resolves.clear_again(view.at(later))
    result = resolves.result(live=False)
    # The day is stale once the real start changes, and not because an estimate missed it.
    return replace(result, facts={**result.facts, "start_digest": real_start.digest})


def _times_within_step(context: Context, start: pd.Timestamp) -> list[pd.Timestamp]:
    """Returns the times within a step at which live steering would look for a newer imbalance price."""
    if not context.config.clears_within_steps:
        return []
    every = pd.Timedelta(minutes=context.config.real_time.clear_every_minutes)
    return list(pd.date_range(start.floor(every) + every, start + context.day.step, freq=every, inclusive="left"))


def _repeat(context: Context, resolves: Resolves) -> Result:
    """Repeats each logged re-solve, on the input revision and start state that it had."""
    states = context.run.table("resolve", "start_states")
    has_clearings = context.run._has("resolve", "clearings")
    clearings = list(context.run.table("resolve", "clearings").itertuples()) if has_clearings else []
    for solve in context.run.table("resolve", "solves").loc[gave_setpoints].itertuples():
        state = states[states["start_digest"] == solve.start_digest].drop(columns="start_digest")
        metered_kw = None if pd.isna(solve.start_metered_kw) else solve.start_metered_kw
        view = context.inputs.view(solve.time, solve.revision)
        resolves.resolve(view, Handover(state, None, metered_kw), failed_with=solve.error)
        for later in (one for one in clearings if one.time == solve.time < one.cleared_at):
            resolves.clear_again(context.inputs.view(later.cleared_at, later.revision))
    return resolves.result(context.run.manifest("resolve")["live"])
