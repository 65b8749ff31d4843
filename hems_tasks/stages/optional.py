"""Stages that a config may switch on, and that the day can do without."""

from collections.abc import Callable

from hems_tasks.config import Config
from hems_tasks.stages.context import Context
from hems_tasks.stages.outcome import Outcome
from hems_tasks.stages.stage import Result, cause, once
from hems_tasks.store.runs import Run, RunKey


def if_wanted(
    key: RunKey, stage: str, wanted: Callable[[Config], bool], compute: Callable[[Context], Result]
) -> Outcome:
    """A failure becomes an alert, so that it cannot keep a published day from being steered and settled."""
    if not wanted(Context(Run(key)).config):
        return Outcome("")
    try:
        return once(key, stage, compute)
    except Exception as error:
        return Outcome("", (f"{key.community} {key.day}: the day goes on without its {stage} stage: {cause(error)}",))
