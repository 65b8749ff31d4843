"""What settled days would have cost if nobody had steered."""

from hems_tasks.report import words
from hems_tasks.report._rounding import rounded_eur
from hems_tasks.report.database import Row


def alone_eur(*days: Row) -> float:
    """Takes rows of `runs` or `days`. One that release 0.2.0 settled counts with its baseline.

    It is worked back from the rounded figures, so that saving = left alone - cost + stored energy holds on the page.
    """
    return _sum(days, "saving_eur") + _sum(days, "cost_eur") - _sum(days, "stored_eur")


def saving_sum(*days: Row) -> str:
    """The sum that gives those days' saving, in words."""
    text = f"{words.eur(alone_eur(*days))} if left alone, less {words.eur(_sum(days, 'cost_eur'))} of cost"
    if stored_eur := _sum(days, "stored_eur"):
        text += f", {'plus' if stored_eur > 0 else 'less'} {words.eur(abs(stored_eur))} of stored energy"
    return text


def _sum(days: tuple[Row, ...], column: str) -> float:
    return rounded_eur(sum(day[column] or 0 for day in days))
