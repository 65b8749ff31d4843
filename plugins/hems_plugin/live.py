"""The tasks of the DAGs that follow the clock. Each imports its stage when it runs."""

import datetime as dt

from airflow.sdk import get_current_context
from airflow.sdk.exceptions import AirflowSkipException

from hems_plugin import alerts
from hems_plugin.communities import config_of
from hems_plugin.schedules import GATE_WARNING
from hems_plugin.tasks import Job, hold_scheduled_run, report, run_config
from hems_plugin.tokens import lend_tokens
from hems_tasks import clock
from hems_tasks.store.runs import Archive


def steer(job: Job) -> None:
    """Solves the step that is running now. A task that starts late has no use for the step it was scheduled in."""
    from hems_tasks.stages._4_steering.intraday import intraday

    config = run_config(job)
    lend_tokens(config)
    report(job, intraday(config, clock.now()))


def refresh_offers(job: Job) -> None:
    from hems_tasks.stages._3_after_bid.offers import refresh_offers

    report(job, refresh_offers(config_of(job["community"]), clock.now()))


def settle(job: Job) -> None:
    from hems_tasks.stages._5_settlement.settle import settle_due

    config = config_of(job["community"])
    lend_tokens(config)
    report(job, settle_due(config, dt.date.fromisoformat(job["day"])))


def check_bid(job: Job) -> None:
    config = config_of(job["community"])
    day = config.day(dt.date.fromisoformat(job["day"]))
    gate = config.gate(day)
    hold_scheduled_run(until=gate - GATE_WARNING)
    if clock.now() >= gate:
        raise AirflowSkipException("The gate has closed.")
    if Archive(config.store, config.name).record(day.date) is None:
        closes = f"{gate.tz_convert(config.timezone):%Y-%m-%d %H:%M %Z}"
        alerts.send(get_current_context(), "deadline", job, f"No bid is published, and the gate closes at {closes}.")
