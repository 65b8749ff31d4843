"""Alerts go to the task's log, and through the Airflow notifiers listed in `[hems] notifiers`."""

import logging
import pkgutil
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Literal, cast
from urllib.parse import quote

from airflow.sdk import Context
from airflow.sdk._shared.secrets_masker import redact
from airflow.sdk.configuration import conf
from airflow.sdk.exceptions import AirflowFailException

from hems_plugin.communities import listed

_log = logging.getLogger(__name__)

Kind = Literal["failed", "attention", "deadline"]
_TITLES: dict[Kind, str] = {"failed": "a run failed", "attention": "needs attention", "deadline": "no bid yet"}


@dataclass(frozen=True)
class Alert:
    """What a notifier's templates see as `alert`."""

    kind: Kind
    community: str
    day: str
    message: str
    url: str

    @property
    def title(self) -> str:
        return " ".join(f"hems {self.community} {self.day}".split()) + f": {_TITLES[self.kind]}"


class _AlreadyTold(AirflowFailException):
    """Fails a task without another alert."""


def send(context: Context, kind: Kind, job: Mapping[str, Any], message: str) -> None:
    """Never raises: a notifier that is down must stop neither the bid nor the other notifiers."""
    ti = context["ti"]
    site = (conf.get("api", "base_url", fallback="") or "").rstrip("/")
    url = f"{site}/dags/{ti.dag_id}/runs/{quote(ti.run_id)}"
    alert = Alert(kind, job.get("community", ""), job.get("day", ""), str(redact(message)), url)
    _log.warning("%s: %s", alert.title, alert.message)
    try:
        entries = listed("notifiers")
    except Exception:
        _log.exception("The alert was not sent")
        return
    for entry in entries:
        try:
            # A notifier renders its templates in place, so each alert needs a new one.
            notifier = pkgutil.resolve_name(entry["classpath"])(**entry.get("kwargs", {}))
            notifier(cast(Context, {**context, "alert": alert}))
        except Exception:
            _log.exception("A notifier failed to send the alert")


def on_failure(context: Context) -> None:
    """A task's failure callback. It also runs for a task that was killed, and then has no exception."""
    if isinstance(context.get("exception"), _AlreadyTold):
        return
    ti = context["ti"]
    job = {}
    if ti.map_index is not None and ti.map_index >= 0:
        with suppress(Exception):
            mapped_over = "split" if "split" in context["task"].upstream_task_ids else "choose_communities"
            job = ti.xcom_pull(task_ids=mapped_over, map_indexes=None)[ti.map_index]
    cause = context.get("exception") or "it was killed or lost its worker"
    send(context, "failed", job, f"{ti.task_id} failed: {cause}")
