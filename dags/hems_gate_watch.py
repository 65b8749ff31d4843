"""Sends an alert if tomorrow has no bid 30 minutes before the gate closes.

It is a DAG of its own so that it also speaks up when hems_day_ahead is paused, stuck or never started.
"""

from airflow.sdk import dag
from airflow.sdk.api.datamodels._generated import DagRunType

from hems_plugin import form, live, schedules
from hems_plugin.tasks import DAG_DEFAULTS, as_task, choose_communities, community_task


@dag(
    description="Alerts if a bid is missing shortly before the gate",
    schedule=schedules.gate_watch(),
    params=form.day_fields("tomorrow"),
    allowed_run_types=[DagRunType.SCHEDULED, DagRunType.MANUAL],
    doc_md=__doc__,
    **DAG_DEFAULTS,
)
def hems_gate_watch() -> None:
    community_task(live.check_bid, task_display_name="Check that the bid is out").expand(
        job=as_task(choose_communities, task_display_name="Choose communities")(days_ahead=1)
    )


hems_gate_watch()
