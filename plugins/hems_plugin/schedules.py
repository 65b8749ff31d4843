"""When each DAG runs, worked out from the communities' configs."""

import datetime as dt
import math
from zoneinfo import ZoneInfo

from airflow.sdk import CronTriggerTimetable

from hems_plugin.communities import configs
from hems_plugin.timetable import DeliveryDays

GATE_WARNING = dt.timedelta(minutes=30)
_SETTLEMENT_TIME = dt.time(6)
# With no config that loads the DAGs must still run, to fail and send an alert.
_ANY_MORNING = [(dt.time(10), "Europe/Brussels")]


def day_ahead() -> DeliveryDays:
    times = [(config.market.decision_time, config.timezone) for config in configs()]
    return DeliveryDays(times or _ANY_MORNING, days_ahead=1)


def gate_watch() -> DeliveryDays:
    times = [(_warning_time(config.market.gate_closure), config.market.gate_timezone) for config in configs()]
    return DeliveryDays(times or _ANY_MORNING, days_ahead=1)


def settle() -> DeliveryDays:
    """On the clock of the westernmost community, whose day ends last."""
    zone = min((config.timezone for config in configs()), key=_utc_offset_minutes, default="UTC")
    return DeliveryDays([(_SETTLEMENT_TIME, zone)], days_ahead=-1)


def intraday() -> CronTriggerTimetable:
    """Whenever a step of any community begins, or its curve is due to clear again and no gateway does that.

    Steps count from local midnight, which may be half past in UTC.
    """
    spans = [span for config in configs() for span in (config.step_minutes, _utc_offset_minutes(config.timezone))]
    clearing = [config for config in configs() if config.clears_within_steps and not config.gateway.mqtt]
    spans += [config.real_time.clear_every_minutes for config in clearing]
    minutes = math.gcd(60, *spans)
    return CronTriggerTimetable(
        f"*/{minutes} * * * *" if minutes < 60 else "0 * * * *", timezone="UTC", run_immediately=True
    )


def _warning_time(gate: dt.time) -> dt.time:
    return (dt.datetime.combine(dt.date.max, gate) - GATE_WARNING).time()


def _utc_offset_minutes(zone: str) -> int:
    return (dt.datetime.now(ZoneInfo(zone)).utcoffset() or dt.timedelta()) // dt.timedelta(minutes=1)
