"""Brings the demo up to now before the scheduler starts: `python -m hems_tasks.launcher.demo_days CONFIG STORE`.

One process does this in a fraction of the time that a backfill's many tasks would take. The settled days have hourly
steps. The last two bids are made on a simulated clock, so that they meet their gates.
"""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

from hems_tasks import clock
from hems_tasks.config import Config, load_config
from hems_tasks.config.load import with_overrides
from hems_tasks.stages._1_inputs.ingest import ingest
from hems_tasks.stages._4_steering.intraday import intraday
from hems_tasks.stages._5_settlement.settle import settle_due
from hems_tasks.stages.pipeline import plan_day, run_day
from hems_tasks.store.runs import Archive

_SETTLED_DAYS = 3
_QUICKER = ("scenarios.keep=5", "offers.when=never")
"""Someone is waiting for these days. The solve grows faster than the scenarios, and offers take longer than the bid."""
_PAST_DAYS = ("step_minutes=60",)
"""A replay's time grows with the square of its steps."""


def fill(config: Config) -> None:
    """Settles the last days, steers today and bids for tomorrow. What an earlier start did is kept."""
    today = config.day_at(clock.now())
    archive = Archive(config.store, config.name)
    ingest(config, today.shifted(-_SETTLED_DAYS), today.shifted(1))
    for day in map(today.shifted, range(-_SETTLED_DAYS, 0)):
        if archive.record(day.date) is None:
            last = next(archive.records_before(day.date), None)
            if last and not last.done("settle"):  # the demo was stopped before that day was over
                settle_due(config, last.date)
            run_day(with_overrides(config, _PAST_DAYS), day.date)
    settle_due(config, today.shifted(-1).date)
    for day in (today, today.shifted(1)):
        if archive.record(day.date) is None:
            # As if the demo had been running all along; at the real time these bids might have missed their gate.
            with _clock_at(min(clock.now(), config.decision_time(day))):
                plan_day(config, day.date)
    intraday(config, clock.now())


@contextmanager
def _clock_at(time: pd.Timestamp) -> Iterator[None]:
    before = os.environ.get("HEMS_NOW", "")
    os.environ["HEMS_NOW"] = time.isoformat()
    try:
        yield
    finally:
        os.environ["HEMS_NOW"] = before


if __name__ == "__main__":
    fill(load_config(Path(sys.argv[1]), Path(sys.argv[2]), [*_QUICKER, *sys.argv[3:]]))
