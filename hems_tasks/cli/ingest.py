"""hems ingest"""

import sys

import typer

from hems_tasks.cli.options import ConfigFile, LastDay, OptionalDay, Overrides, StoreDir
from hems_tasks.errors import HemsError


def ingest(
    config_file: ConfigFile,
    day: OptionalDay = None,
    to: LastDay = None,
    store: StoreDir = None,
    overrides: Overrides = None,
) -> None:
    """Load the sources into the store. Services are asked for what today and tomorrow need, or the days given."""
    from rich.console import Console
    from rich.text import Text

    from hems_tasks.config import load_config
    from hems_tasks.stages import ingest as stage

    if to and (not day or to < day):
        raise HemsError("--to needs a --day that is not after it")
    config = load_config(config_file, store, overrides or ())
    first, last = (config.day(date) if date else None for date in (day, to))
    with Console(stderr=True).status("ingesting") as status:
        summary = stage.ingest(config, first, last, lambda text: status.update(Text(text)))
    print(summary)
    for alert in summary.alerts:
        print(f"error: {alert}", file=sys.stderr)
    if summary.alerts:
        raise typer.Exit(1)
