"""A day in real time: the imbalance price, its forecast, and what the fleet did about it."""

import pandas as pd

from hems_tasks.report import charts
from hems_tasks.report.blocks import Block, Chart, Empty
from hems_tasks.report.palette import INK, colour, faint
from hems_tasks.report.run_data import RunData

_FORECASTS = """
SELECT time, min(q10) AS low, max(q90) AS high, avg(mean_eur_mwh) AS mean
FROM imbalance_forecasts WHERE lead_minutes = 0 GROUP BY time ORDER BY time
"""
_CLEARED = "SELECT time, arg_max(quantity_kwh, cleared_at) AS quantity_kwh FROM clearings GROUP BY time ORDER BY time"


def real_time(run: RunData) -> list[Block]:
    """Nothing, unless the run follows the imbalance price."""
    if not run.settings["market"].get("follow_imbalance_price"):
        return []
    forecast = run.scope.query(_FORECASTS).set_index("time")
    if forecast.empty:
        return [Empty("No step was steered on the imbalance price", "A step needs a re-solve and a recent price.")]
    return [_prices(run, forecast), _response(run)]


def _prices(run: RunData, forecast: pd.DataFrame) -> Chart:
    axis, own = run.axis, colour("imbalance")
    traces = axis.band("10 to 90%", forecast["low"], forecast["high"], own, 0.18)
    traces += axis.steps("Forecast", forecast["mean"], own)
    traces += axis.steps("Day-ahead price", run.cleared["price_eur_mwh"], colour("price"), dash="dot")
    long, short = run.settlement["long_eur_mwh"], run.settlement["short_eur_mwh"]
    if long.equals(short):
        traces += axis.steps("Imbalance price", short, INK, width=1.3)
    else:
        traces += axis.steps("Short price", short, INK, width=1.3)
        traces += axis.steps("Long price", long, colour("baseline"), width=1.3)
    note = "The forecast is the one made as each step began."
    if not run.facts["settled"]:
        note += " The real price appears once the day is settled."
    return Chart("Imbalance price", axis.spec, charts.axis("EUR/MWh"), traces, note, marks=run.money_marks)


def _response(run: RunData) -> Chart:
    axis, hours = run.axis, run.day.step_hours
    planned_kw = run.scope.query(_CLEARED).set_index("time")["quantity_kwh"] / hours
    traces = axis.bars("Planned", planned_kw, faint(colour("imbalance"), 0.6))
    traces += axis.steps("Metered", (run.metered_kwh - run.position_kwh) / hours, INK, width=1.3)
    note = "Above zero the fleet draws more than its position, which pays when the imbalance price is low."
    return Chart("Power beyond the position", axis.spec, charts.axis("kW"), traces, note, marks=run.meter_marks)
