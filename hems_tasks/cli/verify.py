"""hems verify and reproduce"""

import sys
from typing import Annotated

import typer

from hems_tasks.cli.options import ConfigFile, FirstDay, Overrides, StoreDir
from hems_tasks.cli.terminal import progress
from hems_tasks.errors import HemsError


def verify(config_file: ConfigFile, store: StoreDir = None, overrides: Overrides = None) -> None:
    """Check the store, and list its damaged files and stale days."""
    from hems_tasks.config import load_config
    from hems_tasks.stages._archive.verify import problems

    config = load_config(config_file, store, overrides or ())
    with progress() as bar:
        bar.describe("checking every file")
        found = problems(config)
    print("\n".join(found) or f"{config.name}: no file is damaged, and no day is stale")
    if found:
        raise typer.Exit(1)


def reproduce(
    config_file: ConfigFile,
    day: FirstDay,
    version: Annotated[int | None, typer.Option(help="The version to check; by default the day's record.")] = None,
    store: StoreDir = None,
    overrides: Overrides = None,
) -> None:
    """Compute an archived run again from the same inputs, and check that the results are the same."""
    from hems_tasks.config import load_config
    from hems_tasks.stages._archive import verify as stage
    from hems_tasks.store.runs import Archive

    config = load_config(config_file, store, overrides or ())
    archive = Archive(config.store, config.name)
    run = (
        archive.record(day)
        if version is None
        else next((r for r in archive.runs(day) if r.key.version == version), None)
    )
    if run is None:
        raise HemsError(f"{config.name} has no {'record' if version is None else f'version {version}'} of {day}")
    with progress() as bar:
        bar.describe(f"computing {run.key} again")
        differences = stage.reproduce(run)
    for name, tables in differences.items():
        print(f"{name}: {'differs in ' + ', '.join(tables) if tables else 'the same'}")
    if any(differences.values()):
        used = ", ".join(f"{name} {number}" for name, number in run.manifest("begin")["versions"].items())
        print(f"error: {run.key} was not reproduced; it was made with {used}", file=sys.stderr)
        raise typer.Exit(1)
