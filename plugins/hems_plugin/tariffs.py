"""The tasks of `hems_tariffs`. Each imports its work when it runs."""

import datetime as dt
import json
from contextlib import suppress
from typing import TYPE_CHECKING

from airflow.sdk import get_current_context

from hems_plugin import form
from hems_plugin.communities import config_of
from hems_plugin.tasks import Job, report
from hems_plugin.tokens import lend_tokens
from hems_tasks.config.load import with_overrides
from hems_tasks.errors import HemsError
from hems_tasks.stages.outcome import Outcome

if TYPE_CHECKING:
    from hems_tasks.backtest.comparison import Comparison

_ROWS_LOGGED = 200


class Part(Job):
    """One tariff, for the fleet or for a shard of its homes."""

    number: int
    label: str


def prepare(job: Job) -> None:
    """Loads the sources, and fixes the days, tariffs and homes."""
    from hems_tasks.stages._1_inputs.ingest import ingest
    from hems_tasks.stages.pipeline import refuse_unfinished

    params, comparison = get_current_context()["params"], _comparison(job)
    comparison.forget()
    config, days = comparison.config, _days(job)
    refuse_unfinished(config, days[-1])
    lend_tokens(config)
    summary = ingest(config, config.day(days[0]), config.day(days[-1]))
    report(job, Outcome(str(summary), summary.alerts))
    tariffs = [*params["tariffs"], *form.new_tariffs(params, config)] if params["tariffs"] else []
    homes = [home_id.strip() for home_id in params["homes"] or () if home_id.strip()]
    comparison.ask(days, tariffs, [] if params["every_home"] else homes or None)


def split(jobs: list[Job]) -> list[Part]:
    """Splits the work into one part for each tariff and group of homes. A community that failed has no parts."""
    # One list for all communities, as Airflow cannot map inside a map.
    parts = []
    for job in jobs or ():
        with suppress(HemsError):
            parts += [Part(**job, number=n, label=label) for n, label in enumerate(_comparison(job).parts())]
    return parts


def price(job: Part) -> None:
    """Plans, steers and bills the days under one tariff."""
    _comparison(job).price(job["number"])


def archive(job: Job) -> None:
    """Joins the parts into one table, and archives it."""
    comparison = _comparison(job)
    table, warnings = comparison.finish()
    shown = table.to_string(index=False, float_format="{:.2f}".format, max_rows=_ROWS_LOGGED)
    report(job, Outcome(f"{shown}\narchived as {comparison.path}", tuple(warnings)))


def _comparison(job: Job) -> "Comparison":
    from hems_tasks.backtest.comparison import Comparison

    context, config = get_current_context(), config_of(job["community"])
    if new := form.new_tariffs(context["params"], config):
        own = config.tariff.model_dump(mode="json", exclude_unset=True).get("alternatives", {})
        config = with_overrides(config, [f"tariff.alternatives={json.dumps(own | new, ensure_ascii=False)}"])
    return Comparison(config, context["run_id"])


def _days(job: Job) -> list[dt.date]:
    params = get_current_context()["params"]
    last = dt.date.fromisoformat(params["last_day"] or job["day"])
    first = dt.date.fromisoformat(params["first_day"]) if params["first_day"] else last.replace(day=1)
    if last < first:
        raise HemsError(f"the last day, {last}, is before the first, {first}")
    return [first + dt.timedelta(days=n) for n in range((last - first).days + 1)]
