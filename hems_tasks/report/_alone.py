"""What settled days would have cost if nobody had steered."""

from hems_tasks.report.database import Row


def alone_eur(*days: Row) -> float:
    """Takes rows of `runs` or `days`. One that release 0.2.0 settled counts with its baseline."""
    return sum(day["baseline_cost_eur" if day["older_baseline"] else "alone_cost_eur"] for day in days)
