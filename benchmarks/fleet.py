"""A synthetic fleet with unlike batteries and tanks, as a user would have it: plain files and a config."""

import datetime as dt
from collections.abc import Sequence
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import yaml

from hems_tasks.demo import devices
from hems_tasks.demo.feed import Feed
from hems_tasks.demo.world import Place
from hems_tasks.ingest.settings import Synthetic

PLACE = Place(52.1, 5.2, "Europe/Amsterdam")
HISTORY_DAYS = 60
_MOST_HOMES_IN_ONE_FILE = 50_000
KINDS = ("batteries", "water_heaters")


def write_source(path: Path, source: str, homes: int, start: pd.Timestamp, end: pd.Timestamp) -> None:
    """A folder gets a file for each day."""
    feed = Feed(source, Synthetic(homes=homes), PLACE, 15)
    days = (feed.table(*span).drop(columns="minutes") for span in feed.deliveries(start, end, end))
    tables = (pa.Table.from_pandas(day, preserve_index=False) for day in days)
    if path.is_dir():
        for number, table in enumerate(tables):
            pq.write_table(table, path / f"{number:03d}.parquet")
        return
    first = next(tables)
    with pq.ParquetWriter(path, first.schema) as writer:
        writer.write_table(first)
        for table in tables:
            writer.write_table(table)


def write_fleet(folder: Path, homes: int, day: dt.date, kinds: Sequence[str] = KINDS) -> Path:
    """Data from 60 days before `day` to its end. Returns the config's path."""
    folder.mkdir(parents=True)
    midnight, sources = pd.Timestamp(day, tz="UTC"), ("meters", "weather", "day_ahead_prices")
    if homes > _MOST_HOMES_IN_ONE_FILE:
        (folder / "meters.parquet").mkdir()
    for source in sources:
        span = midnight - pd.Timedelta(days=HISTORY_DAYS + 1), midnight + pd.Timedelta(days=1)
        write_source(folder / f"{source}.parquet", source, homes, *span)
    tables = devices.tables(homes, seed=1)
    for kind in kinds:
        tables[kind].to_csv(folder / f"{kind}.csv", index=False)
    config = {
        "name": f"synthetic-{homes}",
        "timezone": PLACE.timezone,
        "step_minutes": 15,
        "history_days": HISTORY_DAYS,
        "location": {"latitude": PLACE.latitude, "longitude": PLACE.longitude},
        "market": {"zone": "NL", "imbalance_spread_eur_mwh": 30},
        "grid": {"max_import_kw": 3 * homes + 10, "max_export_kw": 3 * homes + 10},
        "sources": {source: {"path": f"{source}.parquet"} for source in sources},
        "devices": {kind: f"{kind}.csv" for kind in kinds},
        "scenarios": {"keep": 20},
    }
    (folder / "fleet.yaml").write_text(yaml.safe_dump(config))
    return folder / "fleet.yaml"
