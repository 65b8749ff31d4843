"""Carries out the actions of the hems pages: a what-if, restoring a version, rerunning stale days, or closing days.

The Day page has a button for each. Closing cannot be undone.
"""

from airflow.sdk import dag

from hems_plugin import _actions
from hems_plugin.tasks import DAG_DEFAULTS, as_task


@dag(
    description="What-ifs, restoring, rerunning and closing",
    schedule=None,
    params=_actions.fields(),
    is_paused_upon_creation=False,
    doc_md=__doc__,
    **DAG_DEFAULTS,
)
def hems_actions() -> None:
    # A second try would open a second version.
    as_task(_actions.act, task_display_name="Carry out the action", retries=0)()


hems_actions()
