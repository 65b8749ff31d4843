"""What the bills leave the aggregator, before and after the devices' wear."""

from collections.abc import Sequence

import pandas as pd

from hems_tasks.report import words
from hems_tasks.report._rounding import rounded_eur
from hems_tasks.report.blocks import Mark, Table

_NOTE = (
    "Wear, with any spilled energy and shed load, is part of the cost but is paid to nobody. The aggregator keeps the "
    "margin before wear. The homes bear the wear, and their savings count it."
)


def margin_table(books: pd.Series, wear_eur: float, marks: Sequence[Mark]) -> Table:
    """`books` is a row of that view, or a sum of rows."""
    late_billed_eur, late_paid_eur = books.reindex(["adjustment_eur", "settlement_adjustment_eur"]).fillna(0)
    rows = [
        ("Billed to the homes", books["bills_eur"] - late_billed_eur),
        ("Paid for energy, imbalance, fees and tax", late_paid_eur - books["settlement_eur"]),
    ]
    late = {"Adjustments billed for closed days": late_billed_eur, "Adjustments paid for closed days": -late_paid_eur}
    rows += [(name, eur) for name, eur in late.items() if rounded_eur(eur)]
    totals = [len(rows), len(rows) + 2]
    rows += [
        ("Margin before wear", books["margin_eur"]),
        ("Wear of the devices", -wear_eur),
        ("Margin after wear", books["margin_eur"] - wear_eur),
    ]
    note = _NOTE
    if (income_eur := books.get("request_income_eur", 0)) > 0:
        note += f" The grid operator's requests earned {words.eur(income_eur)} on top of the margin."
    cells = [(name, words.eur(eur)) for name, eur in rows]
    return Table("The aggregator's margin", ("Part", "Amount"), cells, (1,), totals, note, marks=marks)
