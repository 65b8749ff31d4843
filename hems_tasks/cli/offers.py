"""hems offers"""

from typing import Annotated

import typer

from hems_tasks.cli.options import ConfigFile, FirstDay, Overrides, StoreDir
from hems_tasks.cli.table import show
from hems_tasks.cli.terminal import progress, warn
from hems_tasks.errors import HemsError

_REQUEST_HELP = (
    "Price this grid request instead, such as '{start: 17:00, end: 19:00, max_import_kw: 10}'. It is only a quote."
)


def offers(
    config_file: ConfigFile,
    day: FirstDay,
    request: Annotated[str | None, typer.Option("--request", metavar="YAML", help=_REQUEST_HELP)] = None,
    store: StoreDir = None,
    overrides: Overrides = None,
) -> None:
    """Make and publish flexibility offers and demand curves around a day's bid, or price a request."""
    from hems_tasks import clock
    from hems_tasks.config import load_config
    from hems_tasks.config.load import with_overrides
    from hems_tasks.stages._1_inputs.ingest import ingest
    from hems_tasks.stages._3_after_bid import offers as stage
    from hems_tasks.stages._archive.pickup import pickup_folder
    from hems_tasks.store.runs import Archive

    config = load_config(config_file, store, overrides or ())
    asked = () if request is None else with_overrides(config, [f"grid.requests=[{request}]"]).grid.requests
    if request is not None and len(asked) != 1:
        raise HemsError("--request takes one request, such as '{start: 17:00, end: 19:00, max_import_kw: 10}'")
    run = Archive(config.store, config.name).record(day)
    if run is None:
        raise HemsError(f"{config.name} has no bid for {day} to offer flexibility around; `hems plan` makes one")
    with progress() as bar:
        if clock.now() < config.day(day).end:
            warn(ingest(config, progress=bar.describe).alerts)
        bar.describe("pricing flexibility")
        outcome = stage.quote(run, asked[0]) if asked else stage.remake(run, config.offers.points)
    warn(outcome.alerts)
    print(outcome.summary)
    if asked:
        show(run.table("quote", "request_cost"))
    else:
        print(f"published in {pickup_folder(run.archive, day)}")
