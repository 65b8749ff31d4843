"""hems report"""

from pathlib import Path
from typing import Annotated

import typer

from hems_tasks.cli.options import ConfigFile, FirstDay, Overrides, StoreDir
from hems_tasks.errors import HemsError


def report(
    config_file: ConfigFile,
    day: FirstDay,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The file to write; by default hems-DAY.html.")
    ] = None,
    version: Annotated[
        int | None, typer.Option(metavar="N", help="The version to show; by default the day's record.")
    ] = None,
    store: StoreDir = None,
    overrides: Overrides = None,
) -> None:
    """Write a day's page as one HTML file that needs no server and no network."""
    from hems_tasks.config import load_config
    from hems_tasks.report.day import day_report
    from hems_tasks.report.render import write_report
    from hems_tasks.report.run_data import choose, versions

    config = load_config(config_file, store, overrides or ())
    run = choose(versions(config, day), version)
    if run is None:
        raise HemsError(f"{config.store} has no run of {config.name} for {day}; `hems plan` or `hems run` makes one")
    path = out if out and not out.is_dir() else (out or Path()) / f"hems-{day}.html"
    write_report(day_report(run), path)
    print(path)
