"""The tasks of `hems_day_ahead`. Each imports its stage when it runs, which keeps parsing the DAG quick."""

import datetime as dt
import pkgutil
from dataclasses import asdict
from typing import Any, cast

from airflow.sdk import get_current_context
from airflow.sdk.exceptions import AirflowSkipException

from hems_plugin import form
from hems_plugin.backfill_id import BackfillId
from hems_plugin.communities import config_of
from hems_plugin.tasks import Job, _started_by, hold_scheduled_run, report, run_config
from hems_plugin.tokens import lend_tokens
from hems_tasks import clock
from hems_tasks.config import Config
from hems_tasks.stages._table import DAILY, for_whole_day
from hems_tasks.stages.outcome import Outcome
from hems_tasks.store.runs import Archive, RunKey

TO_BID = ("solve", "publish")
TO_SETTLEMENT = tuple(stage.task_id or stage.name for stage in DAILY if stage.after_delivery)


def ingest(job: Job) -> dict[str, Any]:
    """Loads the sources, and begins the version of the day that the other tasks work on."""
    run = get_current_context()["dag_run"]
    config = run_config(job)
    day = config.day(dt.date.fromisoformat(job["day"]))
    # A scheduled run starts at the earliest decision time of all communities.
    hold_scheduled_run(until=config.decision_time(day))
    loaded = _load_sources(config, day)
    try:
        # A retry finds its version again by this id, while a cleared run gets a new one.
        key, begun = _begin(config, day, f"{run.run_id}#{run.clear_number}" if run.clear_number else run.run_id)
        loaded = Outcome.of([loaded, begun])
    finally:
        report(job, loaded)
    return asdict(key)


def stage(job: Job, name: str, series: str | None = None) -> None:
    """Runs the function `hems_tasks.stages.NAME.NAME` as a task, for a DAG of your own."""
    if name in TO_SETTLEMENT:
        _skip_unless_over(job)
    function = pkgutil.resolve_name(f"hems_tasks.stages.{name}:{name}")
    report(job, function(RunKey(**cast(dict[str, Any], job)), *filter(None, [series])))


def _skip_unless_over(job: Job) -> None:
    if config_of(job["community"]).day(dt.date.fromisoformat(job["day"])).end > clock.now():
        raise AirflowSkipException("The day is not over: hems_intraday steers it and hems_settle settles it.")


def whole_day(job: Job, run_id: str) -> None:
    """Does what the next day needs of the run with that id. That run reports the outcomes when it finds them."""
    from hems_tasks.stages._runner import run_stages

    config = run_config(job)
    day = config.day(dt.date.fromisoformat(job["day"]))
    _load_sources(config, day)
    key, _ = _begin(config, day, run_id)
    run_stages(key, for_whole_day(is_over=day.end <= clock.now()))


def _load_sources(config: Config, day: clock.Day) -> Outcome:
    from hems_tasks.stages._1_inputs.ingest import ingest

    lend_tokens(config)
    # From the backfill's first day, as `hems run` does. The price forecast learns from all that the store holds, and
    # must not depend on which day's run came first.
    backfill = BackfillId.parse(get_current_context()["run_id"])
    summary = ingest(config, config.day(backfill.first_day) if backfill else day, day)
    return Outcome(str(summary), summary.alerts)


def _begin(config: Config, day: clock.Day, run_id: str) -> tuple[RunKey, Outcome]:
    """A what-if starts from the day's record, so that it differs from it only in the fields that were filled."""
    from hems_tasks.stages._2_bid.begin import open_run, open_variant
    from hems_tasks.stages._6_records.variant import Variant
    from hems_tasks.stages.context import Context

    params = get_current_context()["params"]
    if params["what_if"] and (record := Archive(config.store, config.name).record(day.date)):
        changes = form.overrides(params, Context(record).config, day.date)
        return open_variant(Variant.of(record, changes), True, run_id, _started_by())
    return open_run(config, day.date, params["what_if"], run_id, by=_started_by())
