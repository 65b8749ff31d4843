"""hems ingest"""

import sys
from dataclasses import replace

import typer

from hems_tasks.cli import options
from hems_tasks.cli.options import ConfigFile, LastDay, OptionalDay, Overrides, StoreDir
from hems_tasks.cli.terminal import progress, warn


def ingest(
    config_file: ConfigFile,
    day: OptionalDay = None,
    to: LastDay = None,
    store: StoreDir = None,
    overrides: Overrides = None,
) -> None:
    """Load the sources into the store. Online services are asked for today and tomorrow, or for the days given."""
    from hems_tasks.config import load_config
    from hems_tasks.stages._1_inputs import ingest as stage

    config, days = load_config(config_file, store, overrides or ()), options.optional_days(day, to)
    first, last = (config.day(days[end]) if days else None for end in (0, -1))
    with progress() as bar:
        summary = stage.ingest(config, first, last, bar.describe)
    warn(summary.notes)
    print(replace(summary, notes=()))
    for alert in summary.alerts:
        print(f"error: {alert}", file=sys.stderr)
    if summary.alerts:
        raise typer.Exit(1)
