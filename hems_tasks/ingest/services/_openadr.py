"""Fetches the events of an OpenADR 3.0 or 3.1 server, with OAuth2 client credentials."""

import json
from dataclasses import replace
from http import HTTPStatus
from typing import Any

from hems_tasks.errors import HemsError
from hems_tasks.ingest.services.client import Client, Reply
from hems_tasks.ingest.services.settings import TOKEN_VARIABLES, _OpenAdr

_PAGE = 50
_MOST_EVENTS = 20_000
_READS = 3


def fetch_events(settings: _OpenAdr, patience_s: float) -> list[dict[str, Any]]:
    """All events that the login may see. The two versions filter by target differently, so that is left to us."""
    variable = TOKEN_VARIABLES["openadr"] if settings.client_id else ""
    client = Client(f"{settings.endpoint.rstrip('/')}/events", settings.timeout_s, variable, "", patience_s)
    if settings.client_id:
        client = replace(client, bearer=_access_token(settings, client))
    query = {"programID": settings.program_id} if settings.program_id else {}
    # A deletion moves later events up a page, and one that was missed that way would count as cancelled.
    events = _all_pages(client, query)
    for _ in range(_READS):
        if not events or events == (events := _all_pages(client, query)):
            return events
    raise HemsError("its events keep changing while they are read")


def _access_token(settings: _OpenAdr, client: Client) -> str:
    if not client.has_token:
        raise HemsError(f"the client {settings.client_id} has no secret; set {client.token_variable}")
    endpoint = settings.token_endpoint or f"{settings.endpoint.rstrip('/')}/auth/token"
    form = {"grant_type": "client_credentials", "client_id": settings.client_id}
    form |= {"scope": settings.scope} if settings.scope else {}
    reply = replace(client, endpoint=endpoint, token_parameter="client_secret", posts=True).get(form)
    if reply.status != HTTPStatus.OK:
        raise HemsError(f"the login was refused (HTTP {reply.status}); check client_id and {client.token_variable}")
    answer = _json(reply)
    if not isinstance(answer, dict) or not isinstance(token := answer.get("access_token"), str) or not token:
        raise HemsError("the login's reply has no access_token; check `token_endpoint`")
    return token


def _all_pages(client: Client, query: dict[str, str]) -> list[dict[str, Any]]:
    """A server may send fewer than were asked for, so only an empty page is the end."""
    events: list[dict[str, Any]] = []
    while len(events) < _MOST_EVENTS:
        reply = client.get({**query, "skip": len(events), "limit": _PAGE})
        if reply.status != HTTPStatus.OK:
            raise HemsError(f"the query of events was refused (HTTP {reply.status}); check `program_id`")
        page = _json(reply)
        if not isinstance(page, list) or not all(isinstance(event, dict) for event in page):
            raise HemsError("the reply is not a list of events; check the `endpoint`")
        if not page or (page == events and len(page) < _PAGE):  # the second is a server that does not page
            return events
        events += page
    raise HemsError(f"it has more than {_MOST_EVENTS:,} events, or ignores `skip`; set `program_id`")


def _json(reply: Reply) -> Any:
    try:
        return json.loads(reply.body)
    except (ValueError, RecursionError):
        raise HemsError("the reply is not JSON; check the `endpoint`") from None
