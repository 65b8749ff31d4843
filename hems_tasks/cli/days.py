"""hems plan, step, run and settle"""

import datetime as dt
import sys
from typing import TYPE_CHECKING

from hems_tasks.cli import options
from hems_tasks.cli.options import ConfigFile, FirstDay, LastDay, Overrides, StoreDir, WhatIf
from hems_tasks.cli.terminal import Bar, progress, warn

if TYPE_CHECKING:
    from hems_tasks.config import Config
    from hems_tasks.store.runs import Run


def plan(
    config_file: ConfigFile, day: FirstDay, what_if: WhatIf = False, store: StoreDir = None, overrides: Overrides = None
) -> None:
    """Make and publish the day-ahead bid for one day."""
    from hems_tasks.config import load_config
    from hems_tasks.stages.pipeline import plan_day

    config = load_config(config_file, store, overrides or ())
    with progress() as bar:
        load_inputs(config, day, day, bar)
        run, outcome = plan_day(config, day, what_if, bar.describe)
    warn(outcome.alerts)
    print(outcome.summary)
    record = run.archive.record(day)
    if record and record.key != run.key:
        print(f"the day's record is still version {record.key.version}")
    print(f"bids and schedule: {run.folder('solve')}", *_caveats([run]), sep="\n")


def step(config_file: ConfigFile, store: StoreDir = None, overrides: Overrides = None) -> None:
    """Re-solve the rest of today, and publish set-points from the step that is running now."""
    from hems_tasks import clock
    from hems_tasks.config import load_config
    from hems_tasks.stages._4_steering.intraday import step_now
    from hems_tasks.stages._archive.pickup import pickup_folder

    run, outcome = step_now(load_config(config_file, store, overrides or ()), clock.now())
    warn(outcome.alerts)
    print(outcome.summary, f"published in {pickup_folder(run.archive, run.date)}", sep="\n")


def run(
    config_file: ConfigFile,
    day: FirstDay,
    to: LastDay = None,
    what_if: WhatIf = False,
    store: StoreDir = None,
    overrides: Overrides = None,
) -> None:
    """Replay past days in order: bid, steer and settle each one."""
    from hems_tasks.config import load_config
    from hems_tasks.market._losers import losers_line
    from hems_tasks.stages._archive.export import daily_tables
    from hems_tasks.stages.pipeline import refuse_unfinished, run_day

    config, days, runs = load_config(config_file, store, overrides or ()), options.days(day, to), []
    refuse_unfinished(config, days[-1])
    with progress(len(days)) as bar:
        load_inputs(config, days[0], days[-1], bar)
        for date in days:
            done, outcome = run_day(config, date, what_if, bar.describe)
            runs.append(done)
            warn(outcome.alerts)
            print(done.manifest("settle")["summary"], file=sys.stderr)
            bar.advance()
    settled = [done.manifest("settle") for done in runs]
    names = ("cost_eur", "alone_cost_eur", "stored_eur", "saving_eur", "unserved_kwh")
    cost, alone, stored, saving, unserved = (sum(facts[name] for facts in settled) for name in names)
    print(f"{config.name}, {days[0]} to {days[-1]}: cost EUR {cost:.2f}")
    rival = f"cost if left alone EUR {alone:.2f}, stored energy gained EUR {stored:+.2f}"
    print(f"{rival}, saving EUR {saving:.2f}, comfort shortfall {unserved:.2f} kWh")
    print(f"archived in {config.store}", *_caveats(runs), sep="\n")
    for line in losers_line(daily_tables(runs, "bills"), "over these days"):
        print(f"note: {line}")


def settle(config_file: ConfigFile, day: FirstDay, store: StoreDir = None, overrides: Overrides = None) -> None:
    """Settle a day's record, and earlier days whose readings have arrived or changed since."""
    from hems_tasks.config import load_config
    from hems_tasks.stages._5_settlement.settle import settle_due

    with progress() as bar:
        bar.describe("settling")
        outcome = settle_due(load_config(config_file, store, overrides or ()), day)
    warn(outcome.alerts)
    print(outcome.summary)


def load_inputs(config: "Config", first: dt.date, last: dt.date, bar: Bar) -> None:
    from hems_tasks.stages.pipeline import _ingest_for

    summary = _ingest_for(config, first, last, bar.describe)
    warn([*summary.alerts, *summary.notes])


def _caveats(runs: list["Run"]) -> list[str]:
    def days(stage: str, fact: str, value: object = True) -> int:
        return sum(run.done(stage) and run.manifest(stage)[fact] == value for run in runs)

    notes = {
        "the data is synthetic": days("begin", "synthetic"),
        "devices are simulated": days("settle", "simulated"),
        "the weather has no issued_at, and counts as known in advance": days("forecast_pv", "weather_undated"),
        "a fallback was used": days("publish", "fallback"),
        "the settlement is provisional": days("settle", "provisional"),
        "this is a what-if, and changes no record": days("publish", "kind", "what_if"),
    }
    return [
        f"note: {note}" + f" ({count} of {len(runs)} days)" * (count < len(runs))
        for note, count in notes.items()
        if count
    ]
