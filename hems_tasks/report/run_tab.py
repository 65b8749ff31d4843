"""What one of Airflow's runs did, for the tab on that run."""

import datetime as dt
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import pandas as pd

from hems_tasks.config import Config
from hems_tasks.report import words
from hems_tasks.report._tariff_comparison import comparison_page
from hems_tasks.report.blocks import Empty, Link, Links, Mark, Page, Section, Table
from hems_tasks.report.day import day_page
from hems_tasks.report.links import address
from hems_tasks.report.marks import money_marks
from hems_tasks.report.run_data import RunData, choose, versions

_DAYS_AHEAD = {"hems_day_ahead": 1, "hems_gate_watch": 1, "hems_intraday": 0, "hems_settle": -1}


@dataclass(frozen=True)
class DagRunFacts:
    dag_id: str
    run_id: str
    run_after: dt.datetime
    day: str | None
    """From its form or its partition, if it has either."""
    community: str | None


def run_page(configs: Sequence[Config], dag_run: DagRunFacts | None) -> Page:
    """The day's page if the run served one community, and else a list of them."""
    if dag_run is not None and dag_run.dag_id == "hems_tariffs":
        return comparison_page(configs, dag_run.run_id)
    if dag_run is not None and dag_run.dag_id == "hems_backtest":
        return _backtest_links(configs, dag_run)
    if dag_run is not None and dag_run.dag_id == "hems_actions":
        link = Link("Show the result", address("acting", dag_run.community or "", run=dag_run.run_id))
        empty = Empty("An action on the records", "Its result is on a page of its own.", link=link)
        return Page("This run", dag_run.run_id, [Section("", [empty])])
    if dag_run is None or dag_run.dag_id not in _DAYS_AHEAD:
        empty = Empty("Not a run of hems", "This tab has something to show on the runs of the hems DAGs.")
        return Page("hems", sections=[Section("", [empty])])
    served = [(config, _made(config, dag_run)) for config in configs if dag_run.community in (None, config.name)]
    if not any(run for _, run in served):
        advice = "This run has archived nothing so far. If it has failed, the log of its failed task says why."
        return Page("This run", dag_run.run_id, [Section("", [Empty("Nothing yet", advice)])])
    if len(served) == 1 and (only := served[0][1]):
        return day_page(served[0][0], only.date, only.version)
    header = ("Community", "Day", "Version", "State", "Cost", "Saving")
    table = Table("", header, [_row(config, run) for config, run in served], (4, 5), wide=True)
    return Page(
        "This run", dag_run.run_id, [Section("", [table])], money_marks(*(run.facts for _, run in served if run))
    )


def _backtest_links(configs: Sequence[Config], dag_run: DagRunFacts) -> Page:
    names = [config.name for config in configs if dag_run.community in (None, config.name)]
    links = [Link(f"Open the backtest of {name}", address("backtests", name, name=dag_run.run_id)) for name in names]
    return Page("This run", dag_run.run_id, [Section("", [Links(links)])])


def _made(config: Config, dag_run: DagRunFacts) -> RunData | None:
    """The version that a day-ahead run made. The other DAGs work on the day's record."""
    date = config.day_at(pd.Timestamp(dag_run.run_after)).shifted(_DAYS_AHEAD[dag_run.dag_id]).date
    with suppress(TypeError, ValueError):
        date = dt.date.fromisoformat(dag_run.day or "")
    runs = versions(config, date)
    if dag_run.dag_id != "hems_day_ahead":
        return choose(runs)
    # A run that was cleared makes a further version, with a count after its id.
    own = [
        run for run in runs if dag_run.run_id in (run.facts["run_id"], (run.facts["run_id"] or "").rpartition("#")[0])
    ]
    return own[-1] if own else None


def _row(config: Config, run: RunData | None) -> list[str | Link | Mark]:
    if run is None:
        return [config.name, "", "", Mark("Nothing archived", tone="plain"), "", ""]
    link = Link(config.name, address("day", config.name, day=run.date, version=run.version))
    money = [words.eur(run.facts[name]) for name in ("cost_eur", "saving_eur")]
    return [link, words.long_date(run.date), str(run.version), run.role, *money]
