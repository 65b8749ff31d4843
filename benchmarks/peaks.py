"""What the outlook on the month's peak saves, against knowing only the peak so far.

python benchmarks/peaks.py CONFIG [--month 2024-09] [--set KEY=VALUE]...

With `--set control.by_home=false`, for 25 measured homes with simulated batteries at EUR 3.50 per kW, the outlook cut
September 2024's cost from EUR 1,280.57 to 1,263.80. The peak charges in that fell from 459.37 to 437.09.
"""

import argparse
import tempfile
from contextlib import nullcontext
from pathlib import Path
from unittest import mock

import pandas as pd

from hems_tasks.backtest.policies import Policy
from hems_tasks.backtest.run import backtest
from hems_tasks.config import load_config
from hems_tasks.stages._1_inputs.ingest import ingest
from hems_tasks.stages._archive.export import daily_tables

# Simple forecasts and no re-solves, so that a month takes a minute.
SETTINGS = (
    *("tariff.peak_eur_kw_month=3.5", "planning.method=deterministic", "control.method=schedule", "history_days=30"),
    *("forecast.price=naive", "forecast.load=naive", "forecast.pv=naive", "scenarios.count=20", "scenarios.keep=2"),
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config", type=Path)
    parser.add_argument("--month", type=pd.Period, default="2024-09")
    parser.add_argument("--set", action="append", default=[])
    given = parser.parse_args()
    days = list(pd.date_range(given.month.start_time, given.month.end_time).date)
    blind = mock.patch("hems_tasks.stages._2_bid.peaks.outlook", return_value=None)
    for name, knowledge in {"the peak so far": blind, "with the outlook": nullcontext()}.items():
        with tempfile.TemporaryDirectory() as store, knowledge:
            config = load_config(given.config, Path(store), [*SETTINGS, *given.set])
            ingest(config, config.day(days[0]), config.day(days[-1]))
            runs = backtest(config, [Policy(name)], days)[name]
            if any(run.manifest("publish")["fallback"] or not run.done("peaks") for run in runs):
                raise SystemExit("a day rests on a fallback")
            cost_eur = sum(run.manifest("settle")["cost_eur"] for run in runs)
            peak_eur = daily_tables(runs, "bills")["peak_eur"].sum()
            print(f"{name}: EUR {cost_eur:.2f} in all, of which {peak_eur:.2f} in peak charges")


if __name__ == "__main__":
    main()
