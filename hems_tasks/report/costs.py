"""What a settled day cost, part by part."""

import pandas as pd

from hems_tasks.report import charts, words
from hems_tasks.report._alone import alone_eur
from hems_tasks.report._gain_table import gain_table
from hems_tasks.report.blocks import Block, Chart, Empty, Table
from hems_tasks.report.palette import colour
from hems_tasks.report.run_data import RunData

_SUFFIX = "_cost_eur"
_NAMES = {"fee": "Fees and tax", "spill": "Spilled energy", "shedding": "Shed load"}


def parts_eur(run: RunData) -> pd.DataFrame:
    """A column for each cost in the settlement, whichever there are. Those that stayed at zero are left out."""
    table = run.settlement.filter(like=_SUFFIX).rename(columns=lambda name: name.removesuffix(_SUFFIX))
    return table[[name for name in table if name in ("day_ahead", "imbalance") or table[name].any()]].drop(
        columns="baseline", errors="ignore"
    )


def part_name(part: str) -> str:
    return _NAMES.get(part) or words.name(part)


def breakdown(run: RunData) -> list[Block]:
    if not run.facts["settled"]:
        advice = "hems_settle settles a day on the morning after it. A backfill of hems_day_ahead settles past days."
        return [Empty("Not settled yet", advice)]
    parts, axis, marks = parts_eur(run), run.axis, run.money_marks
    traces = [trace for name, eur in parts.items() for trace in axis.bars(part_name(name), eur, colour(name))]
    rival_eur = run.settlement["baseline_cost_eur" if run.facts["older_baseline"] else "alone_eur"]
    traces += axis.steps("Left alone", rival_eur, colour("baseline"), width=1.5)
    chart = Chart("Cost of each step", axis.spec, charts.axis("EUR"), traces, marks=marks)
    return [chart, _table(run, parts), *gain_table(run.scope, [run.facts])]


def _table(run: RunData, parts: pd.DataFrame) -> Table:
    facts = run.facts
    rows = [*((part_name(name), eur) for name, eur in parts.sum().items()), ("Cost", facts["cost_eur"])]
    rows += [("Left alone", alone_eur(facts))]
    if facts["stored_eur"]:
        rows += [("Stored energy gained", facts["stored_eur"])]
    rows += [("Saving", facts["saving_eur"])]
    totals = (len(parts.columns), len(rows) - 1)
    for books in run.scope.rows("FROM books"):
        income = [("Income from requests", books["request_income_eur"])] if books.get("request_income_eur") else []
        rows += [*income, ("Billed to the homes", books["bills_eur"]), ("Margin on the bills", books["margin_eur"])]
    cells = [(name, words.eur(eur)) for name, eur in rows]
    return Table("Cost of the day", ("Part", "Amount"), cells, (1,), totals, words.BASELINE, marks=run.money_marks)
