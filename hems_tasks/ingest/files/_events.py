"""What tables of events share: charging sessions and the grid operator's requests have a row each, not a step."""

import datetime as dt
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from hems_tasks.ingest.files._advice import Refusal
from hems_tasks.ingest.files.reading import Job
from hems_tasks.ingest.files.stamps import counted_stamp, is_date, likely_orders, spell_out
from hems_tasks.ingest.files.tables import read_table
from hems_tasks.ingest.files.zones import both_folds, choose_zone
from hems_tasks.layout import Array

_FOR_SERIES_ONLY = ("counter", "label", "home_id", "scale", "rows", "member", "json_path")


def read_events(job: Job, path: Path, numbers: Sequence[str], text: Sequence[str]) -> pd.DataFrame:
    for key in _FOR_SERIES_ONLY:
        if getattr(job.source, key) is not None:
            job.reading.warn(f"`{key}` plays no part in reading {job.kind}")
    return read_table(path, [*text, *numbers], text, job.source)


def instants_s(job: Job, cells: pd.DataFrame) -> Array:
    """[column][earliest, latest][row], NaN if unreadable. The two differ in the hour that the clocks repeat."""
    spelled = spell_out(pa.array([counted_stamp(cell) for name in cells for cell in cells[name]], pa.string()))
    orders = [job.source.date_order] if job.source.date_order else likely_orders(spelled.dates)[0]
    if len(orders) > 1:
        date = next(filter(is_date, spelled.dates))
        cause = f"the order of day, month and year in {date!r} is unclear, and no other date tells it"
        raise Refusal(cause, [{"date_order": order} for order in orders])
    wall_s, naive = spelled.midnights_s(orders[0]) + spelled.clock_s, np.isnan(spelled.offset_s)
    headers = " ".join(header for name in cells for header in job.named(name))
    zone = choose_zone(job, headers, "") if (naive & ~np.isnan(wall_s)).any() else dt.UTC
    folds_s = np.array(both_folds(wall_s, zone))
    # A clock that was late to spring forward stamps a time that never was.
    folds_s = np.where(np.isnan(folds_s), both_folds(wall_s + 3600, zone), folds_s)
    return np.where(naive, folds_s, wall_s - spelled.offset_s).reshape(2, len(cells.columns), -1).swapaxes(0, 1)
