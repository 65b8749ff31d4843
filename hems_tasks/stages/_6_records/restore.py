"""Makes an earlier version the day's record again, by copying it to a new version. No version is ever changed."""

import datetime as dt

from hems_tasks import clock
from hems_tasks.config import Config
from hems_tasks.errors import HemsError
from hems_tasks.stages._6_records.rules import restore_obstacle
from hems_tasks.stages._archive.pickup import deliver
from hems_tasks.stages._runner import run_stage
from hems_tasks.stages._table import STAGES
from hems_tasks.stages.outcome import Outcome
from hems_tasks.stages.stage import stamp
from hems_tasks.store.runs import Archive, Run


def restore(config: Config, date: dt.date, version: int, by: str) -> tuple[Run, Outcome]:
    archive = Archive(config.store, config.name)
    with archive.lock("settle"), archive.lock(date):
        runs = archive.runs(date)
        source = next((run for run in runs if run.key.version == version), None)
        if source is None:
            raise HemsError(f"{config.name} {date} has no version {version}; it has {len(runs)}")
        if damaged := source.damaged():
            raise HemsError(f"{source.key} cannot be restored: {damaged[0]} is damaged")
        if why := restore_obstacle(source):
            raise HemsError(f"{source.key} cannot be restored: {why}")
        run, now = archive.new_run(date), stamp(clock.now())
        changes: dict[str, dict[str, object]] = {
            "begin": {"run_id": None, "by": by, "restored_from": version, "rerun_of": None, "finished_at": now},
            "publish": {"published_at": now, "summary": f"{run.key} restores version {version}", "alerts": []},
        }
        run._copy_from(source, [stage for stage in STAGES if source.done(stage)], changes)
    outcomes = [Outcome(f"{run.key} is a copy of version {version}, and is now the day's record")]
    if run.done("settle"):  # the day before, and the day's readings, may have changed meanwhile
        outcomes.append(run_stage(run.key, "settle"))
    return run, Outcome.of([*outcomes, Outcome("", tuple(deliver(archive, date)))])
