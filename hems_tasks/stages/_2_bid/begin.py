"""Opens a new version of a day, with a snapshot of all that it will be computed from."""

import datetime as dt
import getpass
import os
import platform
import time
from dataclasses import replace
from importlib.metadata import version

import pandas as pd

from hems_tasks import clock
from hems_tasks._counted import counted
from hems_tasks.clock import Day
from hems_tasks.config import Config
from hems_tasks.devices.fleet import Fleet
from hems_tasks.devices.table import to_table
from hems_tasks.errors import HemsError
from hems_tasks.forecast.settings import PRICE_HISTORY_DAYS
from hems_tasks.stages._1_inputs.ingest import file_notes
from hems_tasks.stages._1_inputs.tables import read_devices as read_devices
from hems_tasks.stages._1_inputs.tables import read_home_limits as read_home_limits
from hems_tasks.stages._6_records.variant import Variant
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
    config: Config, date: dt.date, what_if: bool = False, run_id: str | None = None, shelf: str = RECORDS, by: str = ""
) -> tuple[RunKey, Outcome]:
    """Opens a version of the day. The same `run_id` gives the same version, so a retried task opens no other."""
    day, alerts, ignored = config.day(date), list[str](), list[str]()
    fleet, home_limits = _read_tables(config, day, what_if, alerts, ignored)
    result = _snapshot(config, day, fleet, home_limits)
    facts = {**result.facts, "what_if": what_if, "fallback": bool(alerts)}
    result = replace(result, facts=facts, alerts=(*alerts, *ignored))
    return _open(Archive(config.store, config.name, shelf), date, result, run_id, by)


def open_variant(variant: Variant, what_if: bool, run_id: str | None = None, by: str = "") -> tuple[RunKey, Outcome]:
    """Opens a version whose bid sees the same data as that of `variant.base`, and none that has arrived since."""
    base, begun = variant.base, variant.base.manifest("begin")
    day = variant.config.day(base.date)
    is_same_time = variant.config.decision_time(day) == Context(base).config.decision_time(day)
    known_at = pd.Timestamp(begun["known_at"]) if is_same_time else None
    result = _snapshot(variant.config, day, variant.fleet, variant.home_limits, known_at, begun["revision"])
    facts = {"what_if": what_if, "fallback": False, "rerun_of": base.key.version, "changes": variant.changes}
    return _open(base.archive, base.date, replace(result, facts={**result.facts, **facts}), run_id, by)


def local_user() -> str:
    """Returns the login name of this process, or its user id, as a container's user may have only a number."""
    try:
        return getpass.getuser()
    except (KeyError, OSError):
        return f"user {os.getuid()}"


def _open(archive: Archive, date: dt.date, result: Result, run_id: str | None, by: str) -> tuple[RunKey, Outcome]:
    result = replace(result, facts={"run_id": run_id, "by": by or local_user(), **result.facts})
    with archive.lock(date):
        run = archive.find(date, run_id) if run_id else None
        if run is None:
            run = archive.new_run(date)
            save(run, "begin", result, time.perf_counter())
    return run.key, outcome(run, "begin")


def _snapshot(
    config: Config,
    day: Day,
    fleet: Fleet,
    home_limits: pd.DataFrame | None,
    known_at: pd.Timestamp | None = None,
    revision: int | None = None,
) -> Result:
    config = config.model_copy(update={"market": config.market._on(day.date)})
    known_at = known_at or min(config.decision_time(day), clock.now())
    inputs = Inputs(config.store, config.name, config.timezone)
    view = inputs.view(known_at, revision)
    facts = {
        "synthetic": config.synthetic,
        "known_at": stamp(known_at),
        "gate": stamp(config.gate(day)),
        "revision": view.revision,
        "input_hashes": view.hashes(),
        "input_notes": [note for name in config.sources.given() for note in file_notes(inputs, name)],
        "devices": list(fleet.kinds),
        "price_history_days": _price_history_days(config),
        "versions": {"python": platform.python_version()} | {name: version(name) for name in _PACKAGES},
        "config": config.model_dump(mode="json", exclude={"store"}),
    }
    tables = {name: to_table(kind) for name, kind in fleet.kinds.items()}
    if home_limits is not None:
        tables["home_limits"] = home_limits
    return Result(f"{counted(len(fleet), 'device')}, data up to {known_at:%Y-%m-%d %H:%M} UTC", tables, facts)


def _read_tables(
    config: Config, day: Day, what_if: bool, alerts: list[str], ignored: list[str]
) -> tuple[Fleet, pd.DataFrame | None]:
    """Reads the device tables and the homes' limits.

    If a table cannot be read and the day has no bid yet, the last record's tables are used, so that a bid still goes
    out before the gate.
    """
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
        alerts.append(
            f"fallback: the bid uses the device tables and home limits of {last.date}, as the present ones cannot be "
            f"read: {error}"
        )
        return Context(last).devices, last.table("begin", "home_limits") if limits else None


def _price_history_days(config: Config) -> int:
    """Returns how many days of history the price forecast learns from.

    Synthetic data is limited to `history_days`, so that older rows from other days' ingests do not change a bid.
    """
    sources = config.sources.day_ahead_prices, config.sources.weather
    generated = any(source and source.synthetic for source in sources)
    return min(config.history_days + 1, PRICE_HISTORY_DAYS) if generated else PRICE_HISTORY_DAYS
