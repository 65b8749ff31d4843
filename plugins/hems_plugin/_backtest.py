"""The form and the task of `hems_backtest`. The task imports its work when it runs."""

import datetime as dt
from typing import Any

from airflow.sdk import Param, get_current_context

from hems_plugin import form
from hems_plugin.communities import config_of
from hems_plugin.tasks import Job, report
from hems_plugin.tokens import lend_tokens
from hems_tasks.backtest import policies
from hems_tasks.errors import HemsError
from hems_tasks.stages.outcome import Outcome

_USUAL_DAYS = 14
"""The fewest that give an interval."""
_USUAL_POLICIES = ("inverter", "config")


def fields() -> dict[str, Param]:
    day: dict[str, Any] = {"type": ["null", "string"], "format": "date"}
    texts: dict[str, Any] = {"type": ["null", "array"], "items": {"type": "string"}}
    known = ["config", *(policy.name for policy in policies.STANDARD[1:-1])]
    return {
        **form.community_field(),
        "first_day": Param(None, f"If empty, the backtest covers {_USUAL_DAYS} days.", title="From", **day),
        "last_day": Param(None, "This day is included. If empty, it is yesterday.", title="To", **day),
        "policies": Param(
            None,
            "If empty, your settings (config) are compared with the inverters' own rule. Naive and perfect always run.",
            title="Policies",
            examples=known,
            **texts,
        ),
        "own_policies": Param(
            None,
            "One on each line: a name and then settings, such as cautious planning.risk_weight=0.5",
            title="Your own policies",
            **texts,
        ),
    }


def backtest(job: Job) -> None:
    """Replays the days under each policy, and keeps the result for the Backtests page."""
    from hems_tasks.backtest import output, run
    from hems_tasks.backtest._kept import keep
    from hems_tasks.backtest.figures import figures
    from hems_tasks.stages._1_inputs.ingest import ingest
    from hems_tasks.stages.pipeline import refuse_unfinished

    context, config = get_current_context(), config_of(job["community"])
    params = context["params"]
    own = [line for line in params["own_policies"] or () if line.strip()]
    chosen = policies.parse([*(params["policies"] or _USUAL_POLICIES), *own])
    days = _days(params["first_day"], params["last_day"] or job["day"])
    refuse_unfinished(config, days[-1])
    lend_tokens(config)
    loaded = ingest(config, config.day(days[0]), config.day(days[-1]))
    report(job, Outcome(str(loaded), loaded.alerts))
    runs = run.backtest(config, chosen, days)
    found = figures(runs)
    keep(config, context["run_id"], found, chosen, output.caveats(runs))
    report(job, Outcome(output.text(found)))


def _days(first_day: str | None, last_day: str) -> list[dt.date]:
    last = dt.date.fromisoformat(last_day)
    first = dt.date.fromisoformat(first_day) if first_day else last - dt.timedelta(days=_USUAL_DAYS - 1)
    if last < first:
        raise HemsError(f"the last day, {last}, is before the first, {first}")
    return [first + dt.timedelta(days=n) for n in range((last - first).days + 1)]
