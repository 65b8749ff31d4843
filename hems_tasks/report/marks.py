"""The labels that say how far a figure can be trusted."""

from hems_tasks.report.blocks import Mark
from hems_tasks.report.database import Row

SYNTHETIC = Mark("Synthetic", "Some or all of the data comes from a generator, not from real homes and markets.")
SIMULATED = Mark("Simulated", "Devices that sent no telemetry are simulated.")
PROVISIONAL = Mark(
    "Provisional",
    "Some readings or imbalance prices are estimates. hems_settle settles again when they come.",
    "warning",
)
STALE = Mark(
    "Stale",
    "The day before has changed since this day was replayed, so this day began in the wrong state. Run it again.",
    "warning",
)
FALLBACK = Mark("Fallback", "A simpler forecast or plan stood in for one that failed.", "warning")
WEATHER_UNDATED = Mark(
    "Undated weather",
    "The weather has no issue time and counts as known a day ahead, so the forecasts may look better than they were.",
    "warning",
)
_OLDER_BASELINE = Mark(
    "Older baseline",
    "Release 0.2.0 measured this saving against idle batteries, which flatters it. hems settle measures it again.",
    "warning",
)

_BY_FACT = {
    "synthetic": SYNTHETIC,
    "simulated": SIMULATED,
    "provisional": PROVISIONAL,
    "stale": STALE,
    "fallback": FALLBACK,
    "weather_undated": WEATHER_UNDATED,
    "older_baseline": _OLDER_BASELINE,
}


def marks_of(*runs: Row) -> list[Mark]:
    """Those that hold for any of these rows of `runs` or `days`."""
    return [mark for fact, mark in _BY_FACT.items() if any(run.get(fact) for run in runs)]


def money_marks(*runs: Row) -> list[Mark]:
    """Those that belong beside a settled figure."""
    return [mark for mark in marks_of(*runs) if mark is not FALLBACK]
