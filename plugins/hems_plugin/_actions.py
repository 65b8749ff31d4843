"""The form and the task of `hems_actions`."""

import datetime as dt
from collections.abc import Mapping
from typing import Any

from airflow.sdk import Param, get_current_context

from hems_plugin import form
from hems_plugin.communities import communities, config_of
from hems_plugin.tasks import Job, _started_by, report
from hems_tasks.config import Config
from hems_tasks.errors import HemsError
from hems_tasks.stages.outcome import Outcome
from hems_tasks.store.runs import Run

_NAMES = {
    "what_if": "What-if: run the day again with the changes below",
    "restore": "Restore a version as the day's record",
    "rerun": "Rerun all stale days, in order",
    "close": "Close the settled days up to this one, for good",
}


def fields() -> dict[str, Param]:
    names = [community.name for community in communities()]
    return {
        "action": Param("what_if", title="Action", type="string", enum=list(_NAMES), values_display=_NAMES),
        "community": Param(names[0], title="Community", type="string", enum=names),
        "delivery_day": Param(None, title="Delivery day", type=["null", "string"], format="date"),
        "version": Param(None, "The one to restore.", title="Version", type=["null", "integer"], minimum=1),
        "changes": Param(
            None,
            "For a what-if, one a line, such as grid.max_import_kw=20.",
            title="Changes",
            type=["null", "array"],
            items={"type": "string"},
        ),
    }


def act() -> None:
    """Does what the form asks, and leaves the result for the page that waits for it."""
    context = get_current_context()
    params = context["params"]
    try:
        form.refuse_unknown(context["dag_run"].conf or {}, dict(context["dag"].params.dump()))
        run, outcome = carry_out(config_of(params["community"]), params, _started_by())
    except HemsError as error:
        context["ti"].xcom_push("result", {"error": str(error)})
        raise
    result = {"summary": outcome.summary, "alerts": list(outcome.alerts), "version": run and run.key.version}
    context["ti"].xcom_push("result", result)
    # A what-if's alerts are about a day that never was, and its page shows them.
    told = Outcome(outcome.summary) if params["action"] == "what_if" else outcome
    report(Job(community=params["community"], day=params["delivery_day"] or ""), told)


def carry_out(config: Config, params: Mapping[str, Any], by: str) -> tuple[Run | None, Outcome]:
    from hems_tasks.stages._6_records import close, rerun, restore

    if params["action"] == "rerun":
        return None, rerun.rerun_stale(config, by)
    if not params.get("delivery_day"):
        raise HemsError("choose a delivery day")
    date = dt.date.fromisoformat(params["delivery_day"])
    if params["action"] == "close":
        return None, close.close(config, date, by)
    if params["action"] == "what_if":
        return rerun.what_if(config, date, params.get("changes") or (), by)
    if params.get("version") is None:
        raise HemsError("choose the version to restore")
    return restore.restore(config, date, params["version"], by)
