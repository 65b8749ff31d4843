"""Forecasts a delivery day, solves it and publishes its bids. A day that is over is also replayed and settled.

Trigger this DAG to bid again before the gate, or to ask "what if". Backfill it to run past days.
"""

from typing import Any

from airflow.sdk import chain, dag, task_group

from hems_plugin import date_order, day_ahead, form, schedules
from hems_plugin.tasks import DAG_DEFAULTS, as_task, choose_communities, community_task
from hems_tasks.forecast.settings import SERIES


@dag(
    description="Bids for a delivery day",
    schedule=schedules.day_ahead(),
    params=form.day_ahead_fields(),
    doc_md=__doc__,
    **DAG_DEFAULTS,
)
def hems_day_ahead() -> None:
    @task_group
    def community(job: Any) -> None:
        key = community_task(day_ahead.ingest)(job=job)

        def stage(name: str, series: str | None = None) -> Any:
            task_id = f"{name}_{series}" if series else name
            return community_task(day_ahead.stage, task_id)(job=key, name=name, series=series)

        fits = [stage("forecast", series) for series in SERIES]
        scenarios = stage("scenarios")
        in_order = community_task(date_order.wait_for_earlier_days, retries=10)(job=key)
        solve, publish = map(stage, day_ahead.TO_BID)
        chain(fits, scenarios, in_order, solve, publish)

        # Nothing from here on can delay the bid.
        clear, replay, settle = map(stage, day_ahead.TO_SETTLEMENT)
        share = stage("share")
        chain(publish, [clear, share], replay, settle)
        chain(share, stage("offers"))
        chain(publish, stage("value"))

    community.expand(job=as_task(choose_communities)(days_ahead=1))


hems_day_ahead()
