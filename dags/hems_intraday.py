"""At every step, this DAG re-solves the rest of today from the devices' present state and publishes set-points.

Trigger it to pass on a request from the grid operator for today.
"""

import datetime as dt
from typing import Any

from airflow.sdk import dag, task_group
from airflow.sdk.api.datamodels._generated import DagRunType

from hems_plugin import form, live, schedules
from hems_plugin.tasks import DAG_DEFAULTS, as_task, choose_communities, community_task
from hems_tasks.stages._table import STAGES


@dag(
    description="Set-points for the running step",
    schedule=schedules.intraday(),
    params=form.community_field() | form.request_fields(),
    # A backfill of hems_day_ahead replays the past.
    allowed_run_types=[DagRunType.SCHEDULED, DagRunType.MANUAL],
    doc_md=__doc__,
    **DAG_DEFAULTS,
)
def hems_intraday() -> None:
    @task_group(group_display_name="For each community")
    def community(job: Any) -> None:
        steered = community_task(
            live.steer, task_display_name=STAGES["resolve"].title, execution_timeout=dt.timedelta(minutes=15)
        )(job=job)
        steered >> community_task(live.refresh_offers, task_display_name="Update tomorrow's offers")(job=job)

    community.expand(job=as_task(choose_communities, task_display_name="Choose communities")(days_ahead=0))


hems_intraday()
