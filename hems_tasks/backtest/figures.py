"""The figures of a backtest: by day, by policy, and between policies."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from itertools import combinations

import numpy as np
import pandas as pd

from hems_tasks.backtest.policies import NAIVE, PERFECT
from hems_tasks.layout import Array
from hems_tasks.market._gains import GAINS
from hems_tasks.store.runs import Run

BLOCK_DAYS = 7
"""Weather and prices run in spells, so whole weeks are resampled, not single days."""
_RESAMPLES = 4000
_WORST_DAYS = 5


@dataclass(frozen=True)
class Figures:
    daily: pd.DataFrame
    summary: pd.DataFrame
    differences: pd.DataFrame
    worst_days: pd.DataFrame
    scores: pd.DataFrame

    def tables(self) -> dict[str, pd.DataFrame]:
        return {field.name: getattr(self, field.name) for field in fields(self)}


def figures(runs: Mapping[str, Sequence[Run]]) -> Figures:
    daily = pd.DataFrame(_day(policy, run) for policy, days in runs.items() for run in days)
    naive_eur = daily["day"].map(daily[daily["policy"] == NAIVE.name].set_index("day")["cost_eur"])
    daily["saving_eur"] = naive_eur - daily["cost_eur"]
    others = daily[daily["policy"] != NAIVE.name]
    worst = others.sort_values("saving_over_alone_eur", kind="stable").groupby("policy").head(_WORST_DAYS)
    worst = worst.sort_values("policy", key=lambda names: names.map(list(runs).index), kind="stable")
    return Figures(
        daily,
        _summary(daily),
        _differences(daily),
        worst[["policy", "day", "cost_eur", "saving_eur", "saving_over_alone_eur"]],
        _scores(runs),
    )


def block_interval(values: Array, block: int = BLOCK_DAYS) -> tuple[float, float]:
    """A 95% interval for the sum, by the circular block bootstrap. NaN with less than two blocks."""
    count = len(values)
    if count < 2 * block:
        return np.nan, np.nan
    starts = np.random.default_rng(0).integers(count, size=(_RESAMPLES, -(-count // block), 1))
    days = (starts + np.arange(block)).reshape(_RESAMPLES, -1)[:, :count] % count
    low, high = np.quantile(values[days].sum(axis=1), [0.025, 0.975])
    return float(low), float(high)


def _day(policy: str, run: Run) -> dict[str, object]:
    table, settled = run.table("settle", "settlement"), run.manifest("settle")
    parts = [name for name in table if name.endswith("_cost_eur") and name != "baseline_cost_eur"]
    hours = run.manifest("begin")["config"]["step_minutes"] / 60
    return {
        "policy": policy,
        "day": run.date,
        "cost_eur": settled["cost_eur"],
        **table[parts].sum(),
        "saving_over_alone_eur": settled["saving_eur"],
        **table.reindex(columns=list(GAINS)).sum(min_count=1),
        "stored_eur": settled["stored_eur"],
        "unserved_kwh": settled["unserved_kwh"],
        "grid_excess_kwh": table["excess_kw"].sum() * hours,
        "fallback": run.manifest("publish")["fallback"] or (run.table("resolve", "solves")["error"] != "").any(),
        "provisional": settled["provisional"],
    }


def _summary(daily: pd.DataFrame) -> pd.DataFrame:
    days = daily.drop(columns="day").groupby("policy", sort=False)
    summary = days.sum().rename(columns={"fallback": "fallback_days", "provisional": "provisional_days"})
    possible_eur = summary["saving_eur"][PERFECT.name]
    summary["captured_pct"] = 100 * summary["saving_eur"] / possible_eur if possible_eur > 0 else np.nan
    summary["worst_day_eur"] = days["cost_eur"].max()
    return summary.reset_index()


def _differences(daily: pd.DataFrame) -> pd.DataFrame:
    """What each policy saves over each one listed before it."""
    cost_eur, rows = daily.pivot(index="day", columns="policy", values="cost_eur"), []
    for other, policy in combinations(daily["policy"].unique(), 2):
        saving_eur = (cost_eur[other] - cost_eur[policy]).to_numpy()
        rows.append((policy, other, saving_eur.sum(), *block_interval(saving_eur)))
    return pd.DataFrame(rows, columns=["policy", "against", "saving_eur", "low_eur", "high_eur"])


def _scores(runs: Mapping[str, Sequence[Run]]) -> pd.DataFrame:
    """The mean daily scores of each policy's forecasts."""
    parts = [run.table("settle", "scores").assign(policy=policy) for policy, days in runs.items() for run in days]
    scores = pd.concat(parts).groupby(["policy", "series"], sort=False).mean().reset_index()
    return scores[scores["policy"] != PERFECT.name].reset_index(drop=True)
