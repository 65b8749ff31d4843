"""Keeps the stored requests equal to an OpenADR server's capacity limits.

Whenever those change, all of them are stored again as one issue, with a row that withdraws the issue before.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from hems_tasks.errors import HemsError
from hems_tasks.ingest.services._openadr import fetch_events
from hems_tasks.ingest.services._openadr_limits import COLUMNS, limits_of
from hems_tasks.ingest.services.settings import _OpenAdr
from hems_tasks.ingest.summary import IngestLog, Window
from hems_tasks.layout import Array
from hems_tasks.store.input_merge import Counts
from hems_tasks.store.inputs import Inputs

_MINUTE = pd.Timedelta(minutes=1)
_BACK, _AHEAD = pd.Timedelta(days=1), pd.Timedelta(days=8)
"""The span of limits that is stored. They stay in force for that long ahead if the server goes down."""
_MOST_ALERTS = 5


def fetch_limits(inputs: Inputs, settings: _OpenAdr, window: Window, log: IngestLog, patience_s: float) -> Counts:
    now = window.now
    if window.end < now:  # a server keeps no history
        return Counts()
    try:
        events = fetch_events(settings, patience_s)
    except HemsError as error:
        raise HemsError(f"OpenADR at {settings.endpoint}: {error}") from None
    minutes = pd.date_range(now.floor("min") - _BACK, now.floor("D") + _AHEAD, freq="min", inclusive="left")
    found = limits_of(events, settings.targets, minutes[0].timestamp(), len(minutes))
    log.alerts.extend(f"requests: OpenADR: {why}" for why in found.unread[:_MOST_ALERTS])
    stored = inputs.view(now + _MINUTE)._issues("requests", minutes[0], minutes[-1] + _MINUTE)
    before_kw, limits_kw = _by_minute(openadr_requests(stored), minutes), found.by_minute_kw
    if found.unread:  # an event that cannot be read may be one that holds
        limits_kw = {name: np.minimum(kw, before_kw[name]) for name, kw in limits_kw.items()}
    is_ahead = minutes > now
    if all(np.array_equal(kw[is_ahead], before_kw[name][is_ahead]) for name, kw in limits_kw.items()):
        return Counts()
    # A decision that was due before this poll still knows of what the operator had issued by then.
    issued_at = pd.Timestamp(np.clip(found.changed_s, minutes[0].timestamp(), now.timestamp()), unit="s", tz="UTC")
    if stored is not None and issued_at <= (last := stored["issued_at"][stored["openadr"] > 0].max()):
        issued_at = max(now, last + pd.Timedelta(milliseconds=1))
    rows = [{"time": issued_at.floor("min"), "end": minutes[-1] + 2 * _MINUTE, "cancel": 1.0}]
    rows += _rows(limits_kw, minutes, issued_at.floor("min"))
    table = pd.DataFrame(rows).assign(issued_at=issued_at, openadr=1.0)
    with inputs.batch("requests") as batch:
        batch.add([table.assign(minutes=(table["end"] - table["time"]) / _MINUTE)])
    return batch.counts


def openadr_requests(stored: pd.DataFrame | None) -> pd.DataFrame | None:
    """Picks the OpenADR limits from the stored requests.

    Each is cut off where the next issue begins. No cancellation is passed on, as it would hit other origins' requests.
    """
    if stored is None or (table := stored[stored["openadr"] > 0].drop(columns="openadr")).empty:
        return None
    issues = pd.DatetimeIndex(table["issued_at"].unique()).sort_values()
    replaced_at = pd.Series(issues.ceil("min"), issues).shift(-1).reindex(table["issued_at"]).set_axis(table.index)
    table = table.assign(end=table["end"].mask(replaced_at < table["end"], replaced_at))
    return table[~(table["cancel"] > 0) & (table["end"] > table["time"])]


def _by_minute(requests: pd.DataFrame | None, minutes: pd.DatetimeIndex) -> dict[str, Array]:
    found = {name: np.full(len(minutes), np.inf) for name in COLUMNS.values()}
    for row in () if requests is None else requests.itertuples():
        during = slice(*minutes.searchsorted([row.time, row.end]))
        for name, kw in found.items():
            kw[during] = np.fmin(kw[during], getattr(row, name))
    return found


def _rows(limits_kw: dict[str, Array], minutes: pd.DatetimeIndex, start: pd.Timestamp) -> Iterator[dict[str, object]]:
    """Yields one request for each stretch of equal limits from `start` on."""
    table = pd.DataFrame(limits_kw, minutes).loc[start:]
    for _, stretch in table.groupby((table != table.shift()).any(axis=1).cumsum()):
        if limits := {name: kw for name, kw in stretch.iloc[0].items() if np.isfinite(kw)}:
            yield {"time": stretch.index[0], "end": stretch.index[-1] + _MINUTE, **limits}
