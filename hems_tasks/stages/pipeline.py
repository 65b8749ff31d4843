"""Runs whole days in one process, for the command line and the backtest. The DAGs run the same stages as tasks."""

import datetime as dt
from collections.abc import Callable

from hems_tasks import clock
from hems_tasks.config import Config
from hems_tasks.errors import HemsError
from hems_tasks.ingest.summary import IngestSummary
from hems_tasks.stages._1_inputs.ingest import ingest
from hems_tasks.stages._1_inputs.tables import read_devices
from hems_tasks.stages._2_bid.begin import open_run
from hems_tasks.stages._runner import run_stage, run_stages
from hems_tasks.stages._table import DAILY
from hems_tasks.stages.outcome import Outcome
from hems_tasks.store.runs import Run, RunKey

Stage = Callable[[RunKey], Outcome]
Progress = Callable[[str], None]


def _ingest_for(config: Config, first: dt.date, last: dt.date, progress: Progress | None = None) -> IngestSummary:
    """Loads the inputs for those days. It checks the device tables first, so that a mistake shows at once."""
    read_devices(config)
    return ingest(config, config.day(first), config.day(last), progress)


def plan_day(
    config: Config, date: dt.date, what_if: bool = False, progress: Progress | None = None
) -> tuple[Run, Outcome]:
    """Makes and publishes a day's bid, on inputs that are already ingested."""
    key, begun = open_run(config, date, what_if)
    stages = [stage for stage in DAILY if stage.compute and not stage.after_delivery]
    return Run(key), Outcome.of([Outcome("", begun.alerts), run_stages(key, stages, progress)])


def run_day(
    config: Config, date: dt.date, what_if: bool = False, progress: Progress | None = None
) -> tuple[Run, Outcome]:
    """Takes a past day from its bid to its settlement."""
    refuse_unfinished(config, date)
    run, planned = plan_day(config, date, what_if, progress)
    outcomes = [planned, run_stages(run.key, [stage for stage in DAILY if stage.after_delivery], progress)]
    record = run.archive.record(date)
    if record and not what_if and not record.done("settle"):  # a live bid that nothing has settled yet
        outcomes += [run_stage(record.key, "clear"), run_stage(record.key, "settle")]
    return run, Outcome.of(outcomes)


def to_settlement(key: RunKey) -> Outcome:
    """Runs the remaining stages of a past day's run, up to its settlement."""
    return run_stages(key, [stage for stage in DAILY if stage.compute])


def refuse_unfinished(config: Config, date: dt.date) -> None:
    if config.day(date).end > clock.now():
        raise HemsError(f"{date} is not over, so it cannot be run to settlement; `hems plan` makes its bid")
