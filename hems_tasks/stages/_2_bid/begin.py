"""Opens a new version of a day, with a snapshot of all that it will be computed from."""

import datetime as dt
import platform
import time
from importlib.metadata import version

import pandas as pd

from hems_tasks import clock
from hems_tasks.clock import Day
from hems_tasks.config import Config
from hems_tasks.devices.fleet import Fleet
from hems_tasks.devices.table import to_table
from hems_tasks.errors import HemsError
from hems_tasks.forecast.settings import PRICE_HISTORY_DAYS
from hems_tasks.stages._1_inputs.ingest import file_notes
from hems_tasks.stages._1_inputs.tables import read_devices as read_devices
from hems_tasks.stages._1_inputs.tables import read_home_limits as read_home_limits
from hems_tasks.stages._runner import run_stage
from hems_tasks.stages.context import Context
from hems_tasks.stages.outcome import Outcome
from hems_tasks.stages.stage import Result, outcome, save, stamp
from hems_tasks.store.inputs import Inputs
from hems_tasks.store.runs import RECORDS, Archive, RunKey

_PACKAGES = ("hems", "pyomo", "highspy", "numpy", "scipy", "pandas", "scikit-learn", "statsmodels")


def begin(
    config: Config, date: dt.date, what_if: bool = False, run_id: str | None = None, shelf: str = RECORDS
) -> RunKey:
    """Opens a run as `open_run` does, and cleans its meter history."""
    key, _ = open_run(config, date, what_if, run_id, shelf)
    run_stage(key, "history")
    return key


def open_run(
    config: Config, date: dt.date, what_if: bool = False, run_id: str | None = None, shelf: str = RECORDS
) -> tuple[RunKey, Outcome]:
    """Opens a version of the day. The same `run_id` gives the same version, so a retried task opens no other."""
    archive, result = Archive(config.store, config.name, shelf), _snapshot(config, date, what_if, run_id)
    with archive.lock(date):
        run = archive.find(date, run_id) if run_id else None
        if run is None:
            run = archive.new_run(date)
            save(run, "begin", result, time.perf_counter())
    return run.key, outcome(run, "begin")


def _snapshot(config: Config, date: dt.date, what_if: bool, run_id: str | None) -> Result:
    day, alerts, ignored = config.day(date), list[str](), list[str]()
    fleet, home_limits = _read_tables(config, day, what_if, alerts, ignored)
    config = config.model_copy(update={"market": config.market._on(date)})
    known_at = min(config.decision_time(day), clock.now())
    inputs = Inputs(config.store, config.name, config.timezone)
    view = inputs.view(known_at)
    facts = {
        "run_id": run_id,
        "what_if": what_if,
        "synthetic": config.synthetic,
        "known_at": stamp(known_at),
        "gate": stamp(config.gate(day)),
        "revision": view.revision,
        "input_hashes": view.hashes(),
        "input_notes": [note for name in config.sources.given() for note in file_notes(inputs, name)],
        "devices": list(fleet.kinds),
        "fallback": bool(alerts),
        "price_history_days": _price_history_days(config),
        "versions": {"python": platform.python_version()} | {name: version(name) for name in _PACKAGES},
        "config": config.model_dump(mode="json", exclude={"store"}),
    }
    tables = {name: to_table(kind) for name, kind in fleet.kinds.items()}
    if home_limits is not None:
        tables["home_limits"] = home_limits
    return Result(f"{len(fleet)} devices, data up to {known_at:%Y-%m-%d %H:%M} UTC", tables, facts, (*alerts, *ignored))


def _read_tables(
    config: Config, day: Day, what_if: bool, alerts: list[str], ignored: list[str]
) -> tuple[Fleet, pd.DataFrame | None]:
    """The devices and the homes' limits. A table that was spoilt overnight must not cost the day its only bid."""
    limits = config.grid.home_limits
    try:
        return read_devices(config, ignored.append), read_home_limits(limits, ignored.append) if limits else None
    except HemsError as error:
        archive = Archive(config.store, config.name)
        if what_if or clock.now() >= config.gate(day) or archive.record(day.date):
            raise
        last = next(archive.records_before(day.date), None)
        if last is None or (limits and not last._has("begin", "home_limits")):
            raise
        alerts.append(f"fallback: the device tables and home limits are those of {last.date}: {error}")
        return Context(last).devices, last.table("begin", "home_limits") if limits else None


def _price_history_days(config: Config) -> int:
    """The generator fills `history_days`. What other days' ingests have left beyond them must not change a bid."""
    sources = config.sources.day_ahead_prices, config.sources.weather
    generated = any(source and source.synthetic for source in sources)
    return min(config.history_days + 1, PRICE_HISTORY_DAYS) if generated else PRICE_HISTORY_DAYS
