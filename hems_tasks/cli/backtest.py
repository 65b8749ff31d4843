"""hems backtest"""

import os
import sys
from pathlib import Path
from typing import Annotated

import typer

from hems_tasks.cli import options
from hems_tasks.cli.days import load_inputs
from hems_tasks.cli.options import ConfigFile, FirstDay, LastDay, Overrides, StoreDir
from hems_tasks.cli.terminal import progress

_POLICY_HELP = (
    "A strategy to compare: naive, inverter, rules, paper, deterministic, robust, stochastic, perfect or config. "
    'Or give your own name and settings, such as "cautious planning.risk_weight=0.5". '
    "Repeat the option for more. Naive and perfect always run."
)


def backtest(
    config_file: ConfigFile,
    day: FirstDay,
    to: LastDay = None,
    policy: Annotated[list[str] | None, typer.Option(metavar="POLICY", help=_POLICY_HELP)] = None,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the tables and the report.")] = Path(
        "backtest"
    ),
    jobs: Annotated[int | None, typer.Option(min=1, help="Processes to use; by default one for each core.")] = None,
    store: StoreDir = None,
    overrides: Overrides = None,
) -> None:
    """Compare strategies (policies) over past days. It changes no record, and resumes if it was interrupted."""
    from hems_tasks import clock
    from hems_tasks.backtest import output, policies, run
    from hems_tasks.backtest._kept import keep
    from hems_tasks.backtest.figures import figures
    from hems_tasks.config import load_config
    from hems_tasks.stages.pipeline import refuse_unfinished

    config, days, chosen = (
        load_config(config_file, store, overrides or ()),
        options.days(day, to),
        policies.parse(policy or ()),
    )
    refuse_unfinished(config, days[-1])
    with progress(1) as bar:
        load_inputs(config, days[0], days[-1], bar)
        bar.describe(f"{len(chosen)} policies over {len(days)} days")
        runs = run.backtest(config, chosen, days, jobs or os.cpu_count() or 1, bar.reach)
    found, caveats = figures(runs), output.caveats(runs)
    print(output.text(found), *(f"note: {caveat.meaning}" for caveat in caveats), sep="\n")
    print(f"report: {output.write(found, config.name, chosen, caveats, out)}", file=sys.stderr)
    keep(config, f"command__{clock.now():%Y-%m-%dT%H:%M:%S.%f}", found, chosen, caveats, overrides or ())
