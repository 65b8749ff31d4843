"""What all pages share: the community and day that were asked for, the tabs, and the response headers."""

import datetime as dt
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated

from fastapi import Depends, Query, Request, Response
from fastapi.responses import HTMLResponse

from hems_tasks.config import Config
from hems_tasks.errors import HemsError
from hems_tasks.report import render
from hems_tasks.report.advice import usual_day
from hems_tasks.report.blocks import Field, Form, Link, Page
from hems_tasks.report.links import address
from hems_tasks.report.run_data import NoSuchThing

Communities = Mapping[str, Config | str]
"""By name: its config, or why that does not load."""

_TABS = {
    "": "Overview",
    "day": "Day",
    "homes": "Homes",
    "bills": "Bills",
    "history": "History",
    "compare": "Compare",
    "backtests": "Backtests",
}
_TAKE_A_DAY = ("day", "homes", "compare")
# The pages share the origin of Airflow's UI, so even text that escaped its escaping must not run.
_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data: blob:; "
    "form-action 'self'; base-uri 'none'; frame-ancestors 'self'"
)
HEADERS = {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"}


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
        return framed(self.request, page, tab, self.config.name, self.day)


def known_communities(request: Request) -> Communities:
    request.state.communities = request.app.state.communities()
    return request.state.communities


def valid_configs(communities: Communities) -> list[Config]:
    return [config for config in communities.values() if isinstance(config, Config)]


def _asked(request: Request, community: str = "", day: dt.date | None = None) -> _Asked:
    known = known_communities(request)
    name = community or next((config.name for config in valid_configs(known)), next(iter(known)))
    if name not in known:
        raise NoSuchThing(f"no community is named {name!r}")
    if isinstance(config := known[name], str):
        raise HemsError(f"this community's config does not load: {config}")
    return _Asked(request, config, day)


Asked = Annotated[_Asked, Depends(_asked)]
Version = Annotated[int | None, Query(ge=1, le=10**6)]


def framed(request: Request, page: Page, tab: str, community: str, day: dt.date | None, status: int = 200) -> Response:
    names = list(getattr(request.state, "communities", ()))
    tabs = [
        Link(text, address(name, community, day=day if name in _TAKE_A_DAY else None), name == tab)
        for name, text in _TABS.items()
    ]
    field = Field("community", "Community", community, options=[(name, name) for name in names])
    switch = Form(f"./{tab}", [field], {"day": day} if day else {}) if len(names) > 1 else None
    return html(render.served(page, tabs, switch), status)


def html(text: str, status: int = 200) -> Response:
    return HTMLResponse(text, status, HEADERS | {"Content-Security-Policy": _POLICY})
