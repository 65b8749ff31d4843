"""hems close, restore, rerun and what-if"""

import datetime as dt
from typing import Annotated

import typer

from hems_tasks.cli import options
from hems_tasks.cli.options import ConfigFile, FirstDay, Overrides, StoreDir
from hems_tasks.cli.terminal import progress, warn

_To = Annotated[
    dt.date, typer.Option("--to", parser=options._date, metavar="YYYY-MM-DD", help="The last day to close.")
]
_Version = Annotated[int, typer.Option("--version", metavar="N", help="The version to bring back.")]
_Changes = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="What to change, such as devices.batteries.capacity_kwh=20."),
]


def close(config_file: ConfigFile, to: _To, store: StoreDir = None, overrides: Overrides = None) -> None:
    """Close the settled days up to a date. Their records and bills no longer change, and this cannot be undone."""
    from hems_tasks.config import load_config
    from hems_tasks.stages._2_bid.begin import local_user
    from hems_tasks.stages._6_records import close

    outcome = close.close(load_config(config_file, store, overrides or ()), to, local_user())
    warn(outcome.alerts)
    print(outcome.summary)


def restore(
    config_file: ConfigFile, day: FirstDay, version: _Version, store: StoreDir = None, overrides: Overrides = None
) -> None:
    """Make an earlier version of an open day, or an earlier bid before the gate, the day's record again."""
    from hems_tasks.config import load_config
    from hems_tasks.stages._2_bid.begin import local_user
    from hems_tasks.stages._6_records import restore

    _, outcome = restore.restore(load_config(config_file, store, overrides or ()), day, version, local_user())
    warn(outcome.alerts)
    print(outcome.summary)


def rerun(config_file: ConfigFile, store: StoreDir = None, overrides: Overrides = None) -> None:
    """Run the stale days again, oldest first, each with the settings that it had."""
    from hems_tasks.config import load_config
    from hems_tasks.stages._2_bid.begin import local_user
    from hems_tasks.stages._6_records.rerun import rerun_stale

    with progress() as bar:
        outcome = rerun_stale(load_config(config_file, store, overrides or ()), local_user(), bar.describe)
    warn(outcome.alerts)
    print(outcome.summary)


def what_if(config_file: ConfigFile, day: FirstDay, changes: _Changes = None, store: StoreDir = None) -> None:
    """Run a day again with its record's settings, devices and data, changing only what --set names."""
    from hems_tasks.config import load_config
    from hems_tasks.stages._2_bid.begin import local_user
    from hems_tasks.stages._6_records import rerun

    with progress() as bar:
        run, outcome = rerun.what_if(load_config(config_file, store), day, changes or (), local_user(), bar.describe)
    warn(outcome.alerts)
    for name, one in (("record", run.archive.record(day)), ("what-if", run)):
        assert one is not None
        stage = "settle" if one.done("settle") else "solve"
        print(f"{name}, version {one.key.version}: {one.manifest(stage)['summary']}")
