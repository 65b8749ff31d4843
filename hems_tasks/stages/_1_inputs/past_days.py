"""Reads and cleans each home's recent days, as known at the day-ahead decision."""

import numpy as np
import pandas as pd

from hems_tasks import clock
from hems_tasks.ingest import quality
from hems_tasks.layout import Array
from hems_tasks.stages._1_inputs.readings import home_readings
from hems_tasks.stages.context import Context


def past_days_kw(context: Context, count: int) -> tuple[Array, Array]:
    """Returns load and PV as [home, days back, step].

    Values are NaN before a home's first reading, and after the fleet's last one.
    """
    config, day = context.config, context.day
    last_heard = pd.Timestamp(context.run.manifest("history")["last_reading"])
    days = (day.date - config.day_at(last_heard).date).days + count
    times = clock.steps(day.shifted(-days).start, day.start, day.step_minutes)
    raw = home_readings(context.at_decision, times, context.device_homes)
    known = np.logical_or.accumulate(~np.isnan(raw.of("load_kw", context.homes.home_id)), axis=1) & (times < last_heard)
    panel, same_time = quality.clean(raw, last_heard, config.timezone)[0], day.same_times_in(times, days)
    load_kw, pv_kw = (
        np.where(known, panel.of(name, context.homes.home_id), np.nan)[:, same_time] for name in ("load_kw", "pv_kw")
    )
    return load_kw, pv_kw
