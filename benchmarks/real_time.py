"""What following the imbalance price earns, policy by policy, with 95% intervals.

python benchmarks/real_time.py CONFIG FIRST LAST --store DIR [--split DAY] [--jobs N] [--policy NAME]...

It is `hems backtest` without the policies `naive` and `perfect`, and a repeat goes on where it stopped. Each policy's
lead is over the first one. `--split` also sums the days before that day and from it on.

docs/concepts/results.md has the main results. With `value_swings: false` (`--policy point`), the 25 measured homes with
simulated batteries saved EUR 3,894 (3,121 to 4,726) from July to December 2024: 2,653 up to September and 1,241 later.
They lost on 24 of 184 days, and EUR 17 on the worst.
"""

import argparse
import datetime as dt
from pathlib import Path

import pandas as pd

from hems_tasks.backtest.figures import block_interval
from hems_tasks.backtest.policies import Policy
from hems_tasks.backtest.run import backtest
from hems_tasks.config import load_config
from hems_tasks.market._gains import GAINS
from hems_tasks.stages._1_inputs.ingest import ingest
from hems_tasks.store.runs import Run

FOLLOW, IGNORE = "market.follow_imbalance_price=true", "market.follow_imbalance_price=false"
POLICIES = {
    **{f"{late}min": (FOLLOW, f"sources.imbalance_prices.delay_minutes={late}") for late in (15, 0, 30, 60)},
    "point": (FOLLOW, "real_time.value_swings=false"),
    "ignore": (IGNORE,),
    "ignore-by-home": (IGNORE, "control.by_home=true"),
    "risk": (FOLLOW, "real_time.risk_weight=0.2"),
    "one-cycle": (FOLLOW, "real_time.max_cycles_per_day=1"),
    "30kw": (FOLLOW, "real_time.max_deviation_kw=30"),
    "late-meters": (FOLLOW, "sources.meters.delay_minutes=1440"),
}
WORST_DAYS = 3


def daily(run: Run) -> dict[str, float]:
    settled, table = run.manifest("settle"), run.table("settle", "settlement")
    return {
        **{name: settled[name] for name in ("saving_eur", "unserved_kwh")},
        **table[list(GAINS)].sum(),
        "over_limits_pct": 100 * (table["excess_kw"] > 0.01).mean(),
    }


def with_interval(eur: pd.Series) -> str:
    low, high = block_interval(eur.to_numpy())
    return f"{eur.sum():,.0f} ({low:,.0f} to {high:,.0f})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config", type=Path)
    parser.add_argument("days", nargs=2, type=dt.date.fromisoformat)
    parser.add_argument("--store", type=Path, required=True)
    parser.add_argument("--split", type=dt.date.fromisoformat)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--policy", action="append", choices=POLICIES)
    given = parser.parse_args()
    config, days = load_config(given.config, given.store), list(pd.date_range(*given.days).date)
    ingest(config, config.day(days[0]), config.day(days[-1]))
    runs = backtest(config, [Policy(name, POLICIES[name]) for name in given.policy or POLICIES], days, given.jobs)
    tables = {name: pd.DataFrame(map(daily, own), days) for name, own in runs.items()}
    first_eur = next(iter(tables.values()))["saving_eur"]
    for name, table in tables.items():
        saving_eur = table["saving_eur"]
        print(f"{name}: saving EUR {with_interval(saving_eur)}, lead {with_interval(saving_eur - first_eur)}")
        if given.split:
            is_later = saving_eur.index >= given.split
            print(f"  before {with_interval(saving_eur[~is_later])}, from {with_interval(saving_eur[is_later])}")
        print("  " + ", ".join(f"{title} {table[column].sum():,.0f}" for column, title in GAINS.items()))
        worst = ", ".join(f"{eur:.0f} on {day}" for day, eur in saving_eur.nsmallest(WORST_DAYS).items())
        print(f"  {(saving_eur < 0).sum()} losing days; the worst: {worst}")
        print(
            f"  unserved {table['unserved_kwh'].sum():.1f} kWh, over limits in {table['over_limits_pct'].mean():.1f}%"
        )
        scores = pd.concat(run.table("settle", "scores") for run in runs[name]).groupby("series").mean()
        for series, row in scores.filter(like="imbalance_short", axis=0).iterrows():
            print(f"  {series}: " + ", ".join(f"{key} {value:.1f}" for key, value in row.dropna().items()))


if __name__ == "__main__":
    main()
