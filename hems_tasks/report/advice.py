"""What to do when a day has no run."""

import datetime as dt

from hems_tasks import clock
from hems_tasks.config import Config
from hems_tasks.report import words
from hems_tasks.report.blocks import Empty, Link
from hems_tasks.report.links import address
from hems_tasks.store.runs import Archive


def usual_day(config: Config, ahead: int = 0) -> dt.date:
    """The day to show when none is asked for: the latest with a run, up to `ahead` days from today."""
    last = config.day_at(clock.now()).shifted(ahead).date
    days = Archive(config.store, config.name).days()
    return max((day for day in days if day <= last), default=days[0] if days else last)


def no_run(config: Config, date: dt.date, page: str = "day", wide: bool = True) -> Empty:
    day, now = config.day(date), clock.now()
    others = [other for other in Archive(config.store, config.name).days() if other != date]
    nearest = min(others, key=lambda other: abs(other - date), default=None)
    link = None
    if nearest:
        link = Link(f"Nearest day with a run: {words.long_date(nearest)}", address(page, config.name, day=nearest))
    if day.end <= now:
        advice, command = "Backfill the DAG hems_day_ahead over this day to replay and settle it, or run:", "run"
    elif now < config.decision_time(day):
        due = words.moment(config.decision_time(day), config.timezone)
        advice, command = f"hems_day_ahead makes its bid on {due}. To bid sooner, trigger that DAG, or run:", "plan"
    else:
        advice, command = "Look at the latest run of the DAG hems_day_ahead, and trigger it again. Or run:", "plan"
    return Empty(f"No run for {words.short_date(date)}", advice, f"hems {command} CONFIG --day {date}", link, wide)
