"""A synthetic fleet with every optional hardware column: the time of a bid and a re-solve, and any broken rule.

python benchmarks/hardware.py HOMES [KEY=VALUE]...
"""

import datetime as dt
import os
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from fleet import write_fleet

from hems_tasks.config import load_config
from hems_tasks.stages._1_inputs.ingest import ingest
from hems_tasks.stages._4_steering.intraday import intraday
from hems_tasks.stages.pipeline import plan_day

DAY = dt.date(2025, 4, 9)
KINDS = ("batteries", "water_heaters", "cars", "heat_pumps", "pool_pumps")
LEAST_CHARGER_KW, LEAST_RUN_STEPS = 1.4, 4


def add_hardware(folder: Path) -> None:
    rng = np.random.default_rng(0)
    tables = {kind: pd.read_csv(folder / f"{kind}.csv") for kind in KINDS}
    batteries = tables["batteries"]
    batteries["discharge_power_kw"] = 0.7 * batteries["power_kw"]
    batteries["inverter_kw"] = batteries["power_kw"].where(rng.random(len(batteries)) < 0.5)
    batteries[["grid_charging", "grid_export"]] = 1 * (rng.random((len(batteries), 2)) < 0.7)
    batteries["standby_kw"] = 0.01
    tables["water_heaters"]["full_every_days"] = rng.integers(1, 8, len(tables["water_heaters"]))
    tables["cars"]["min_power_kw"] = LEAST_CHARGER_KW
    for kind in ("heat_pumps", "pool_pumps"):
        tables[kind]["min_run_minutes"] = 15 * LEAST_RUN_STEPS
    for kind, table in tables.items():
        table.to_csv(folder / f"{kind}.csv", index=False)


def short_runs(power_kw: np.ndarray) -> int:
    """Of [device, step]. A run that the day's end cuts off does not count."""
    edges = np.diff(np.pad(1 * (power_kw > 1e-6), ((0, 0), (1, 1))), axis=1)
    starts, ends = np.nonzero(edges > 0)[1], np.nonzero(edges < 0)[1]
    return int(((ends - starts < LEAST_RUN_STEPS) & (ends < power_kw.shape[1])).sum())


def main(homes: int, overrides: list[str]) -> None:
    with tempfile.TemporaryDirectory() as temporary:
        path = write_fleet(Path(temporary) / "fleet", homes, DAY, KINDS)
        add_hardware(path.parent)
        config = load_config(path, overrides=["offers.when=never", *overrides])
        ingest(config)
        day = config.day(DAY)
        os.environ["HEMS_NOW"] = config.decision_time(day).isoformat()
        started = time.process_time()
        run, outcome = plan_day(config, DAY)
        print(f"bid: {time.process_time() - started:.0f} CPU s", *outcome.alerts, sep="\n")
        os.environ["HEMS_NOW"] = day.start.isoformat()
        started = time.process_time()
        outcome = intraday(config, day.start)
        print(f"re-solve: {time.process_time() - started:.1f} CPU s", outcome.summary, *outcome.alerts, sep="\n")
        schedule_kw = run.table("solve", "schedule").pivot(index="device_id", columns="time", values="power_kw")
        for kind in ("heat_pumps", "pool_pumps"):
            own_kw = schedule_kw.loc[run.table("begin", kind)["device_id"]].to_numpy()
            print(f"{len(own_kw)} {kind}: {short_runs(own_kw)} runs too short")
        setpoints = run.table("resolve", "setpoints")
        car_kw = setpoints["power_kw"][setpoints["device_id"].isin(run.table("begin", "cars")["device_id"])]
        print(f"cars: {car_kw.between(1e-6, LEAST_CHARGER_KW - 1e-6).sum()} of {len(car_kw)} set-points too low")


if __name__ == "__main__":
    main(int(sys.argv[1]), sys.argv[2:])
