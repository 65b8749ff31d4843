"""Where the saving of settled days came from."""

from collections.abc import Sequence

from hems_tasks.market._gains import EXPLAINED, GAINS
from hems_tasks.report import words
from hems_tasks.report._rounding import adding_up, rounded_eur
from hems_tasks.report.blocks import Table
from hems_tasks.report.database import Row, Scope
from hems_tasks.report.marks import money_marks


def gain_table(scope: Scope, settled: Sequence[Row]) -> list[Table]:
    """`settled` has the scope's settled days. Those whose settlement has no such split count as one part."""
    sums = ", ".join(f"sum({name}) AS {name}" for name in GAINS)
    days = scope.query(f"SELECT day::VARCHAR AS day, {sums} FROM settlement GROUP BY day").set_index("day").dropna()
    if days.empty:
        return []
    saving_eur = sum(day["saving_eur"] for day in settled)
    stored_eur = sum(day["stored_eur"] for day in settled if str(day["day"]) in days.index)
    parts = {title: days[name].sum() for name, title in GAINS.items()}
    if unsplit := [day["saving_eur"] for day in settled if str(day["day"]) not in days.index]:
        parts["Days not split by source"] = sum(unsplit)
    # Stored energy is in whole cents already, and other tables show it too.
    rounded = adding_up(parts, rounded_eur(saving_eur) - stored_eur)
    rows = [*rounded.items(), ("Stored energy", stored_eur), ("Saving", saving_eur)]
    cells = [(title, words.eur(eur)) for title, eur in rows]
    marks = money_marks(*settled)
    return [Table("Saving by source", ("Source", "Amount"), cells, (1,), (len(rows) - 1,), EXPLAINED, marks=marks)]
