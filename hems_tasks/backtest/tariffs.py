"""Compares tariffs over past days. Under each, the devices are planned and steered anew, away from the records.

The lowest bill is listed first. Each row counts its `fallback_days`, `failed_resolve_days` and `estimated_days`.
"""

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
from hems_tasks.market.bills import cents, summed
from hems_tasks.market.tariff_settings import STANDARD_RATES
from hems_tasks.market.tariffs import standard_rates
from hems_tasks.stages._2_bid.begin import read_devices
from hems_tasks.stages._archive.export import daily_tables
from hems_tasks.stages.context import Context
from hems_tasks.store.files import replacing
from hems_tasks.store.inputs import Inputs
from hems_tasks.store.runs import Run

CURRENT = "current"
_PRICED_ON_DAYS = 28
# Homes that are priced alone share a model, in which each has its own meter and devices. More would slow it down.
_HOMES_IN_A_MODEL = 10
_CAVEATS = {
    "fallback_days": "rest on a fallback plan",
    "failed_resolve_days": "had a re-solve that failed",
    "estimated_days": "rest on estimated readings",
}
_Progress = Callable[[int, int], None]


def compare_tariffs(
    config: Config,
    days: Sequence[dt.date],
    home_id: str | None = None,
    jobs: int = 1,
    progress: _Progress = lambda done, total: None,
) -> tuple[pd.DataFrame, list[str]]:
    """One row for each tariff, the lowest bill first, and warnings. The inputs must be ingested."""
    homes = None if home_id is None else metered_homes(config, days, [home_id])
    table = cheapest_first(price_tariffs(config, tariffs_to_compare(config, days[0]), days, homes, jobs, progress))
    return table, warnings_of(table)


def tariffs_to_compare(config: Config, first: dt.date, names: Sequence[str] = ()) -> dict[str, dict[str, Any]]:
    """The tariff in force and its rivals, each in full. Unless named, those are the alternatives, else the standard."""
    given = config.tariff.alternatives
    if CURRENT in given:
        raise HemsError(f"tariff.alternatives: {CURRENT!r} is the name of the tariff in force; choose another")
    known = dict.fromkeys([CURRENT, *given, *STANDARD_RATES])
    if unknown := [name for name in names if name not in known]:
        raise HemsError(f"{config.name} has no tariff named {unknown[0]!r}; choose from {', '.join(known)}")
    rivals = [name for name in names or given or STANDARD_RATES if name != CURRENT]
    changes = _standard(config, first) if set(rivals) - set(given) else {}
    changes |= {name: each.model_dump(mode="json", include=each.model_fields_set) for name, each in given.items()}
    own = config.tariff.model_dump(mode="json", exclude={"alternatives"})
    return {CURRENT: own} | {name: own | {"minimise": "bills"} | changes[name] for name in rivals}


def metered_homes(config: Config, days: Sequence[dt.date], wanted: Sequence[str] = ()) -> list[str]:
    """Those that are wanted, or else all that have a reading on those days."""
    inputs, found = Inputs(config.store, config.name, config.timezone), set[str]()
    for day in map(config.day, days):
        panel = inputs.view(day.end).panel("meters", clock.steps(day.start, day.end, 60), wanted or None)
        for values in panel.columns.values():
            found.update(panel.members[~np.isnan(values).all(axis=1)])
    if missing := [home_id for home_id in wanted if home_id not in found]:
        raise HemsError(f"no meter has the home_id {missing[0]!r} from {days[0]} to {days[-1]}")
    if not found:
        raise HemsError(f"no meter has a reading from {days[0]} to {days[-1]}")
    return sorted(found)


def price_tariffs(
    config: Config,
    tariffs: Mapping[str, Mapping[str, Any]],
    days: Sequence[dt.date],
    homes: Sequence[str] | None = None,
    jobs: int = 1,
    progress: _Progress = lambda done, total: None,
) -> pd.DataFrame:
    """A row for each tariff: of the fleet as a whole, or of each of `homes` as if it were alone."""
    size, rows = _HOMES_IN_A_MODEL, []
    for some in [None] if homes is None else [homes[first : first + size] for first in range(0, len(homes), size)]:
        alone = () if some is None else _alone(config, some)
        policies = [_policy(config, name, tariff, alone) for name, tariff in tariffs.items()]
        rows += [_rows(name, runs, some) for name, runs in backtest(config, policies, days, jobs, progress).items()]
    return pd.concat(rows, ignore_index=True)


def cheapest_first(table: pd.DataFrame) -> pd.DataFrame:
    return table.sort_values(["home_id"] * ("home_id" in table) + ["total_eur"], kind="stable", ignore_index=True)


