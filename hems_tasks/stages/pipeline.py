"""The stages in order, for the command line. The DAGs wire up the same functions."""

import datetime as dt
from collections.abc import Callable, Sequence
from functools import partial

from hems_tasks import clock
from hems_tasks.config import Config
from hems_tasks.errors import HemsError
from hems_tasks.forecast.settings import SERIES
from hems_tasks.stages._2_bid.begin import begin
from hems_tasks.stages._2_bid.forecast import forecast
from hems_tasks.stages._2_bid.history import history
from hems_tasks.stages._2_bid.publish import publish
from hems_tasks.stages._2_bid.scenarios import scenarios
from hems_tasks.stages._2_bid.solve import solve
from hems_tasks.stages._3_after_bid.clear import clear
from hems_tasks.stages._3_after_bid.offers import offers
from hems_tasks.stages._3_after_bid.share import share
from hems_tasks.stages._3_after_bid.value import value
from hems_tasks.stages._4_steering.replay import replay
from hems_tasks.stages._5_settlement.settle import settle
from hems_tasks.stages.outcome import Outcome
from hems_tasks.store.runs import Run, RunKey

Stage = Callable[[RunKey], Outcome]
Progress = Callable[[str], None]

_TO_BID: Sequence[tuple[str, Stage]] = (
    ("reading meters", history),
    *((f"forecasting {series}", partial(forecast, series=series)) for series in SERIES),
    ("making scenarios", scenarios),
    ("solving", solve),
    ("publishing", publish),
    ("sharing", share),
    ("valuing information", value),
    ("pricing flexibility", offers),
)
_TO_SETTLEMENT: Sequence[tuple[str, Stage]] = (("clearing", clear), ("re-solving", replay), ("settling", settle))


def plan_day(
    config: Config, date: dt.date, what_if: bool = False, progress: Progress | None = None
) -> tuple[Run, Outcome]:
    """Up to the published bid, on inputs that are already ingested."""
    key = begin(config, date, what_if)
    return Run(key), _through(_TO_BID, key, progress)


def run_day(
    config: Config, date: dt.date, what_if: bool = False, progress: Progress | None = None
) -> tuple[Run, Outcome]:
    """A past day from plan to settlement."""
    refuse_unfinished(config, date)
    run, planned = plan_day(config, date, what_if, progress)
    outcomes = [planned, _through(_TO_SETTLEMENT, run.key, progress)]
    record = run.archive.record(date)
    if record and not what_if and not record.done("settle"):  # a live bid that nothing has settled yet
        outcomes += [clear(record.key), settle(record.key)]
    return run, Outcome.of(outcomes)


def to_settlement(key: RunKey) -> Outcome:
    """Every stage that a begun run of a past day has not been through."""
    return _through([*_TO_BID, *_TO_SETTLEMENT], key, None)


def refuse_unfinished(config: Config, date: dt.date) -> None:
    if config.day(date).end > clock.now():
        raise HemsError(f"{date} is not over, so it cannot be run to settlement; `hems plan` makes its bid")


def _through(stages: Sequence[tuple[str, Stage]], key: RunKey, progress: Progress | None) -> Outcome:
    outcomes = []
    for doing, stage in stages:
        if progress:
            progress(f"{key.day}: {doing}")
        outcomes.append(stage(key))
    return Outcome.of(outcomes)
