"""hems check"""

import typer

from hems_tasks.cli.options import ConfigFile, OptionalDay, Overrides, StoreDir
from hems_tasks.cli.terminal import progress


def check(
    config_file: ConfigFile, day: OptionalDay = None, store: StoreDir = None, overrides: Overrides = None
) -> None:
    """Say what is missing for a day, by default tomorrow. It reads every source and stores nothing."""
    from hems_tasks import clock
    from hems_tasks.config import load_config
    from hems_tasks.stages._1_inputs import check as stage

    config = load_config(config_file, store, overrides or ())
    date = day or config.day_at(clock.now()).shifted(1).date
    with progress() as bar:
        verdicts = stage.check(config, date, bar.describe)
    ready = all(verdict.level != "missing" for verdict in verdicts)
    print(*verdicts, f"{config.name} is {'ready' if ready else 'not ready'} for {date}", sep="\n")
    if not ready:
        raise typer.Exit(1)
