"""CPU time and peak memory of ingesting, reading and cleaning a fleet's meters.

python benchmarks/input_store.py [HOMES...]

The input is one parquet file with 60 days of synthetic quarter-hours, of which 0.1% are missing. On an AMD EPYC:

    homes    ingest            read and clean
    1,000     3.8 s, 0.5 GB    2.0 s, 0.6 GB
    10,000   35.1 s, 0.7 GB    8.7 s, 1.8 GB
"""

import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from hems_tasks.clock import steps
from hems_tasks.demo.feed import Feed
from hems_tasks.demo.world import Place
from hems_tasks.ingest.files.read import read_file
from hems_tasks.ingest.files.settings import FileSource
from hems_tasks.ingest.quality import clean
from hems_tasks.ingest.settings import Synthetic
from hems_tasks.stages._1_inputs.readings import home_readings
from hems_tasks.store.inputs import Inputs

ZONE = "Europe/Amsterdam"
START = pd.Timestamp("2025-05-01T00:00Z")
END = START + pd.Timedelta(days=60)


def generate(path: Path, homes: int) -> None:
    feed, random = Feed("meters", Synthetic(homes=homes), Place(52.1, 5.2, ZONE), 15), np.random.default_rng(0)
    days = (feed.table(*span).drop(columns="minutes") for span in feed.deliveries(START, END, END))
    tables = (pa.Table.from_pandas(day[random.random(len(day)) > 0.001], preserve_index=False) for day in days)
    first = next(tables)
    with pq.ParquetWriter(path, first.schema) as writer:
        writer.write_table(first)
        for table in tables:
            writer.write_table(table)


def ingest(path: Path) -> None:
    chunks = read_file("meters", path, FileSource(path=path), ZONE).chunks
    Inputs(path.parent, "fleet", ZONE).write("meters", chunks, path.name)


def read_and_clean(path: Path) -> None:
    clean(home_readings(Inputs(path.parent, "fleet", ZONE).view(END), steps(START, END, 15), {}), END, ZONE)


def measure(work: Callable[[Path], None], path: Path) -> str:
    started = time.process_time()
    work(path)
    return f"{time.process_time() - started:.1f} s, {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.1f} GB"


def main() -> None:
    print("| Homes | Ingest | Read and clean |\n|---|---|---|")
    for homes in map(int, sys.argv[1:] or (1000, 10_000)):
        # A process for each part, so that each has its own peak.
        pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1)
        with tempfile.TemporaryDirectory() as folder, pool:
            path = Path(folder, "meters.parquet")
            pool.submit(generate, path, homes).result()
            results = [pool.submit(measure, work, path).result() for work in (ingest, read_and_clean)]
        print(f"| {homes:,} | {' | '.join(results)} |")


if __name__ == "__main__":
    main()
