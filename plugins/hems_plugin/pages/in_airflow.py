"""The app with Airflow's login, configuration and runs."""

from airflow.api_fastapi.core_api.security import requires_access_dag
from airflow.models import DagRun
from airflow.utils.session import create_session
from sqlalchemy import select

from hems_plugin.communities import communities
from hems_plugin.pages.app import create_app
from hems_plugin.pages.mount import base_path
from hems_tasks.report.run_tab import DagRunFacts


def _find_run(dag_id: str, run_id: str) -> DagRunFacts | None:
    with create_session() as session:
        run = session.scalar(select(DagRun).where(DagRun.dag_id == dag_id, DagRun.run_id == run_id))
        if run is None:
            return None
        form = run.conf or {}
        typed = form.get("delivery_day") if run.run_type == "manual" else None
        return DagRunFacts(dag_id, run_id, run.run_after, typed or run.partition_key, form.get("community"))


# The pages show what that DAG made, so they are for those who may read it.
_guard = requires_access_dag("GET", param_dag_id="hems_day_ahead")
app = create_app(
    lambda: {community.name: community.config or community.error for community in communities()},
    _guard,
    _find_run,
    f"{base_path()}/",
)