def warnings_of(table: pd.DataFrame) -> list[str]:
    worst = table.groupby("tariff", sort=False)[["days", *_CAVEATS]].max()
    return [
        f"{name}: {row[column]} of {row['days']} days {what}"
        for name, row in worst.iterrows()
        for column, what in _CAVEATS.items()
        if row[column]
    ]


def _policy(config: Config, name: str, tariff: Mapping[str, Any], alone: tuple[str, ...]) -> Policy:
    """Devices that are steered for their home's bill ignore the imbalance price, which is in no bill."""
    overrides = f"tariff={_yaml(tariff)}", *alone
    if config.market.follow_imbalance_price and (alone or tariff.get("minimise") == "bills"):
        return Policy(name, (*overrides, "market.follow_imbalance_price=false"))
    return Policy(name, overrides)


def _standard(config: Config, first: dt.date) -> dict[str, dict[str, Any]]:
    day = config.day(first)
    times = clock.steps(day.shifted(-_PRICED_ON_DAYS).start, day.start, 60)
    view = Inputs(config.store, config.name, config.timezone).view(config.decision_time(day))
    price_eur_mwh = view.frame("day_ahead_prices", times)["price_eur_mwh"]
    by_hour = price_eur_mwh.groupby(times.tz_convert(config.timezone).hour).mean()
    if by_hour.isna().any() or by_hour.mean() <= 0:
        raise HemsError(
            f"the prices before {first} are too few or too low to derive example tariffs from; set tariff.alternatives"
        )
    rates = standard_rates(by_hour.to_numpy() / 1000)
    return {name: dict.fromkeys(("buy", "sell"), rate.model_dump(mode="json")) for name, rate in rates.items()}


def _alone(config: Config, homes: Sequence[str]) -> tuple[str, ...]:
    """Overrides under which only these homes' devices are steered, each for its own bill and within its own limits."""
    paths = {}
    for name, devices in read_devices(config).kinds.items():
        table = to_table(devices)[np.isin(devices.home_id, homes)]
        if len(table):
            # Only a default can be infinite, and a blank asks for it.
            content = table.replace([-np.inf, np.inf], np.nan).to_parquet(index=False)
            path = config.store / "backtests" / "homes" / f"{hashlib.sha256(content).hexdigest()[:16]}.parquet"
            with replacing(path) as draft:
                draft.write_bytes(content)
            paths[name] = str(path)
    own = {"home_max_import_kw", "home_max_export_kw", "home_limits", "shortfall_eur_kwh"}
    return (
        f"devices={_yaml(paths)}",
        f"grid={_yaml(config.grid.model_dump(mode='json', include=own))}",
        *("tariff.minimise=bills", "sharing.enabled=false"),
        # Each home that is steered has a group to itself, and all the others share one.
        *("solver.home_groups=1", f"solver.pools={max(config.solver.pools, len(homes))}"),
    )


def _yaml(settings: Mapping[str, Any]) -> str:
    return json.dumps(settings, ensure_ascii=False)


def _rows(name: str, runs: Sequence[Run], homes: Sequence[str] | None) -> pd.DataFrame:
    bills = daily_tables(runs, "bills").loc[:, :"total_eur"].assign(tariff=name)
    if homes is None:
        rows, kept = summed(bills, ["tariff"]), ["device_cost_eur", "margin_eur"]
        rows[kept] = summed(daily_tables(runs, "books").assign(tariff=name), ["tariff"])[kept]
        rows["unserved_kwh"] = sum(run.manifest("settle")["unserved_kwh"] for run in runs)
    else:
        rows = summed(bills[bills["home_id"].isin(homes)], ["tariff", "home_id"])
        did = daily_tables(runs, "dispatch")
        did = did.groupby(did["device_id"].astype("str").map(Context(runs[0]).device_homes))
        did = did[["cost_eur", "unserved_kwh"]].sum().reindex(rows["home_id"], fill_value=0.0)
        rows["device_cost_eur"] = cents(did["cost_eur"].to_numpy()) / 100
        rows["unserved_kwh"] = did["unserved_kwh"].to_numpy()
    return rows.assign(
        minimised=runs[0].manifest("begin")["config"]["tariff"]["minimise"],
        fallback_days=sum(run.manifest("publish")["fallback"] for run in runs),
        failed_resolve_days=sum((run.table("resolve", "solves")["error"] != "").any() for run in runs),
        estimated_days=sum(run.manifest("settle")["provisional"] for run in runs),
    )
