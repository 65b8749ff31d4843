"""Compares tariffs over past days. Under each, the devices are planned and steered anew, away from the records."""

import datetime as dt
import hashlib
import json
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from hems_tasks import clock
from hems_tasks.backtest.policies import Policy
from hems_tasks.backtest.run import backtest
from hems_tasks.config import Config
from hems_tasks.devices.table import to_table
from hems_tasks.errors import HemsError
from hems_tasks.market.bills import summed
from hems_tasks.market.tariffs import standard_rates
from hems_tasks.stages.begin import read_devices
from hems_tasks.stages.export import daily_tables
from hems_tasks.store.files import replacing
from hems_tasks.store.inputs import Inputs
from hems_tasks.store.runs import Run

CURRENT = "current"
_PRICED_ON_DAYS = 28


def compare_tariffs(
    config: Config,
    days: Sequence[dt.date],
    home_id: str | None = None,
    jobs: int = 1,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> tuple[pd.DataFrame, list[str]]:
    """One row for each tariff, the lowest bill first, and warnings. The inputs must be ingested."""
    own = config.tariff.model_dump(mode="json", exclude={"alternatives"})
    tariffs = {CURRENT: own} | {
        name: own | {"minimise": "bills"} | changes for name, changes in _rivals(config, days[0])
    }
    alone = () if home_id is None else _alone(config, home_id, days)
    policies = [Policy(name, (f"tariff={_yaml(tariff)}", *alone)) for name, tariff in tariffs.items()]
    runs = backtest(config, policies, days, jobs, progress)
    rows = [_row(name, found, home_id) for name, found in runs.items()]
    table = pd.concat(rows, ignore_index=True).sort_values("total_eur", kind="stable", ignore_index=True)
    return table, [warning for name, found in runs.items() for warning in _warnings(name, found)]


def _rivals(config: Config, first: dt.date) -> list[tuple[str, dict[str, Any]]]:
    """What each rival changes in the community's tariff."""
    given = config.tariff.alternatives
    if CURRENT in given:
        raise HemsError(f"tariff.alternatives: {CURRENT!r} is the name of the tariff in force; choose another")
    if given:
        return [
            (name, tariff.model_dump(mode="json", include=tariff.model_fields_set)) for name, tariff in given.items()
        ]
    day = config.day(first)
    times = clock.steps(day.shifted(-_PRICED_ON_DAYS).start, day.start, 60)
    view = Inputs(config.store, config.name, config.timezone).view(config.decision_time(day))
    price_eur_mwh = view.frame("day_ahead_prices", times)["price_eur_mwh"]
    by_hour = price_eur_mwh.groupby(times.tz_convert(config.timezone).hour).mean()
    if by_hour.isna().any() or by_hour.mean() <= 0:
        raise HemsError(
            f"the prices before {first} are too few or too low to make tariffs from; set tariff.alternatives"
        )
    rates = standard_rates(by_hour.to_numpy() / 1000)
    return [(name, dict.fromkeys(("buy", "sell"), rate.model_dump(mode="json"))) for name, rate in rates.items()]


def _alone(config: Config, home_id: str, days: Sequence[dt.date]) -> tuple[str, ...]:
    """Overrides under which only this home's devices are steered, for its own bill and within its own limits."""
    fleet, end = read_devices(config), config.day(days[-1]).end
    times = clock.steps(config.day(days[0]).start, end, 60)
    view = Inputs(config.store, config.name, config.timezone).view(end)
    if not view.panel("meters", times, [home_id]).columns:
        raise HemsError(f"--home {home_id!r}: no meter has that home_id from {days[0]} to {days[-1]}")
    paths = {}
    for name, devices in fleet.kinds.items():
        table = to_table(devices)[devices.home_id == home_id]
        if len(table):
            # Only a default can be infinite, and a blank asks for it.
            content = table.replace([-np.inf, np.inf], np.nan).to_parquet(index=False)
            path = config.store / "backtests" / "homes" / f"{hashlib.sha256(content).hexdigest()[:16]}.parquet"
            with replacing(path) as draft:
                draft.write_bytes(content)
            paths[name] = str(path)
    grid = config.grid.model_dump(
        mode="json", include={"home_max_import_kw", "home_max_export_kw", "shortfall_eur_kwh"}
    )
    # With so few groups, all the homes that are not steered share one.
    return f"devices={_yaml(paths)}", f"grid={_yaml(grid)}", "tariff.minimise=bills", "solver.home_groups=1"


def _yaml(settings: Mapping[str, Any]) -> str:
    return json.dumps(settings, ensure_ascii=False)


def _row(name: str, runs: Sequence[Run], home_id: str | None) -> pd.DataFrame:
    bills, books = (daily_tables(runs, table).assign(tariff=name) for table in ("bills", "books"))
    row = summed(bills if home_id is None else bills[bills["home_id"] == home_id], ["tariff"])
    kept = ["device_cost_eur", *["margin_eur"] * (home_id is None)]
    row[kept] = summed(books, ["tariff"])[kept]
    return row.assign(
        unserved_kwh=np.sum([run.manifest("settle")["unserved_kwh"] for run in runs]),
        minimised=runs[0].manifest("begin")["config"]["tariff"]["minimise"],
    )


def _warnings(name: str, runs: Sequence[Run]) -> list[str]:
    counts = {
        "rest on a fallback plan": sum(run.manifest("publish")["fallback"] for run in runs),
        "had a re-solve that failed": sum((run.table("resolve", "solves")["error"] != "").any() for run in runs),
        "rest on estimated readings": sum(run.manifest("settle")["provisional"] for run in runs),
    }
    return [f"{name}: {count} of {len(runs)} days {what}" for what, count in counts.items() if count]
