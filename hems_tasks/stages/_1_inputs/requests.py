"""Reads the grid operator's requests as known at a decision, and stores new ones from a running day's config."""

import datetime as dt

import pandas as pd

from hems_tasks.clock import Day
from hems_tasks.config import Config
from hems_tasks.ingest.requests import in_layout
from hems_tasks.market.request_settings import GridRequest
from hems_tasks.market.requests import request_table
from hems_tasks.stages._1_inputs.ingest_openadr import openadr_requests
from hems_tasks.stages.context import Context
from hems_tasks.store.inputs import Inputs, Receipt
from hems_tasks.store.view import View


def known_requests(context: Context, view: View) -> pd.DataFrame | None:
    """Returns the requests for the run's day and the next, from its config and the store. None if there are none."""
    day, given = context.day, context.config.grid.requests
    parts, span = [], (day.start, day.shifted(1).end)
    if (stored := view._issues("requests", *span)) is not None:
        parts += [stored[~(stored["openadr"] > 0)].drop(columns="openadr"), openadr_requests(stored)]
    if given:
        table = request_table(given, [day.shifted(offset) for offset in (-1, 0, 1)])
        # A cancellation applies only to earlier requests, so an undated one counts as issued at the decision.
        table.loc[(table["cancel"] > 0) & table["issued_at"].isna(), "issued_at"] = context.at_decision.cut
        parts.append(table[~(table["issued_at"] > view.cut)])
    found = [part for part in parts if part is not None and len(part)]
    return pd.concat(found, ignore_index=True) if found else None


def take_in(config: Config, record: Context, known_at: pd.Timestamp) -> int:
    """Stores the requests that `config` has and the record lacks, as issued now. Returns how many are new.

    A run keeps the config that it began with, so new requests can reach it only through the store.
    """
    inputs, day = Inputs(config.store, config.name, config.timezone), record.day
    news = {
        _origin(request, day): request_table([request], [day.shifted(-1), day])
        for request in config.grid.requests
        if request not in record.config.grid.requests
    }
    stored = inputs.receipts("requests") if news else {}
    news = {origin: rows for origin, rows in news.items() if origin not in stored and (rows["end"] > known_at).any()}
    if news:
        table = pd.concat(news.values(), ignore_index=True)
        table["issued_at"] = table["issued_at"].where(table["issued_at"] > known_at, known_at)
        with inputs.batch("requests") as batch:
            batch.add([in_layout(table)])
            batch.receipts.update(dict.fromkeys(news, Receipt()))
    return len(news)


def _origin(request: GridRequest, day: Day) -> str:
    """Returns a request's receipt key, under which a dated request is stored once and a daily one once a day."""
    when = "" if isinstance(request.start, dt.datetime) else f"{day}:"
    return f"config:{when}{request.model_dump_json(exclude_defaults=True)}"
