"""Times a whole day's flexibility offers and demand curves at 15-minute steps, on the demo's synthetic homes.

python benchmarks/offers.py [--homes 25] [--day 2024-06-09] [--set KEY=VALUE]...

With `--set planning.method=rules`, the 25 homes' 50 devices are not pooled, and take 17 CPU seconds. For comparison,
`hems offers` takes 12 for the 25 measured homes with 16 simulated batteries and a fee. Each was measured once, on one
core of a shared two-core machine.
"""

import argparse
import datetime as dt
import tempfile
import time
from pathlib import Path

from hems_tasks.config import load_config
from hems_tasks.demo import community
from hems_tasks.stages._1_inputs.ingest import ingest
from hems_tasks.stages._3_after_bid import offers
from hems_tasks.stages.pipeline import plan_day


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--homes", type=int, default=25)
    parser.add_argument("--day", type=dt.date.fromisoformat, default=dt.date(2024, 6, 9))
    parser.add_argument("--set", action="append", default=[])
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        settings = ["history_days=28", "tariff={}", "control={}", *given.set]
        config = load_config(community.write(Path(folder), given.homes), overrides=settings)
        ingest(config, config.day(given.day))
        run, _ = plan_day(config, given.day)
        started = time.process_time()
        print(offers.remake(run, config.offers.points).summary)
        seconds = time.process_time() - started
        table, price = run.table("offers", "offers"), run.table("offers", "demand_curves")["price_eur_mwh"]
        print(
            f"{given.homes} homes, {table['time'].nunique()} steps, {(table['power_kw'] > 0).sum()} offer points and "
            f"{len(price)} demand points from {price.min():.0f} to {price.max():.0f} EUR/MWh: {seconds:.1f} s of CPU"
        )


if __name__ == "__main__":
    main()
