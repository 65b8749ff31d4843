"""How a run went: its alerts, its solves, its stages and the quality of its data."""

import datetime as dt
from collections import Counter

from hems_tasks import clock
from hems_tasks.report import words
from hems_tasks.report.blocks import Block, Notice, Table
from hems_tasks.report.run_data import RunData
from hems_tasks.stages._table import OnFailure, row

_SILENT_FOR = dt.timedelta(minutes=30)
_FINDINGS = """
SELECT stage, kind, count(DISTINCT home_id) AS homes, sum(steps)::BIGINT AS steps, arg_max(home_id, steps) AS worst
FROM quality GROUP BY ALL ORDER BY stage DESC, steps DESC
"""
_SEEN_IN = {"history": "History", "settle": "This day"}
NOTABLE = 0.01
"""The kW or kWh below which a shortfall is rounding."""


def has_stalled(last_sign_of_life: dt.datetime) -> bool:
    """A task that is killed leaves no word in the archive, so its run shows as one that went quiet."""
    return clock.now() - last_sign_of_life > _SILENT_FOR


def notices(run: RunData) -> list[Notice]:
    found = [
        Notice(f"{_stage_name(name)}:", alert, "warning")
        for name, stage in run.stages.items()
        for alert in stage["alerts"] or ()
    ]
    found = [*(_failure(run, name) for name in run.failures), *found]
    if run.facts["kind"] is None:
        name, last = list(run.stages.items())[-1]
        when = words.moment(last["finished_at"], run.day.timezone)
        text = f"Its last finished stage is “{_stage_name(name)}”, on {when}."
        if has_stalled(last["finished_at"]) or any(map(_stops_the_run, run.failures)):
            where = f" The log of Airflow's run {run.facts['run_id']} says why." * bool(run.facts["run_id"])
            found.insert(0, Notice("This run stopped before its bid.", text + where, "bad"))
        else:
            found.insert(0, Notice("This run has no bid yet.", text, "info"))
    return found + _unserved(run)


def _failure(run: RunData, stage: str) -> Notice:
    failure = run.failures[stage]
    text = f"{failure['cause']}. That was on {words.moment(failure['failed_at'], run.day.timezone)}."
    if stage in run.stages:
        text += " Its earlier result stands."
    elif not _stops_the_run(stage):
        text += " The day goes on without it."
    return Notice(f"“{_stage_name(stage)}” failed:", text, "bad" if _stops_the_run(stage) else "warning")


def _stops_the_run(stage: str) -> bool:
    return row(stage).on_failure is not OnFailure.GO_ON


def _unserved(run: RunData) -> list[Notice]:
    """The settlement has an alert of its own for a missed grid limit."""
    if run.facts["stale"] or (kwh := run.facts["unserved_kwh"] or 0) <= NOTABLE:
        return []
    return [Notice("Shortfall:", f"{words.number(kwh, 'kWh', 2)} of heat or charge was wanted and not delivered.")]


def details(run: RunData) -> list[Block]:
    stages = [
        (
            _stage_name(name),
            stage["summary"],
            words.moment(stage["finished_at"], run.day.timezone),
            f"{stage['seconds']:.1f}",
        )
        for name, stage in run.stages.items()
    ]
    note = f"Airflow's run: {run.facts['run_id']}" if run.facts["run_id"] else "Started from the command line."
    table = Table("Stages", ("Stage", "Result", "Finished", "Seconds"), stages, (2, 3), note=note, wide=True)
    return [*_solver(run), _quality(run), table]


def _stage_name(stage: str) -> str:
    return row(stage).title


def _solver(run: RunData) -> list[Table]:
    if not (solved := run.manifest("solve")):
        return []
    solver, solves = solved["solver"], run.steps("solves")
    rows = [
        ("Method", solved["method"] + ", as a fallback" * solved["fallback"]),
        ("Status", solver["status"]),
        ("Objective", words.eur(solver["cost_eur"])),
        ("Above the optimum by at most", "no bound" if solver["gap_eur"] is None else words.eur(solver["gap_eur"])),
        ("Variables", f"{solver['variables']:,}, of which {solver['binaries']:,} binary"),
        ("Time to solve", words.number(solver["seconds"], "s")),
    ]
    if reduced := run.manifest("scenarios"):
        rows.append(("Kantorovich distance of the scenarios", words.number(reduced["distance_eur_h"], "EUR/h", 2)))
    if len(solves):
        statuses = Counter(solves["status"]).most_common()
        rows.append(("Re-solves", ", ".join(f"{count} {status}" for status, count in statuses)))
        rows.append(("Longest re-solve", words.number(solves["seconds"].max(), "s", 2)))
    note = "The objective is the cost that the plan expected. It tends to be too low, so judge a day by its settlement."
    return [Table("Solver", ("Day-ahead solve", ""), rows, (1,), note=note)]


def _quality(run: RunData) -> Table:
    history, zone = run.manifest("history"), run.day.timezone
    rows = [("Data cut off at", words.moment(run.facts["known_at"], zone))]
    if history:
        rows += [("Last meter reading before it", words.moment(history["last_reading"], zone))]
        rows += [("Homes", f"{history['homes']:,}")]
    if run.facts["settled"]:
        rows.append(("Steps settled on estimates", f"{run.settlement['estimated'].sum()} of {len(run.day)}"))
    findings = run.scope.rows(_FINDINGS)
    for found in findings:
        extent = f"{words.count(found['steps'], 'step')} in {words.count(found['homes'], 'home')}"
        rows.append(
            (f"{_SEEN_IN.get(found['stage'], found['stage'])}: {found['kind']}, most in {found['worst']}", extent)
        )
    note = "No gaps, spikes or stuck meters were found." if history and not findings else ""
    return Table("Data quality", ("Meters", ""), rows, (1,), note=note)
