"""What devices were to do and what they did, summed by kind."""

import pandas as pd

from hems_tasks import clock
from hems_tasks.report import charts, words
from hems_tasks.report.blocks import Chart
from hems_tasks.report.marks import SIMULATED
from hems_tasks.report.palette import INK, colour
from hems_tasks.report.run_data import RunData

# Even a single kind needs its name.
_LEGEND = {"showlegend": True}
_KINDS_IN_HALF_A_PAGE = 5


def fleet_charts(run: RunData) -> list[Chart]:
    planned = run.scope.query("FROM schedule_by_kind")
    return _charts(run, planned, run.scope.query(f"FROM {_latest(run)}_by_kind"))


def home_charts(run: RunData, device_ids: list[str]) -> list[Chart]:
    def by_kind(view: str) -> pd.DataFrame:
        sums = "sum(COLUMNS('^(power_kw|stored_kwh)$'))"
        return run.scope.query(
            f"SELECT time, kind, {sums} FROM of_devices('{view}', ?::VARCHAR[]) GROUP BY ALL", [device_ids]
        )

    return _charts(run, by_kind("schedule"), by_kind(_latest(run)))


def _latest(run: RunData) -> str:
    """The view that comes closest to what happened."""
    return "dispatch" if run.facts["settled"] else "setpoints"


def _charts(run: RunData, planned: pd.DataFrame, latest: pd.DataFrame) -> list[Chart]:
    if planned.empty:
        return []
    axis, marks = run.axis, [SIMULATED] if run.facts["simulated"] else []
    planned_kw = run.pivot(planned, "kind", "power_kw")
    power_kw = run.pivot(latest, "kind", "power_kw").combine_first(planned_kw)
    busy = power_kw.loc[:, power_kw.round(3).any()] if power_kw.round(3).any(axis=None) else power_kw
    wide = len(busy.columns) > _KINDS_IN_HALF_A_PAGE
    traces = [trace for kind, kw in busy.items() for trace in axis.bars(words.name(kind), kw, colour(kind))]
    note = "The day-ahead schedule, for the expected scenario."
    if len(latest):
        traces += axis.steps("All, as scheduled", planned_kw.sum(axis=1), INK, dash="dot", width=1.3)
        note = "What the devices did." if run.facts["settled"] else "Set-points as far as decided, then the schedule."
    now = axis.now(clock.now())
    power = Chart(
        "Power", axis.spec, charts.axis("kW"), traces, f"{note} Consumption is positive.", wide, marks, now | _LEGEND
    )
    return [power, *_stored(run, planned, latest, wide)]


def _stored(run: RunData, planned: pd.DataFrame, latest: pd.DataFrame, wide: bool) -> list[Chart]:
    settled, traces = run.facts["settled"], []
    real = run.pivot(latest if settled else planned, "kind", "stored_kwh")
    for kind, kwh in run.pivot(planned, "kind", "stored_kwh").items():
        if not (kwh.any() or real[kind].any()):
            continue
        name, own = words.name(kind), colour(kind)
        traces += run.axis.ends(name, real[kind], own, legendgroup=name)
        if settled:
            style = {"dash": "dot", "width": 1.3, "legendgroup": name, "showlegend": False}
            traces += run.axis.ends(f"{name}, as scheduled", kwh, own, **style)
    note = "At each step's end. " + ("Dotted: the day-ahead schedule." if settled else "As scheduled a day ahead.")
    y, marks = charts.axis("kWh", rangemode="tozero"), [SIMULATED] if run.facts["simulated"] else []
    return [Chart("Stored energy", run.axis.spec, y, traces, note, wide, marks, _LEGEND)] if traces else []
