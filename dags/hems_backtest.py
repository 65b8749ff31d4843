"""Trigger this DAG to replay past days under several policies, and to see which would have saved most.

No record changes. The result is on the Backtests page, under **hems** in the navigation.
"""

from airflow.sdk import dag

from hems_plugin import _backtest
from hems_plugin.tasks import DAG_DEFAULTS, as_task, choose_communities, community_task


@dag(
    description="Which policy would have saved most over past days",
    schedule=None,
    params=_backtest.fields(),
    # Its task is long, and priority cannot free a worker for a bid. So it takes one worker at a time.
    max_active_runs=1,
    max_active_tasks=1,
    doc_md=__doc__,
    **DAG_DEFAULTS,
)
def hems_backtest() -> None:
    jobs = as_task(choose_communities, task_display_name="Choose communities")(days_ahead=-1)
    community_task(_backtest.backtest, task_display_name="Replay the days").expand(job=jobs)


hems_backtest()
