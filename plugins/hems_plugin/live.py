"""The tasks of the DAGs that follow the clock. Each imports its stage when it runs."""

import datetime as dt

from airflow.sdk import get_current_context
from airflow.sdk.exceptions import AirflowSkipException

from hems_plugin import alerts
from hems_plugin.communities import config_of
from hems_plugin.schedules import GATE_WARNING
from hems_plugin.tasks import Job, _report_or_fail, hold_scheduled_run, report, run_config
from hems_plugin.tokens import lend_tokens
from hems_tasks import clock
from hems_tasks.store.runs import Archive


def steer(job: Job) -> None:
    """Re-solves the rest of today, and publishes set-points from the step that is running now."""
    from hems_tasks.stages._4_steering.intraday import StepFailed, intraday

    config = run_config(job)
    lend_tokens(config)
    try:
        # A task that starts late has no use for the step that it was scheduled in.
        report(job, intraday(config, clock.now()))
    except StepFailed as failure:
        if failure.already_told:
            raise alerts._AlreadyTold(str(failure)) from failure
        raise


def refresh_offers(job: Job) -> None:
    """Prices tomorrow's flexibility offers again, once its bid has cleared."""
    from hems_tasks.stages._3_after_bid.offers import refresh_offers

    _report_or_fail(job, refresh_offers(config_of(job["community"]), clock.now()))


def settle(job: Job) -> None:
    """Settles the day against the meters, and earlier days whose readings have arrived or changed since."""
    from hems_tasks.stages._5_settlement.settle import settle_due

    config = config_of(job["community"])
    lend_tokens(config)
    report(job, settle_due(config, dt.date.fromisoformat(job["day"])))


def check_bid(job: Job) -> None:
    """Sends an alert if the day has no published bid shortly before the gate."""
    config = config_of(job["community"])
    day = config.day(dt.date.fromisoformat(job["day"]))
    gate = config.gate(day)
    hold_scheduled_run(until=gate - GATE_WARNING)
    if clock.now() >= gate:
        raise AirflowSkipException("The gate has closed.")
    if Archive(config.store, config.name).record(day.date) is None:
        closes = f"{gate.tz_convert(config.timezone):%Y-%m-%d %H:%M %Z}"
        alerts.send(get_current_context(), "deadline", job, f"No bid is published, and the gate closes at {closes}.")
