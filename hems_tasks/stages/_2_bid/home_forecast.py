"""Forecasts the net load of each home that has a store, and tells the optimiser what each home expects."""

from dataclasses import replace

import numpy as np
import pandas as pd

from hems_tasks import clock
from hems_tasks.devices._abilities import homes_with_stores
from hems_tasks.devices.fleet import Fleet
from hems_tasks.forecast._home_forecast import DRAWS, HomeForecast, spread_share
from hems_tasks.ingest import quality
from hems_tasks.layout import Array
from hems_tasks.optimize._by_home.outlook import HomeOutlook, Tomorrow
from hems_tasks.stages._1_inputs.readings import home_readings
from hems_tasks.stages._2_bid import terms
from hems_tasks.stages.context import Context
from hems_tasks.stages.stage import Result, require_numbers

_SERIES = ("load_kw", "pv_kw")
_SATURDAY = 5


def compute(context: Context) -> Result:
    from hems_tasks.forecast._fit_homes import DAYS, forecast_homes  # slow to import, and a live step does without

    config, day, view = context.config, context.day, context.at_decision
    last_heard = pd.Timestamp(context.run.manifest("history")["last_reading"])
    learned = min(DAYS, config.history_days + 1)
    days_back = max((day.date - config.day_at(last_heard).date).days - 1, 0) + learned
    times = clock.steps(day.shifted(-days_back).start, day.start, day.step_minutes)
    per_hour = round(1 / day.step_hours)
    # Where clocks change by half an hour, the day's last hour is filled up.
    steps = np.arange(-(-len(day) // per_hour) * per_hour).clip(max=len(day) - 1)
    same_time = day.same_times_in(times, days_back)[::-1][:learned, steps]
    home_id = homes_with_stores(context.devices)
    weather = view.frame("weather", clock.steps(times[0], day.end + len(day) * day.step, day.step_minutes))
    cells = np.vstack([same_time, len(times) + steps, len(times) + len(day) + steps])
    hourly = {
        str(name): np.fmax.reduce(column.to_numpy()[cells].reshape(len(cells), -1, per_hour), axis=2)
        for name, column in weather.items()
    }
    weekday = day.date.weekday() + np.r_[np.arange(learned) - days_back, 0, 1]
    readings = _readings(context, times, last_heard, home_id)
    found = forecast_homes(home_id, readings, same_time, hourly, weekday % 7 >= _SATURDAY, per_hour)
    own_steps = np.r_[np.arange(len(day)), len(steps) + np.arange(len(day))]
    found = replace(found, load_kw=found.load_kw[:, own_steps], pv_kw=found.pv_kw[:, own_steps])
    require_numbers(found.load_kw, found.pv_kw, found.offsets_kw)
    return Result("", found.tables(), {"homes": len(home_id)})


def archived(context: Context) -> HomeForecast:
    """Reads the archived forecast. If the stage failed, each home's typical day is used, with no uncertainty."""
    if context.run.done("home_forecast"):
        return HomeForecast.from_tables(context.run.tables("home_forecast"))
    return as_known(context, context.homes.home_id, context.homes.load_kw, context.homes.pv_kw)


def as_known(context: Context, home_id: pd.Index, load_kw: Array, pv_kw: Array) -> HomeForecast:
    """Builds a forecast with no uncertainty from these values, [home, step], repeated for the next day."""
    wanted = homes_with_stores(context.devices)
    rows, hours = home_id.get_indexer(wanted), int(np.ceil(len(context.day) * context.day.step_hours))
    load_kw, pv_kw = (np.tile(kw[rows], 2).astype(np.float32) for kw in (load_kw, pv_kw))
    return HomeForecast(wanted, load_kw, pv_kw, np.zeros((len(wanted), hours, DRAWS), np.float32))


def outlook(
    context: Context, forecast: HomeForecast, net_kw: Array, ahead_steps: Array | float, tomorrow: Tomorrow
) -> HomeOutlook:
    """Builds the optimiser's `HomeOutlook` from the homes' forecast.

    `net_kw` is the forecast's latest update, and `ahead_steps` is how far each step lies beyond the last reading.
    """
    day, control = context.day, context.config.control
    slot = np.tile((np.arange(len(day)) * day.step_minutes) // 60, 2)
    share = spread_share(np.broadcast_to(ahead_steps, len(slot)) * day.step_hours)
    return HomeOutlook(forecast.home_id, net_kw, forecast.offsets_kw, slot, share, control.follow_meter, tomorrow)


def next_day(context: Context, fleet: Fleet, price_eur_mwh: Array) -> Tomorrow:
    """Builds the look-ahead day.

    `price_eur_mwh` is on that day's own steps, and `fleet` has a typical day's drivers.
    """
    beside_eur_kwh = terms.beside_wholesale_eur_kwh(context, context.day.shifted(1), price_eur_mwh)
    return Tomorrow(fleet, *(np.resize(values, len(context.day)) for values in (price_eur_mwh / 1000, *beside_eur_kwh)))


def _readings(
    context: Context, times: pd.DatetimeIndex, last_heard: pd.Timestamp, home_id: pd.Index
) -> dict[str, Array]:
    """Returns load and PV as [home, time], with estimates in place of spikes and NaN where there is no reading."""
    raw = home_readings(context.at_decision, times, context.device_homes)
    is_gap = {name: np.isnan(raw.columns[name]) for name in _SERIES}
    cleaned, readings = quality._clean(raw, last_heard, context.config.timezone, in_place=True)[0], {}
    rows = cleaned.members.get_indexer(home_id)
    for name in _SERIES:
        cleaned.columns[name][is_gap[name][raw.members.get_indexer(cleaned.members)]] = np.nan
        readings[name] = np.full((len(home_id), len(times)), np.nan, np.float32)
        readings[name][rows >= 0] = cleaned.columns[name][rows[rows >= 0]]
    return readings
