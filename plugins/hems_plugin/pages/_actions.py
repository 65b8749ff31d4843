"""The routes that change something. Each has Airflow run `hems_actions`, so the web server only reads the store."""

import datetime as dt
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal
from urllib.parse import parse_qsl, urlsplit

from fastapi import APIRouter, Depends, Request, Response
from fastapi.responses import RedirectResponse
from starlette.exceptions import HTTPException

from hems_plugin.pages._frame import HEADERS, Asked, Version
from hems_tasks.errors import HemsError
from hems_tasks.report import _records
from hems_tasks.report.blocks import Block, Empty, Link, Notice, Page, Section
from hems_tasks.report.links import address
from hems_tasks.report.run_data import NoSuchThing

Action = Literal["what_if", "restore", "rerun", "close"]
_LONGEST_FORM = 100_000
_LOOK_AGAIN_S = 2


@dataclass(frozen=True)
class Progress:
    """Of one run of `hems_actions`."""

    state: str
    conf: Mapping[str, Any]
    result: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Actions:
    """What the routes need of Airflow."""

    user: Callable[..., str]
    """A dependency that gives the user's name, or raises 403 if they may not trigger runs."""
    start: Callable[[dict[str, Any], str], str]
    """Takes the form's values and the user's name, and gives the run's id."""
    progress: Callable[[str], Progress | None]


def routes(actions: Actions) -> APIRouter:
    router = APIRouter()

    @router.get("/act")
    def ask(asked: Asked, action: Action, version: Version = None) -> Response:
        return asked.answer(_records.question(asked.config, asked.date, action, version), "day")

    @router.post("/act", dependencies=[Depends(_refuse_other_sites)])
    def start(
        asked: Asked,
        action: Action,
        user: Annotated[str, Depends(actions.user)],
        form: Annotated[dict[str, str], Depends(_form)],
        version: Version = None,
    ) -> Response:
        config, date = asked.config, asked.date
        try:
            changes = _records.asked_changes(config, date, form) if action == "what_if" else []
        except HemsError as error:
            answer = asked.answer(_records.question(config, date, action, version, form, str(error)), "day")
            answer.status_code = 400
            return answer
        conf = {"action": action, "community": config.name, "delivery_day": str(date)}
        run_id = actions.start(conf | {"version": version, "changes": changes}, user)
        return RedirectResponse(address("acting", config.name, run=run_id), 303, HEADERS)

    @router.get("/acting")
    def wait(asked: Asked, run: str) -> Response:
        if (progress := actions.progress(run)) is None:
            raise NoSuchThing(f"hems_actions has no run {run!r}")
        name, day, result = asked.config.name, progress.conf.get("delivery_day"), progress.result
        if progress.conf.get("action") == "what_if" and result.get("version"):
            return RedirectResponse(address("compare", name, day=day, b=result["version"]), 303, HEADERS)
        return asked.answer(_progress_page(progress, name, day), "day")

    return router


def _refuse_other_sites(request: Request) -> None:
    """Browsers send the login cookie with another site's form too, but they say where the form came from."""
    site, origin = request.headers.get("sec-fetch-site"), request.headers.get("origin", "")
    if not (site == "same-origin" if site else urlsplit(origin).netloc == request.headers.get("host")):
        raise HTTPException(403, "This request did not come from the hems pages")


async def _form(request: Request) -> dict[str, str]:
    body = b""
    async for part in request.stream():
        if len(body := body + part) > _LONGEST_FORM:
            raise HTTPException(413, "The form is too long")
    return dict(parse_qsl(body.decode(errors="replace"), keep_blank_values=True))


def _progress_page(progress: Progress, community: str, day: dt.date | str | None) -> Page:
    result, back = progress.result, Link("Back to the day", address("day", community, day=day))
    blocks: list[Block]
    if "summary" in result:
        blocks = [Notice("Done:", result["summary"].split("\n")[0], "good", back)]
        blocks += [Notice("Note:", alert) for alert in result["alerts"]]
        return Page("Done", community, [Section("", blocks)])
    if "error" in result or progress.state not in ("queued", "running"):
        cause = result.get("error", "The log of the DAG hems_actions says why.")
        return Page("The action failed", community, [Section("", [Notice("Cause:", cause, "bad", back)])])
    advice = "This page moves on by itself. If it does not, check that the DAG hems_actions is not paused."
    waiting = Empty(f"The action is {progress.state}", advice, link=back)
    return Page("Working", community, [Section("", [waiting])], refresh_s=_LOOK_AGAIN_S)
