"""The app with Airflow's login, configuration and runs."""

from typing import Any
from urllib.parse import urlencode

from airflow.api.common.trigger_dag import trigger_dag
from airflow.api_fastapi.auth.managers.models.resource_details import DagAccessEntity
from airflow.api_fastapi.core_api.security import GetUserDep, requires_access_dag
from airflow.exceptions import DagNotFound
from airflow.models import DagRun
from airflow.models.xcom import XComModel
from airflow.utils.session import create_session
from airflow.utils.types import DagRunTriggeredByType
from fastapi import Request
from sqlalchemy import select

from hems_plugin.communities import communities
from hems_plugin.pages._actions import Actions, Progress
from hems_plugin.pages.app import create_app
from hems_plugin.pages.mount import base_path
from hems_tasks.errors import HemsError
from hems_tasks.report.run_tab import DagRunFacts

_ACTIONS = "hems_actions"


def _find_run(dag_id: str, run_id: str) -> DagRunFacts | None:
    with create_session() as session:
        run = session.scalar(select(DagRun).where(DagRun.dag_id == dag_id, DagRun.run_id == run_id))
        if run is None:
            return None
        form = run.conf or {}
        typed = form.get("delivery_day") if run.run_type == "manual" else None
        return DagRunFacts(dag_id, run_id, run.run_after, typed or run.partition_key, form.get("community"))


def _user_who_may_act(request: Request, user: GetUserDep) -> str:
    """An action can do all that a run of `hems_day_ahead` can, so it needs the right to trigger both."""
    for dag_id in ("hems_day_ahead", _ACTIONS):
        requires_access_dag("POST", DagAccessEntity.RUN, dag_id)(request, user)
    return user.get_name()


def _start(conf: dict[str, Any], user: str) -> str:
    try:
        run = trigger_dag(_ACTIONS, triggered_by=DagRunTriggeredByType.UI, triggering_user_name=user, conf=conf)
    except DagNotFound:
        raise HemsError(f"Airflow has no DAG {_ACTIONS}; add its file to the DAG folder, beside the others") from None
    assert run is not None
    return str(run.run_id)


def _progress(run_id: str) -> Progress | None:
    with create_session() as session:
        run = session.scalar(select(DagRun).where(DagRun.dag_id == _ACTIONS, DagRun.run_id == run_id))
        if run is None:
            return None
        result = session.scalar(select(XComModel).filter_by(dag_id=_ACTIONS, run_id=run_id, key="result"))
        return Progress(str(run.state), run.conf or {}, XComModel.deserialize_value(result) if result else {})


def _login_and_back(request: Request) -> str:
    # The whole address, as the browser gave it, would be wrong behind a proxy.
    page = f"{base_path()}/hems/{request.url.path.rpartition('/hems/')[2]}?{request.url.query}".removesuffix("?")
    return f"{base_path()}/api/v2/auth/login?{urlencode({'next': page})}"


# The pages show what that DAG made, so they are for those who may read it.
_guard = requires_access_dag("GET", param_dag_id="hems_day_ahead")
app = create_app(
    lambda: {community.name: community.config or community.error for community in communities()},
    _guard,
    _find_run,
    f"{base_path()}/",
    Actions(_user_who_may_act, _start, _progress),
    _login_and_back,
)
