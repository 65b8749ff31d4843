"""This DAG settles yesterday against the meters, and earlier days again if their settlement was provisional."""

from airflow.sdk import dag

from hems_plugin import form, live, schedules
from hems_plugin.tasks import DAG_DEFAULTS, as_task, choose_communities, community_task
from hems_tasks.stages._table import STAGES


@dag(
    description="What a delivery day cost",
    schedule=schedules.settle(),
    params=form.day_fields("yesterday"),
    max_active_runs=1,
    doc_md=__doc__,
    **DAG_DEFAULTS,
)
def hems_settle() -> None:
    community_task(live.settle, task_display_name=STAGES["settle"].title).expand(
        job=as_task(choose_communities, task_display_name="Choose communities")(days_ahead=-1)
    )


hems_settle()
