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
# A heat pump's stored energy is the heat above the bottom of its band.
_INDOORS = """
SELECT time, avg(celsius) AS mean, min(celsius) AS coldest, max(celsius) AS warmest, min(low) AS low, max(high) AS high
FROM (
    SELECT
        time, desired_c - band_c AS low, desired_c + band_c AS high,
        low + stored_kwh / capacitance_kwh_per_c AS celsius
    FROM {view} JOIN devices USING (device_id)
    WHERE kind = 'heat_pumps' AND ($1::VARCHAR[] IS NULL OR list_contains($1::VARCHAR[], device_id))
)
GROUP BY time
"""


def fleet_charts(run: RunData) -> list[Chart]:
    planned = run.scope.query("FROM schedule_by_kind")
    return _charts(run, planned, run.scope.query(f"FROM {_latest(run)}_by_kind")) + _indoors(run, planned)


def home_charts(run: RunData, device_ids: list[str]) -> list[Chart]:
    def by_kind(view: str) -> pd.DataFrame:
        sums = "sum(COLUMNS('^(power_kw|stored_kwh)$'))"
        return run.scope.query(
            f"SELECT time, kind, {sums} FROM of_devices('{view}', ?::VARCHAR[]) GROUP BY ALL", [device_ids]
        )

    planned = by_kind("schedule")
    return _charts(run, planned, by_kind(_latest(run))) + _bands(run, device_ids) + _indoors(run, planned, device_ids)


def _bands(run: RunData, device_ids: list[str]) -> list[Chart]:
    """A chart for each device that followed its home's meter."""
    view, settled, found = _latest(run), run.facts["settled"], []
    table = run.scope.query(f"FROM of_devices('{view}', ?::VARCHAR[]) ORDER BY device_id, time", [device_ids])
    for (device_id, kind), rows in table.set_index("time").groupby(["device_id", "kind"]):
        if not (rows["min_kw"] < rows["max_kw"]).any():
            continue
        traces = run.axis.band("Band", rows["min_kw"], rows["max_kw"], colour(kind), 0.18)
        traces += run.axis.steps("Expected", rows["setpoint_kw" if settled else "power_kw"], INK, dash="dot", width=1.3)
        if settled:
            traces += run.axis.steps("Power", rows["power_kw"], colour(kind))
        note = "The device may move within the shaded band to keep the home's meter at zero. Charging is positive."
        marks = [SIMULATED] if run.facts["simulated"] else []
        found.append(Chart(f"Band of {device_id}", run.axis.spec, charts.axis("kW"), traces, note, marks=marks))
    return found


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
    note = "The bars are the day-ahead schedule."
    if len(latest):
        traces += axis.steps("All, as scheduled", planned_kw.sum(axis=1), INK, dash="dot", width=1.3)
        bars = "what the devices did" if run.facts["settled"] else "the set-points so far, and then the schedule"
        note = f"The bars are {bars}. The dotted line is the day-ahead schedule."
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
    note = _stored_note(settled)
    y, marks = charts.axis("kWh", rangemode="tozero"), [SIMULATED] if run.facts["simulated"] else []
    return [Chart("Stored energy", run.axis.spec, y, traces, note, wide, marks, _LEGEND)] if traces else []


def _indoors(run: RunData, planned: pd.DataFrame, device_ids: list[str] | None = None) -> list[Chart]:
    if not (planned["kind"] == "heat_pumps").any():
        return []

    def celsius(view: str) -> pd.DataFrame:
        return run.scope.query(_INDOORS.format(view=view), [device_ids]).set_index("time")

    axis, own, settled, scheduled = run.axis, colour("heat_pumps"), run.facts["settled"], celsius("schedule")
    shown = celsius("dispatch") if settled else scheduled
    traces = axis.band("Comfort band", shown["low"], shown["high"], own, 0.14) + axis.ends(
        "Indoors", shown["mean"], own
    )
    note = _stored_note(settled)
    if settled:
        traces += axis.ends("As scheduled", scheduled["mean"], own, dash="dot", width=1.3)
    if (shown["warmest"] > shown["coldest"]).any():
        note += " Indoors is the homes' mean, and the band spans all of theirs."
        for end in ("coldest", "warmest"):
            traces += axis.ends(words.name(end), shown[end], INK, width=0.8)
    marks = [SIMULATED] if run.facts["simulated"] else []
    return [Chart("Indoor temperature", axis.spec, charts.axis("°C"), traces, note, marks=marks)]


def _stored_note(settled: bool) -> str:
    return (
        "Solid lines are what happened, and dotted lines are the day-ahead schedule."
        if settled
        else "The lines are the day-ahead schedule."
    )
