"""What all tasks share: defaults, the choice of communities and day, and how a stage's result is reported."""

import datetime as dt
import functools
import inspect
import logging
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypedDict
from zoneinfo import ZoneInfo

from airflow.sdk import get_current_context, task
from airflow.sdk.exceptions import AirflowFailException, AirflowRescheduleException

from hems_plugin import alerts, form
from hems_plugin.communities import Community, communities, config_of
from hems_tasks.config import Config
from hems_tasks.config.load import with_overrides
from hems_tasks.errors import HemsError
from hems_tasks.stages.outcome import Outcome

_log = logging.getLogger(__name__)

SHORTEST_PAUSE = dt.timedelta(seconds=15)
"""A task that is queued again before its last process has been reaped counts as failed, and that can take 10 s."""
DAG_DEFAULTS: dict[str, Any] = {
    "catchup": False,
    "tags": ["hems"],
    "default_args": {
        "owner": "hems",
        # Stages do nothing twice, so a task that lost its worker can simply run again.
        "retries": 2,
        "retry_delay": dt.timedelta(seconds=10),
        "weight_rule": "hems_plugin.priority.LiveFirst",
        "on_failure_callback": alerts.on_failure,
    },
}


class Job(TypedDict):
    """One community's share of a run. From `ingest` on it also holds the other fields of a RunKey."""

    community: str
    day: str


def as_task(function: Callable[..., Any], task_id: str | None = None, **options: Any) -> Any:
    """Makes a task of a function, with its docstring as help.

    A user's mistake fails it at once, as trying again would not help.
    """

    @functools.wraps(function)
    def run(**arguments: Any) -> Any:
        try:
            return function(**arguments)
        except HemsError as error:
            raise AirflowFailException(str(error)) from None

    options.setdefault("doc_md", inspect.getdoc(function))
    return task(task_id=task_id or function.__name__, multiple_outputs=False, **options)(run)


def community_task(function: Callable[..., Any], task_id: str | None = None, **options: Any) -> Any:
    """A task that takes a `job`. The UI shows the community's name in place of an index."""
    return as_task(function, task_id, map_index_template="{{ task.op_kwargs['job']['community'] }}", **options)


def choose_communities(days_ahead: int) -> list[Job]:
    """Lists the communities that this run serves, each with its delivery day."""
    context = get_current_context()
    form.refuse_unknown(context["dag_run"].conf or {}, dict(context["dag"].params.dump()))
    wanted = context["params"].get("community")
    chosen = [community for community in communities() if wanted in (None, community.name)]
    if not chosen:
        raise HemsError(f"no community named {wanted!r} has a config that loads")
    if len(chosen) > 1 and form.has_request(context["params"]):
        raise HemsError("a grid operator's request is for one connection point; choose its community")
    return [Job(community=community.name, day=str(_delivery_day(community, days_ahead))) for community in chosen]


def run_config(job: Job) -> Config:
    """The community's config with the changes made in this run's form."""
    config = config_of(job["community"])
    changes = form.overrides(get_current_context()["params"], config, dt.date.fromisoformat(job["day"]))
    return with_overrides(config, changes) if changes else config


def _started_by() -> str:
    """The user who triggered this run, for the archive."""
    return get_current_context()["dag_run"].triggering_user_name or "Airflow's schedule"


def hold_scheduled_run(until: dt.datetime) -> None:
    """Gives the worker back, and has Airflow start the task again at that time."""
    if get_current_context()["dag_run"].run_type == "scheduled" and until > dt.datetime.now(dt.UTC):
        again = dt.datetime.fromtimestamp(until.timestamp(), dt.UTC)  # Airflow cannot serialise pandas' subclass
        raise AirflowRescheduleException(max(again, dt.datetime.now(dt.UTC) + SHORTEST_PAUSE))


def report(job: Job, outcome: Outcome) -> None:
    _log.info("%s", outcome.summary)
    if outcome.alerts:
        alerts.send(get_current_context(), "attention", job, "\n".join(outcome.alerts))


def _report_or_fail(job: Job, outcome: Outcome) -> None:
    """Reports the outcome, and fails the task if its stage did, although the day goes on."""
    report(job, replace(outcome, alerts=tuple(alert for alert in outcome.alerts if alert not in outcome.failures)))
    if outcome.failures:
        raise AirflowFailException("\n".join(outcome.failures))


def _delivery_day(community: Community, days_ahead: int) -> dt.date:
    context = get_current_context()
    run = context["dag_run"]
    typed = context["params"].get("delivery_day") if run.run_type == "manual" else None
    if text := typed or run.partition_key:
        try:
            return dt.date.fromisoformat(text)
        except ValueError:
            raise HemsError(f"{text!r} is not a delivery day; write it as YYYY-MM-DD") from None
    zone = ZoneInfo(community.config.timezone if community.config else "UTC")
    return run.run_after.astimezone(zone).date() + dt.timedelta(days=days_ahead)
