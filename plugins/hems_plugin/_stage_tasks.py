"""Makes the tasks of `hems_day_ahead` from the table of stages."""

from typing import Any

from airflow.providers.standard.operators.empty import EmptyOperator
from airflow.sdk import TriggerRule, get_current_context

from hems_plugin import date_order, day_ahead
from hems_plugin.tasks import _report_or_fail, as_task, community_task
from hems_tasks.stages._table import DAILY, STAGES, OnFailure, Stage
from hems_tasks.store.runs import RunKey

_FIRST = DAILY[0]
_LABEL = "{{ community }}"


def wire(job: Any) -> None:
    """Call it inside the task group of one community."""
    ends = {_FIRST.name: community_task(day_ahead.ingest, **_looks(_FIRST))(job=job)}
    joins: dict[tuple[str, ...], EmptyOperator] = {}
    for stage in DAILY[1:]:
        task = as_task(_run_stage, map_index_template=_LABEL, **_looks(stage))(name=stage.name)
        optional = tuple(name for name in stage.follows if STAGES[name].on_failure is OnFailure.GO_ON)
        if optional:
            if optional not in joins:
                joins[optional] = _join(optional, [ends[name] for name in optional])
            joins[optional] >> task
        for name in stage.follows:
            if name not in optional:
                ends[name] >> task
        ends[stage.name] = task >> _wait_task() if stage.then_in_date_order else task


def _join(names: tuple[str, ...], tasks: list[Any]) -> EmptyOperator:
    """Lets later tasks run although these have failed. The scheduler completes it without starting a process.

    The trigger rule `all_done_min_one_success` would need no such task, but in a mapped group it never runs.
    """
    titles = " and ".join(f"“{STAGES[name].title}”" for name in names)
    join = EmptyOperator(
        task_id="_".join(("after", *names)),
        task_display_name="Go on either way",
        doc_md=f"Waits for {titles}. The day goes on whether that succeeded or not.",
        trigger_rule=TriggerRule.ALL_DONE,
    )
    join.set_upstream(tasks)
    return join


def _wait_task() -> Any:
    return as_task(
        _wait,
        "wait_for_earlier_days",
        task_display_name="Wait for the day before",
        doc_md="In a backfill, holds the bid back until the day before is settled.",
        map_index_template=_LABEL,
        retries=10,
    )()


def _looks(stage: Stage) -> dict[str, Any]:
    return {"task_id": stage.task_id or stage.name, "task_display_name": stage.title, "doc_md": stage.help}


def _run_stage(name: str) -> None:
    from hems_tasks.stages._runner import run_stage

    job = _job()
    if STAGES[name].after_delivery:
        day_ahead._skip_unless_over(job)
    _report_or_fail(job, run_stage(RunKey(**job), name))


def _wait() -> None:
    date_order.wait_for_earlier_days(_job())


def _job() -> Any:
    """The run's key. It is pulled, since passing it would draw an edge from the first task to every other."""
    context = get_current_context()
    ti = context["ti"]
    job = ti.xcom_pull(task_ids=f"community.{_FIRST.task_id}", map_indexes=ti.map_index)
    context["community"] = job["community"]  # type: ignore[typeddict-unknown-key]
    return job
