"""CPU time of each page, for a small and a large fleet with two years of days.

python benchmarks/pages.py [HOMES...]

One synthetic day of 25 homes goes through the real pipeline. Its homes are then copied up to the fleet's size, and the
day is linked under 730 dates, so the pages meet as many files and rows as in use. The figures in them mean nothing.

CPU seconds for one request, on two busy cores of an AMD EPYC. Each is one run, so allow a factor of two.

    page                 25 homes   10,000 homes
    Overview                  0.2            0.2
    Day                       0.5            1.8
    Homes                     0.2            1.1
    A home                    0.5            0.7
    Compare                   0.6            2.1
    History, 90 days          0.8            0.6
    History, two years        4.8            3.3
    Set-points as CSV         0.2            7.7 (144 MB)

A page is at most about 200 kB, besides Plotly's 4.8 MB, which the browser caches.
"""

import datetime as dt
import os
import shutil
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import pandas as pd
from fastapi.testclient import TestClient

from hems_plugin.pages.app import create_app
from hems_tasks.config import Config, load_config
from hems_tasks.demo import community
from hems_tasks.stages._1_inputs.ingest import ingest
from hems_tasks.stages.pipeline import run_day
from hems_tasks.store.runs import Archive, Run

LAST = dt.date(2025, 6, 30)
DAYS = 730
SEED_HOMES = 25
PAGES = {
    "Overview": "",
    "Day": "day",
    "Homes": "homes",
    "Homes, searched": "homes?search=h0007-3",
    "A home": "home?home=h0001-0",
    "Compare": "compare",
    "History, 90 days": "history",
    "History, two years": "history?period=0",
    "Set-points as CSV": "download?table=setpoints",
}


def enlarged(table: pd.DataFrame, copies: int) -> pd.DataFrame:
    ids = [name for name in ("home_id", "device_id") if name in table]
    if not ids:
        return table
    whole = pd.concat(table.assign(**{name: table[name] + f"-{n}" for name in ids}) for n in range(copies))
    return whole.sort_values("time", kind="stable") if "time" in whole else whole


def fill(config: Config, seed: Run, homes: int) -> None:
    run = Archive(config.store, config.name).new_run(LAST)
    for stage in seed.stages():
        tables = {name: enlarged(table, homes // SEED_HOMES) for name, table in seed.tables(stage).items()}
        run.write(stage, tables, seed.manifest(stage))
    others = [replace(run.key, day=str(LAST - dt.timedelta(days=n))) for n in range(1, DAYS)]
    for key in (*others, replace(run.key, version=2)):
        shutil.copytree(run.path, Run(key).path, copy_function=os.link)


def measure(config: Config) -> dict[str, str]:
    client = TestClient(create_app(lambda: {config.name: config}, lambda: None, lambda dag, run: None))
    client.get("/day")  # imports, templates and views are made once in a server's life
    found = {}
    for name, address in PAGES.items():
        started = time.process_time()
        response = client.get(f"/{address}")
        response.raise_for_status()
        found[name] = f"{time.process_time() - started:.2f} s, {len(response.content) / 1000:,.0f} kB"
    return found


def main() -> None:
    os.environ["HEMS_NOW"] = f"{LAST + dt.timedelta(days=1)}T06:00Z"
    with tempfile.TemporaryDirectory() as name:
        folder, results = Path(name), {}
        path = community.write(folder, SEED_HOMES, 15)
        config = load_config(
            path, None, ["history_days=21", "control.method=schedule", "planning.method=deterministic"]
        )
        ingest(config, config.day(LAST))
        seed, _ = run_day(config, LAST)
        for homes in map(int, sys.argv[1:] or ("25", "10000")):
            config = load_config(path, folder / f"store-{homes}")
            fill(config, seed, homes)
            results[f"{homes:,} homes"] = measure(config)
    print(pd.DataFrame(results).to_string())


if __name__ == "__main__":
    main()
