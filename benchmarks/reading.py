"""How fast files are read, and in how much memory. The data is synthetic.

Run `python benchmarks/reading.py`, or add `--homes 1000` for a shorter run. Each case runs in a process of its own.

On one core of an AMD EPYC, with the whole process's peak memory. 58 million rows are 10,000 homes for two months.

    file                           rows   CPU s   peak GB
    utility CSV                  10,000    0.14      0.15
    utility CSV                 100,000    0.60      0.22
    utility CSV               1,000,000    5.28      0.50
    plain parquet, by time    5,800,000    0.57      0.35
    plain parquet, by time   58,000,000    4.89      0.71
    plain parquet, by home   58,000,000    5.07      0.71
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from hems_tasks.ingest.files.read import read_file
from hems_tasks.ingest.files.settings import FileSource

ZONE = "Europe/Brussels"
FLEET_STEPS = 5_800


def write_fleet(path: Path, homes: int, by_home: bool) -> None:
    """Plain-layout parquet: two months of quarter-hours for each home."""
    random = np.random.default_rng(1)
    times = pa.array(pd.date_range("2024-01-01", periods=FLEET_STEPS, freq="15min", tz="UTC"))
    names = pa.array([f"h{home:05}" for home in range(homes)])
    schema = pa.schema({"time": times.type, "home_id": pa.string(), "load_kw": pa.float64(), "pv_kw": pa.float64()})
    with pq.ParquetWriter(path, schema) as writer:
        for first in range(0, homes * FLEET_STEPS, 1_000_000):
            rows = np.arange(first, min(first + 1_000_000, homes * FLEET_STEPS))
            home, step = np.divmod(rows, FLEET_STEPS) if by_home else np.divmod(rows, homes)[::-1]
            load_kw, pv_kw = random.integers(0, 4000, (2, len(rows))) / 1000
            writer.write_table(pa.table([times.take(step), names.take(home), load_kw, pv_kw], schema=schema))


def write_export(path: Path, rows: int) -> None:
    """A utility's CSV: local time across clock changes, a row per register, decimal commas."""
    starts = pd.date_range("2000-01-01", periods=rows // 2, freq="15min", tz=ZONE).tz_localize(None)
    stamps = starts.strftime("%d/%m/%Y;%H:%M").repeat(2)
    registers = ("Afname", "Injectie") * (rows // 2)
    wh = np.random.default_rng(1).integers(0, 1000, rows)
    lines = (
        f"{stamp};{register};0,{value:03};kWh" for stamp, register, value in zip(stamps, registers, wh, strict=True)
    )
    path.write_text("\n".join(["Datum;Van;Register;Volume;Eenheid", *lines]), encoding="utf-8")


def measure(path: Path) -> tuple[float, float]:
    """CPU seconds and the process's peak memory in GB."""
    began = time.process_time()
    for _ in read_file("meters", path, FileSource(path=path), ZONE).chunks:
        pass
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return time.process_time() - began, peak / (1e9 if sys.platform == "darwin" else 1e6)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--homes", type=int, default=10_000)
    homes = parser.parse_args().homes
    cases: list[tuple[str, int, Callable[..., None], tuple[int, ...]]] = [
        *(("utility CSV", rows, write_export, (rows,)) for rows in (10_000, 100_000, 1_000_000)),
        ("plain parquet, by time", homes // 10 * FLEET_STEPS, write_fleet, (homes // 10, False)),
        ("plain parquet, by time", homes * FLEET_STEPS, write_fleet, (homes, False)),
        ("plain parquet, by home", homes * FLEET_STEPS, write_fleet, (homes, True)),
    ]
    print("| File | Rows | CPU s | Peak GB |\n|---|---|---|---|")
    with (
        tempfile.TemporaryDirectory() as folder,
        multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool,
    ):
        path = Path(folder, "meters")
        for name, rows, write, arguments in cases:
            pool.apply(write, (path, *arguments))
            seconds, peak_gb = pool.apply(measure, (path,))
            print(f"| {name} | {rows:,} | {seconds:.2f} | {peak_gb:.2f} |", flush=True)


if __name__ == "__main__":
    main()
