"""hems export"""

from pathlib import Path
from typing import Annotated

import typer

from hems_tasks.cli import options
from hems_tasks.cli.options import ConfigFile, FirstDay, LastDay, Overrides, StoreDir
from hems_tasks.cli.terminal import warn
from hems_tasks.errors import HemsError


def export(
    config_file: ConfigFile,
    day: FirstDay,
    out: Annotated[Path, typer.Option("--out", metavar="DIR", help="The folder to write to.")],
    to: LastDay = None,
    store: StoreDir = None,
    overrides: Overrides = None,
) -> None:
    """Write the days' bids, set-points, settlements and bills as parquet tables."""
    from hems_tasks.config import load_config
    from hems_tasks.stages._archive import export as stage
    from hems_tasks.store.runs import Archive

    config, days = load_config(config_file, store, overrides or ()), options.days(day, to)
    records = list(filter(None, map(Archive(config.store, config.name).record, days)))
    if not records:
        raise HemsError(
            f"{config.store} has no record of {config.name} from {days[0]} to {days[-1]}; `hems run` makes one"
        )
    if missing := sorted(set(days) - {run.date for run in records}):
        warn([f"{len(missing)} of the days have no record, the first being {missing[0]}"])
    if stale := [run.date for run in records if run.done("settle") and run.manifest("settle")["stale"]]:
        warn([f"{len(stale)} of the days are stale, the first being {stale[0]}; `hems rerun` runs them again"])
    for name, rows in stage.export(records, out).items():
        print(f"{out / name}.parquet: {rows:,} rows")
