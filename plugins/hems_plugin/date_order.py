"""Keeps the days of a backfill in date order, because each starts from the devices' state after the one before.

Airflow runs a backfill's days side by side, or backwards, as the user asks. A day therefore waits for an earlier one
that is under way. It never waits for one that Airflow has yet to start, which may need this very run's slot: it does
that day's work itself, under that run's id, and the run later finds it done.
"""

import datetime as dt
import logging
import time
from typing import Literal

from airflow.sdk import get_current_context
from airflow.sdk.exceptions import AirflowRescheduleException

from hems_plugin.backfill_id import BackfillId
from hems_plugin.communities import config_of
from hems_plugin.day_ahead import whole_day
from hems_plugin.tasks import SHORTEST_PAUSE, Job
from hems_tasks.store.runs import Archive

_log = logging.getLogger(__name__)

_LAST_TASK = "community.settle"
_TURN_SECONDS = 120
"""How long to work on other runs' days before giving the worker back to live runs."""


def wait_for_earlier_days(job: Job) -> None:
    this = BackfillId.parse(get_current_context()["run_id"])
    if this is None:
        return
    config = config_of(job["community"])
    archive = Archive(config.store, config.name)
    unstarted: list[BackfillId] = []
    for earlier in this.earlier():
        run = archive.find(earlier.day, str(earlier))
        if run and run.done("settle"):
            break
        progress = _progress(earlier)
        if progress == "under way":
            _wait(this, earlier)
        if progress == "unstarted":
            unstarted.append(earlier)
    started = time.monotonic()
    for earlier in reversed(unstarted):
        if _do_day(job["community"], earlier) and time.monotonic() - started > _TURN_SECONDS:
            raise AirflowRescheduleException(dt.datetime.now(dt.UTC) + SHORTEST_PAUSE)


def _progress(run: BackfillId) -> Literal["unstarted", "under way", "over"]:
    """For this task's community. A day that failed, was cancelled or was left out is over."""
    ti = get_current_context()["ti"]
    if not ti.get_dr_count(ti.dag_id, run_ids=[str(run)], states=["queued", "running"]):
        return "over"
    states = ti.get_task_states(ti.dag_id, map_index=ti.map_index, task_ids=[_LAST_TASK], run_ids=[str(run)])
    if not states or not ti.get_dr_count(ti.dag_id, run_ids=[str(run)], states=["running"]):
        return "unstarted"
    (state,) = states[str(run)].values()
    return "over" if state in ("success", "failed", "skipped", "upstream_failed", "removed") else "under way"


def _wait(this: BackfillId, earlier: BackfillId) -> None:
    """Each look costs a process, so a day far back in the queue looks less often."""
    ti = get_current_context()["ti"]
    ahead = ti.get_dr_count(ti.dag_id, run_ids=[str(run) for run in this.earlier()[:20]], states=["running"])
    _log.info("Waiting for %s.", earlier.day)
    raise AirflowRescheduleException(dt.datetime.now(dt.UTC) + SHORTEST_PAUSE * max(ahead, 1))


def _do_day(community: str, run: BackfillId) -> bool:
    """Whether that worked. If it fails, its own run will fail too, and say why."""
    _log.info("Running %s first.", run.day)
    try:
        whole_day(Job(community=community, day=str(run.day)), str(run))
    except Exception:
        _log.exception("%s failed; going on without it.", run.day)
        return False
    return True
