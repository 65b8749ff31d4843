"""The routes under /hems/. The app is handed its login check and its communities, so it also runs without Airflow."""

import datetime as dt
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Annotated, Any

from fastapi import APIRouter, Depends, FastAPI, Query, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import HTMLResponse
from starlette.exceptions import HTTPException

from hems_tasks.config import Config
from hems_tasks.errors import HemsError
from hems_tasks.report import downloads, render
from hems_tasks.report.advice import usual_day
from hems_tasks.report.blocks import Empty, Field, Form, Link, Page, Section
from hems_tasks.report.compare import compare_page
from hems_tasks.report.day import day_page
from hems_tasks.report.history import USUAL_PERIOD, history_page
from hems_tasks.report.home import home_page
from hems_tasks.report.homes import homes_page
from hems_tasks.report.links import address
from hems_tasks.report.overview import overview_page
from hems_tasks.report.run_data import NoSuchThing, choose, versions
from hems_tasks.report.run_tab import DagRunFacts, run_page

Communities = Mapping[str, Config | str]
"""By name: its config, or why that does not load."""

_TABS = {"": "Overview", "day": "Day", "homes": "Homes", "history": "History", "compare": "Compare"}
_TAKE_A_DAY = ("day", "homes", "compare")
# The pages share the origin of Airflow's UI, so even text that escaped its escaping must not run.
_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data: blob:; "
    "form-action 'self'; base-uri 'none'; frame-ancestors 'self'"
)
_HEADERS = {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"}

_routes = APIRouter()


def create_app(
    communities: Callable[[], Communities],
    guard: Callable[..., Any],
    find_run: Callable[[str, str], DagRunFacts | None],
    login_url: str = "/",
) -> FastAPI:
    """`guard` is a dependency of every route, which raises 401 or 403."""
    app = FastAPI(openapi_url=None, dependencies=[Depends(guard)])
    app.state.communities, app.state.find_run, app.state.login_url = communities, find_run, login_url
    app.include_router(_routes)
    for kind in (HemsError, RequestValidationError):
        app.add_exception_handler(kind, _mistake)
    app.add_exception_handler(HTTPException, _refusal)
    return app


@dataclass(frozen=True)
class _Asked:
    request: Request
    config: Config
    day: dt.date | None

    @property
    def date(self) -> dt.date:
        try:
            return self.config.day(self.day).date if self.day else usual_day(self.config)
        except HemsError as error:
            raise NoSuchThing(str(error)) from error

    def answer(self, page: Page, tab: str) -> Response:
        return _framed(self.request, page, tab, self.config.name, self.day)


def _communities(request: Request) -> Communities:
    request.state.communities = request.app.state.communities()
    return request.state.communities


def _configs(communities: Communities) -> list[Config]:
    return [config for config in communities.values() if isinstance(config, Config)]


def _asked(request: Request, community: str = "", day: dt.date | None = None) -> _Asked:
    known = _communities(request)
    name = community or next((config.name for config in _configs(known)), next(iter(known)))
    if name not in known:
        raise NoSuchThing(f"no community is named {name!r}")
    if isinstance(config := known[name], str):
        raise HemsError(f"this community's config does not load: {config}")
    return _Asked(request, config, day)


Asked = Annotated[_Asked, Depends(_asked)]
Version = Annotated[int | None, Query(ge=1, le=10**6)]


@_routes.get("/")
def _overview(asked: Asked) -> Response:
    known = asked.request.state.communities
    others = {name: config for name, config in known.items() if name != asked.config.name}
    return asked.answer(overview_page(asked.config, others), "")


@_routes.get("/day")
def _day(asked: Asked, version: Version = None) -> Response:
    return asked.answer(day_page(asked.config, asked.date, version), "day")


@_routes.get("/homes")
def _homes(
    asked: Asked,
    version: Version = None,
    search: str = "",
    order: str = "name",
    page: Annotated[int, Query(ge=1, le=10**6)] = 1,
) -> Response:
    date = asked.date if asked.day else usual_day(asked.config, ahead=-1)  # today has no bills yet
    return asked.answer(homes_page(asked.config, date, version, search, order, page), "homes")


@_routes.get("/home")
def _home(asked: Asked, home: str, version: Version = None) -> Response:
    return asked.answer(home_page(asked.config, asked.date, home, version), "homes")


@_routes.get("/history")
def _history(asked: Asked, period: Annotated[int, Query(ge=0, le=36_500)] = USUAL_PERIOD) -> Response:
    return asked.answer(history_page(asked.config, period), "history")


@_routes.get("/compare")
def _compare(asked: Asked, a: Version = None, b: Version = None) -> Response:
    return asked.answer(compare_page(asked.config, asked.date, a, b), "compare")


@_routes.get("/run")
def _run(request: Request, dag: str, run: str) -> Response:
    return _html(render.served(run_page(_configs(_communities(request)), request.app.state.find_run(dag, run))))


@_routes.get("/download")
def _download(asked: Asked, table: str, version: Version = None) -> Response:
    run = choose(versions(asked.config, asked.date), version)
    if run is None or (version is None and not run.facts["is_record"]):
        raise NoSuchThing(f"{asked.config.name} has no record of {asked.date}")
    name, content = downloads.csv_file(run, table)
    headers = _HEADERS | {"Content-Disposition": f'attachment; filename="{name}"'}
    return Response(content, media_type="text/csv", headers=headers)


@_routes.get("/static/{name}")
def _static(name: str) -> Response:
    if name not in render.ASSETS:
        raise HTTPException(404)
    headers = _HEADERS | {"Cache-Control": "private, max-age=31536000"}
    return Response(render.asset(name), media_type=render.ASSETS[name], headers=headers)


def _framed(request: Request, page: Page, tab: str, community: str, day: dt.date | None, status: int = 200) -> Response:
    names = list(getattr(request.state, "communities", ()))
    tabs = [
        Link(text, address(name, community, day=day if name in _TAKE_A_DAY else None), name == tab)
        for name, text in _TABS.items()
    ]
    field = Field("community", "Community", community, options=[(name, name) for name in names])
    switch = Form(f"./{tab}", [field], {"day": day} if day else {}) if len(names) > 1 else None
    return _html(render.served(page, tabs, switch), status)


def _html(text: str, status: int = 200) -> Response:
    return HTMLResponse(text, status, _HEADERS | {"Content-Security-Policy": _POLICY})


def _mistake(request: Request, error: Exception) -> Response:
    text, status = str(error), 404 if isinstance(error, NoSuchThing) else 500
    if isinstance(error, RequestValidationError):
        text, status = "; ".join(f"{found['loc'][-1]}: {found['msg']}" for found in error.errors()), 400
    community = request.query_params.get("community", "")
    if community not in getattr(request.state, "communities", ()):
        community = ""
    empty = Empty("This page cannot be shown", text, link=Link("Back to the overview", address("", community)))
    return _framed(request, Page("hems", sections=[Section("", [empty])]), "", community, None, status)


def _refusal(request: Request, error: Any) -> Response:
    """For those who may not be logged in, so it holds its own styles and nothing of the archive."""
    advice = {401: "These pages need Airflow's login.", 403: "Log in as a user who may read the DAG hems_day_ahead."}
    text = advice.get(error.status_code, "There is no such page.")
    empty = Empty(str(error.detail), text, link=Link("Open Airflow", request.app.state.login_url))
    return HTMLResponse(render.standalone(Page("hems", sections=[Section("", [empty])])), error.status_code, _HEADERS)
