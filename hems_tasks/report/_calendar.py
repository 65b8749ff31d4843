"""The state of each day: settled, bid, failed or missing."""

import datetime as dt
from collections.abc import Mapping

from hems_tasks import clock
from hems_tasks.config import Config
from hems_tasks.report.blocks import (
    Calendar,
    Mark,
)
from hems_tasks.report.checks import has_stalled
from hems_tasks.report.database import Row
from hems_tasks.report.links import address

_SETTLED = Mark("Settled", "Bid, steered and settled.", "good")
_BID = Mark("Bid", "Has a bid, and is not due for settlement yet.", "info")
_RUNNING = Mark("Running", "A run is still making the bid.", "info")
_DOUBTFUL = Mark("Provisional or stale", "Settled, but the figures may change.", "warning")
_UNSETTLED = Mark("Not settled", "Trigger hems_settle for the day, or backfill hems_day_ahead over it.", "warning")
_FAILED = Mark("Failed", "The run stopped before its bid. Its log in Airflow says why.", "bad")
_MISSING = Mark("Missing", "No run made a record. Backfill hems_day_ahead to replay it.", "plain")
_SETTLEMENT_DUE_AFTER = dt.timedelta(hours=12)


def calendar(config: Config, days: Mapping[dt.date, Row], first: dt.date, last: dt.date) -> Calendar:
    # A community that is live has days missing up to today; one that only replays the past has not.
    today = config.day_at(clock.now()).date
    end = max(last, today) if days.get(last, {}).get("kind") == "live" and (today - last).days < 366 else last
    states = {
        day: (state, address("day", config.name, day=day))
        for day, state in day_states(config, days, first, end).items()
    }
    return Calendar(states, (_SETTLED, _BID, _DOUBTFUL, _UNSETTLED, _FAILED, _MISSING))


def day_states(config: Config, days: Mapping[dt.date, Row], first: dt.date, last: dt.date) -> dict[dt.date, Mark]:
    dates = (first + dt.timedelta(days=n) for n in range((last - first).days + 1))
    return {date: _state(config, days[date]) if date in days else _MISSING for date in dates}


def _state(config: Config, row: Row) -> Mark:
    if row["status"] == "settled":
        return _DOUBTFUL if row["provisional"] or row["stale"] else _SETTLED
    if row["status"] == "bid":
        return _UNSETTLED if clock.now() > config.day(row["day"]).end + _SETTLEMENT_DUE_AFTER else _BID
    if row["status"] == "unfinished":
        return _FAILED if has_stalled(row["begun_at"]) else _RUNNING
    return _MISSING
