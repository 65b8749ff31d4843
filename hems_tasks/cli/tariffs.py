"""hems bills and hems tariffs"""

import os
import sys
from typing import Annotated, Literal

import typer

from hems_tasks.cli import options
from hems_tasks.cli.days import load_inputs
from hems_tasks.cli.options import ConfigFile, FirstDay, LastDay, Overrides, StoreDir
from hems_tasks.cli.table import show
from hems_tasks.cli.terminal import progress, warn
from hems_tasks.errors import HemsError

_Home = Annotated[str | None, typer.Option("--home", metavar="ID", help="Show only this home.")]


def bills(
    config_file: ConfigFile,
    day: FirstDay,
    to: LastDay = None,
    by: Annotated[
        Literal["month", "day"], typer.Option("--by", help="The period that each home's row covers.")
    ] = "month",
    home: _Home = None,
    store: StoreDir = None,
    overrides: Overrides = None,
) -> None:
    """Print the homes' bills for settled days: a table on a terminal, CSV otherwise."""
    from hems_tasks.config import load_config
    from hems_tasks.market._losers import losers_line
    from hems_tasks.market.bills import cents
    from hems_tasks.stages._archive.export import daily_tables, monthly
    from hems_tasks.store.runs import Archive

    config, days = load_config(config_file, store, overrides or ()), options.days(day, to)
    runs = [run for run in map(Archive(config.store, config.name).record, days) if run and run.done("settle")]
    if not runs:
        raise HemsError(
            f"no day of {config.name} from {days[0]} to {days[-1]} is settled; `hems run` settles past days"
        )
    table, books = daily_tables(runs, "bills"), daily_tables(runs, "books")
    if home is not None:
        table = table[table["home_id"] == home]
        if table.empty:
            raise HemsError(f"--home {home!r}: no bill has that home_id")
    show(monthly(table) if by == "month" else table)
    if missing := sorted(set(days) - {run.date for run in runs}):
        warn([f"{len(missing)} of the days are not settled and so not billed, the first being {missing[0]}"])
    if provisional := [run.date for run in runs if run.manifest("settle")["provisional"]]:
        warn([f"{len(provisional)} of the days rest on estimates and may change, the first being {provisional[0]}"])
    warn(losers_line(table, "over these days"))
    billed, settled, margin = (cents(books[f"{name}_eur"]).sum() / 100 for name in ("bills", "settlement", "margin"))
    print(f"all bills EUR {billed:.2f} = settlement {settled:.2f} + margin {margin:.2f}", file=sys.stderr)


def tariffs(
    config_file: ConfigFile,
    day: FirstDay,
    to: LastDay = None,
    home: _Home = None,
    jobs: Annotated[int | None, typer.Option(min=1, help="Processes to use; by default one for each core.")] = None,
    store: StoreDir = None,
    overrides: Overrides = None,
) -> None:
    """Compare tariffs over past days, with the devices optimised under each. The records stay as they are."""
    from hems_tasks import clock
    from hems_tasks.backtest.comparison import Comparison
    from hems_tasks.backtest.tariffs import compare_tariffs
    from hems_tasks.config import load_config
    from hems_tasks.stages.pipeline import refuse_unfinished

    config, days = load_config(config_file, store, overrides or ()), options.days(day, to)
    refuse_unfinished(config, days[-1])
    with progress(1) as bar:
        load_inputs(config, days[0], days[-1], bar)
        bar.describe("comparing tariffs")
        table, warnings = compare_tariffs(config, days, home, jobs or os.cpu_count() or 1, bar.reach)
    Comparison(config, f"command__{clock.now().isoformat()}").keep(table, days[0], days[-1])
    show(table.drop(columns=["home_id", *table.filter(like="_days")], errors="ignore"))
    warn(warnings)
    print("note: devices are simulated" + ", and the data is synthetic" * config.synthetic, file=sys.stderr)
