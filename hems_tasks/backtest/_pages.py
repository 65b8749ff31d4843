"""The Backtests page in Airflow: the list of finished backtests, and each of them."""

from dataclasses import replace

from hems_tasks.backtest import output
from hems_tasks.backtest._kept import all_kept
from hems_tasks.config import Config
from hems_tasks.report import words
from hems_tasks.report.blocks import Block, Empty, Link, Notice, Page, Section, Table
from hems_tasks.report.links import address
from hems_tasks.report.run_data import NoSuchThing

_HOW_TO_START = (
    "A backtest replays past days under several policies, and changes no record. To start one, open the DAG "
    "hems_backtest in Airflow and choose Trigger."
)


def list_page(config: Config) -> Page:
    found, damaged = all_kept(config)
    blocks: list[Block] = [Notice("Damaged:", f"{path} cannot be read. Run that backtest again.") for path in damaged]
    if not found:
        blocks.append(Empty("No backtest yet", f"{_HOW_TO_START} Or run:", "hems backtest CONFIG --day D --to D2"))
        return Page("Backtests", config.name, [Section("", blocks)])
    rows: list[list[str | Link]] = [
        [
            Link(f"{kept.first_day} to {kept.last_day}", address("backtests", config.name, name=kept.name)),
            kept.headline,
            ", ".join(policy.name for policy in kept.policies),
            words.moment(kept.finished_at, config.timezone),
        ]
        for kept in found
    ]
    blocks.append(Table("", ("Days", "Verdict", "Policies", "Finished"), rows, note=_HOW_TO_START, wide=True))
    return Page("Backtests", config.name, [Section("", blocks)])


def kept_page(config: Config, name: str) -> Page:
    kept = next((kept for kept in all_kept(config)[0] if kept.name == name), None)
    if kept is None:
        raise NoSuchThing(
            f"{config.name} has no finished backtest named {name!r}. If its run has failed, the task's log says why"
        )
    page = output._page(kept.figures(), config.name, kept.policies, kept.caveats, kept.changes)
    return replace(page, tools=[Link("All backtests", address("backtests", config.name))])
