"""What a settled day cost, part by part."""

import pandas as pd

from hems_tasks.report import charts, words
from hems_tasks.report._alone import alone_eur
from hems_tasks.report._gain_table import gain_table
from hems_tasks.report._margin import margin_table
from hems_tasks.report._rounding import adding_up, rounded_eur
from hems_tasks.report.blocks import Block, Chart, Empty, Table
from hems_tasks.report.palette import colour
from hems_tasks.report.run_data import RunData

_SUFFIX = "_cost_eur"
_PAID = ("day_ahead", "imbalance", "fee")
"""The parts that are paid to somebody. The others are the devices' own costs."""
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
    note = "The bars are the parts of the cost. The line is the cost if the homes had been left alone."
    chart = Chart("Cost of each step", axis.spec, charts.axis("EUR"), traces, note, marks=marks)
    rounded = _rounded_parts_eur(run)
    wear_eur = sum(eur for name, eur in rounded.items() if name not in _PAID)
    margins = [margin_table(books, wear_eur, marks) for _, books in run.scope.query("FROM books").iterrows()]
    return [chart, _table(run, rounded), *gain_table(run.scope, [run.facts]), *margins]


def _rounded_parts_eur(run: RunData) -> dict[str, float]:
    """The day's cost by part, in cents that add up to the cost. Those that are paid add up as in the books."""
    parts, cost_eur = parts_eur(run).sum().to_dict(), rounded_eur(run.facts["cost_eur"])
    paid = {name: eur for name, eur in parts.items() if name in _PAID}
    own = {name: eur for name, eur in parts.items() if name not in _PAID}
    paid_eur = rounded_eur(sum(paid.values())) if own else cost_eur
    return adding_up(paid, paid_eur) | adding_up(own, cost_eur - paid_eur)


def _table(run: RunData, parts: dict[str, float]) -> Table:
    facts = run.facts
    rows = [*((part_name(name), eur) for name, eur in parts.items()), ("Cost", facts["cost_eur"])]
    rows += [("Left alone", alone_eur(facts))]
    if facts["stored_eur"]:
        rows += [("Stored energy gained", facts["stored_eur"])]
    rows += [("Saving", facts["saving_eur"])]
    cells = [(name, words.eur(eur)) for name, eur in rows]
    totals = (len(parts), len(rows) - 1)
    note = f"The saving is the cost if left alone, less the cost, plus stored energy. {words.BASELINE}"
    return Table("Cost of the day", ("Part", "Amount"), cells, (1,), totals, note, marks=run.money_marks)
