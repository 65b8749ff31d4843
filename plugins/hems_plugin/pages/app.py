"""The routes under /hems/. The app is handed its login check and its communities, so it also runs without Airflow."""

from collections.abc import Callable
from typing import Annotated, Any

from fastapi import APIRouter, Depends, FastAPI, Query, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import HTMLResponse, RedirectResponse
from starlette.exceptions import HTTPException

from hems_plugin.pages import _statements
from hems_plugin.pages._actions import Actions
from hems_plugin.pages._actions import routes as action_routes
from hems_plugin.pages._frame import (
    HEADERS,
    Asked,
    Communities,
    Version,
    framed,
    html,
    known_communities,
    valid_configs,
)
from hems_tasks.errors import HemsError
from hems_tasks.report import downloads, render
from hems_tasks.report._records import with_actions
from hems_tasks.report.advice import usual_day
from hems_tasks.report.blocks import Empty, Link, Page, Section
from hems_tasks.report.compare import compare_page
from hems_tasks.report.day import day_page
from hems_tasks.report.history import USUAL_PERIOD, history_page
from hems_tasks.report.home import home_page
from hems_tasks.report.homes import homes_page
from hems_tasks.report.links import address
from hems_tasks.report.overview import overview_page
from hems_tasks.report.run_data import NoSuchThing, choose, versions
from hems_tasks.report.run_tab import DagRunFacts, run_page

_routes = APIRouter()


def create_app(
    communities: Callable[[], Communities],
    guard: Callable[..., Any],
    find_run: Callable[[str, str], DagRunFacts | None],
    login_url: str = "/",
    actions: Actions | None = None,
    login_and_back: Callable[[Request], str] | None = None,
) -> FastAPI:
    """`guard` is a dependency of every route, which raises 401 or 403. Without `actions` the pages only show.

    `login_and_back` gives the address of a login that returns to the page that was asked for.
    """
    app = FastAPI(openapi_url=None, dependencies=[Depends(guard)])
    app.state.communities, app.state.find_run, app.state.login_url = communities, find_run, login_url
    app.state.has_actions, app.state.login_and_back = actions is not None, login_and_back
    app.include_router(_routes)
    app.include_router(_statements.routes)
    if actions:
        app.include_router(action_routes(actions))
    for kind in (HemsError, RequestValidationError):
        app.add_exception_handler(kind, _mistake)
    app.add_exception_handler(HTTPException, _refusal)
    return app


@_routes.get("/")
def _overview(asked: Asked) -> Response:
    known = asked.request.state.communities
    others = {name: config for name, config in known.items() if name != asked.config.name}
    return asked.answer(overview_page(asked.config, others), "")


@_routes.get("/day")
def _day(asked: Asked, version: Version = None) -> Response:
    page = day_page(asked.config, asked.date, version)
    if asked.request.app.state.has_actions:
        page = with_actions(page, asked.config, asked.date, version)
    return asked.answer(page, "day")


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
    return html(
        render.served(run_page(valid_configs(known_communities(request)), request.app.state.find_run(dag, run)))
    )


@_routes.get("/download")
def _download(asked: Asked, table: str, version: Version = None) -> Response:
    run = choose(versions(asked.config, asked.date), version)
    if run is None or (version is None and not run.facts["is_record"]):
        raise NoSuchThing(f"{asked.config.name} has no record of {asked.date}")
    name, content = downloads.csv_file(run, table)
    headers = HEADERS | {"Content-Disposition": f'attachment; filename="{name}"'}
    return Response(content, media_type="text/csv", headers=headers)


@_routes.get("/static/{name}")
def _static(name: str) -> Response:
    if name not in render.ASSETS:
        raise HTTPException(404)
    headers = HEADERS | {"Cache-Control": "private, max-age=31536000"}
    return Response(render.asset(name), media_type=render.ASSETS[name], headers=headers)


def _mistake(request: Request, error: Exception) -> Response:
    text, status = str(error), 404 if isinstance(error, NoSuchThing) else 500
    if isinstance(error, RequestValidationError):
        text, status = "; ".join(f"{found['loc'][-1]}: {found['msg']}" for found in error.errors()), 400
    community = request.query_params.get("community", "")
    if community not in getattr(request.state, "communities", ()):
        community = ""
    empty = Empty("This page cannot be shown", text, link=Link("Back to the overview", address("", community)))
    return framed(request, Page("hems", sections=[Section("", [empty])]), "", community, None, status)


def _refusal(request: Request, error: Any) -> Response:
    """For those who may not be logged in, so it holds its own styles and nothing of the archive."""
    is_visit = request.method == "GET" and "text/html" in request.headers.get("accept", "")
    if error.status_code == 401 and is_visit and request.app.state.login_and_back:
        return RedirectResponse(request.app.state.login_and_back(request), 303, HEADERS)
    needed = "read the DAG hems_day_ahead" if request.method == "GET" else "trigger hems_day_ahead and hems_actions"
    advice = {401: "These pages need Airflow's login.", 403: f"Log in as a user who may {needed}."}
    text = advice.get(error.status_code, "There is no such page.")
    empty = Empty(str(error.detail), text, link=Link("Open Airflow", request.app.state.login_url))
    return HTMLResponse(render.standalone(Page("hems", sections=[Section("", [empty])])), error.status_code, HEADERS)
