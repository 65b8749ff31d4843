"""At every step, this DAG re-solves the rest of today from the devices' present state and publishes set-points."""

import datetime as dt

from airflow.sdk import dag
from airflow.sdk.api.datamodels._generated import DagRunType

from hems_plugin import form, live, schedules
from hems_plugin.tasks import DAG_DEFAULTS, as_task, choose_communities, community_task


@dag(
    description="Set-points for the running step",
    schedule=schedules.intraday(),
    params=form.community_field(),
    # A backfill of hems_day_ahead replays the past.
    allowed_run_types=[DagRunType.SCHEDULED, DagRunType.MANUAL],
    doc_md=__doc__,
    **DAG_DEFAULTS,
)
def hems_intraday() -> None:
    steer = community_task(live.steer, execution_timeout=dt.timedelta(minutes=15))
    steer.expand(job=as_task(choose_communities)(days_ahead=0))


hems_intraday()
