"""Forecasts a delivery day, solves it and publishes its bids. A day that is over is also replayed and settled.

Trigger this DAG to bid again before the gate, or to ask "what if". Backfill it to run past days.
"""

from typing import Any

from airflow.sdk import dag, task_group

from hems_plugin import _stage_tasks, form, schedules
from hems_plugin.tasks import DAG_DEFAULTS, as_task, choose_communities


@dag(
    description="Bids for a delivery day",
    schedule=schedules.day_ahead(),
    params=form.day_ahead_fields(),
    doc_md=__doc__,
    **DAG_DEFAULTS,
)
def hems_day_ahead() -> None:
    @task_group(group_display_name="For each community")
    def community(job: Any) -> None:
        _stage_tasks.wire(job)

    community.expand(job=as_task(choose_communities, task_display_name="Choose communities")(days_ahead=1))


hems_day_ahead()
