"""A day at the market: forecasts, scenarios, bid curves, the position, and offers of flexibility."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from hems_tasks import clock
from hems_tasks.report import charts, words
from hems_tasks.report.blocks import Block, Chart, Empty, Spec
from hems_tasks.report.marks import WEATHER_UNDATED
from hems_tasks.report.palette import INK, colour, faint
from hems_tasks.report.run_data import RunData
from hems_tasks.stages._table import offers_are_due

UNITS = {"price": "EUR/MWh", "net_load": "kW", "load": "kW", "pv": "kW"}
_TITLES = {"price": "Day-ahead price", "net_load": "Net load: load less PV", "load": "Load", "pv": "PV"}
_FAN_NOTES = {
    "price": "The price at which the market would clear.",
    "net_load": "All homes together, without their controlled devices.",
    "load": "All homes together. For a home with only a grid meter, this is its import.",
    "pv": "All homes together, and zero in hours that have lately had none. With only a grid meter, PV is the export.",
}
_RECENT_PV = """
SELECT time, pv_kw FROM record_steps('history', 'fleet_history', NULL::STRUCT(time TIMESTAMPTZ, pv_kw DOUBLE))
WHERE pv_kw IS NOT NULL QUALIFY time > max(time) OVER () - INTERVAL 21 DAYS
"""
_HOURS_ON_THE_CLOCK = 24
_DIRECTIONS = {"up": "Draw more", "down": "Draw less"}
_MARGIN_EUR_MWH = 20
_FAR = 3
_HIDDEN = {"visible": "legendonly"}


def position(run: RunData, title: str = "Position, metered energy and grid limits") -> Chart:
    axis, hours, blue = run.axis, run.day.step_hours, colour("position")
    note = "Buying is positive. "
    if len(run.cleared):
        traces = axis.bars("Position", run.cleared["position_kwh"] / hours, faint(blue, 0.6))
        note += "The bars are the position that the bid cleared at."
        if run.metered_kwh.notna().any():
            note += " Any gap to the metered line is settled as imbalance."
    else:
        price = run.quantiles("price")
        low, likely, high = (run.bid_kwh(price[level]) / hours for level in (0.9, 0.5, 0.1))
        traces = axis.band("Bid at likely prices", low, high, blue, 0.25)
        traces += axis.steps("At the median price", likely, blue)
        traces += axis.steps("Net load forecast", run.quantiles("net_load")[0.5], colour("net_load"), dash="dot")
        note += "The bid has not cleared. The band is what it would buy at prices from the 10% to the 90% forecast."
    traces += axis.steps("Metered", run.metered_kwh / hours, INK)
    # A limit far from any power would flatten the rest, so it waits in the legend.
    near_kw = _FAR * _magnitude(traces, max)
    traces += [limit if _magnitude([limit], min) <= near_kw else limit | _HIDDEN for limit in _limits(run)]
    return Chart(
        title,
        axis.spec,
        charts.axis("kW, mean of the step"),
        traces,
        note,
        marks=run.meter_marks,
        layout=axis.now(clock.now()),
    )


def _magnitude(traces: list[Spec], pick: Callable[..., float]) -> float:
    return pick((abs(y) for trace in traces for y in trace["y"] if y is not None), default=0.0)


def _limits(run: RunData) -> list[Spec]:
    """A settlement also knows the requests that came after the bid."""
    limits = run.settlement if "max_kw" in run.settlement else run.steps("limits")
    if limits.empty:
        fixed = pd.Series(run.settings["grid"], dtype=object)[["max_import_kw", "max_export_kw"]].astype(float)
        limits = pd.DataFrame({"max_kw": fixed.iloc[0], "min_kw": -fixed.iloc[1]}, run.day.times)
    style = {"dash": "dash", "width": 1.3}
    upper, lower = (limits[name].where(np.isfinite(limits[name])) for name in ("max_kw", "min_kw"))
    return [
        *run.axis.steps("Upper limit", upper, colour("limit"), **style),
        *run.axis.steps("Lower limit", lower, colour("limit"), **style),
    ]


def outcome(run: RunData, series: str) -> pd.Series:
    """What happened, as far as it is known."""
    if series == "price":
        return run.cleared["price_eur_mwh"]
    load, pv = (run.settlement[name] / run.day.step_hours for name in ("load_kwh", "pv_kwh"))
    return {"load": load, "pv": pv, "net_load": load - pv}[series]


def fan(run: RunData, series: str) -> list[Chart]:
    found, axis, own = run.quantiles(series), run.axis, colour(series)
    if found.columns.empty:
        return []
    if series == "pv":
        found = found.mul(_is_ever_lit(run), axis=0)
    traces = axis.band("5 to 95%", found[0.05], found[0.95], own, 0.14)
    traces += axis.band("10 to 90%", found[0.1], found[0.9], own, 0.22)
    traces += axis.steps("Median", found[0.5], own) + axis.steps("What happened", outcome(run, series), INK)
    note = f"{_FAN_NOTES[series]} The darker band should hold 80% of outcomes, and the lighter one 90%."
    marks = [WEATHER_UNDATED] if run.facts["weather_undated"] else []
    return [Chart(_TITLES[series], axis.spec, charts.axis(UNITS[series]), traces, note, marks=marks)]


def _is_ever_lit(run: RunData) -> pd.Series:
    """For each step, whether the homes had any PV or export within an hour of that time of day, lately."""
    past = run.scope.query(_RECENT_PV)
    if past.empty:
        return pd.Series(True, run.day.times)
    lit = set(pd.DatetimeIndex(past["time"][past["pv_kw"] > 0]).tz_convert("UTC").hour)
    near = {(hour + shift) % _HOURS_ON_THE_CLOCK for hour in lit for shift in (-1, 0, 1)}
    return pd.Series(run.day.times.tz_convert("UTC").hour.isin(near), run.day.times)


def scenarios(run: RunData) -> list[Chart]:
    table = run.scope.query(
        "SELECT time, scenario, probability, price_eur_mwh AS price, load_kw - pv_kw AS net_load FROM scenarios"
    )
    if table.empty:
        return []
    probability, found = table.groupby("scenario")["probability"].first(), []
    for series in ("price", "net_load"):
        traces: list[Spec] = []
        for number, path in run.pivot(table, "scenario", series).items():
            weight = probability[number] / probability.max()
            style = {"width": 0.8 + 1.2 * weight, "showlegend": not traces, "legendgroup": "kept"}
            hover = f"Probability {probability[number]:.1%}<br>%{{x}}: %{{y:,.2f}} {UNITS[series]}<extra></extra>"
            shade = faint(colour(series), round(0.3 + 0.5 * weight, 2))
            traces += run.axis.steps("Scenarios", path, shade, hovertemplate=hover, **style)
        traces += run.axis.steps("What happened", outcome(run, series), INK)
        y = charts.axis(UNITS[series])
        found.append(Chart(_TITLES[series], run.axis.spec, y, traces, layout={"hovermode": "closest"}))
    return found


def bid_curves(*runs: tuple[RunData, str, str]) -> Chart:
    """Of one run, or of several with the same steps; each comes with its name and colour."""
    first = runs[0][0]
    choices = [
        (label, [trace for run, name, own in runs for trace in _curve(run, t, name, own)])
        for t, label in enumerate(first.axis.step_labels)
    ]
    # The curves run on to the market's limits, thousands of euros from where they bend.
    prices = np.concatenate([_prices_of_interest(run) for run, _, _ in runs])
    x = charts.axis("Price, EUR/MWh", range=[prices.min() - _MARGIN_EUR_MWH, prices.max() + _MARGIN_EUR_MWH])
    quantities = np.concatenate([quantity for run, _, _ in runs for _, quantity in run.curves])
    low, high = min(quantities.min(), 0), max(quantities.max(), 0)
    y = charts.axis("Quantity, kWh", range=[low - 0.08 * (high - low) - 0.01, high + 0.08 * (high - low) + 0.01])
    note = "What the fleet would buy at each price, in the step that the slider picks. Beyond these prices it is flat."
    steepest = int(np.argmax([np.ptp(quantity) for _, quantity in first.curves]))
    return Chart("Bid curve", x, y, note=note, layout={"hovermode": "closest"}, choices=choices, chosen=steepest)


def _prices_of_interest(run: RunData) -> np.ndarray:
    bends = [price[1:-1] for price, _ in run.curves]
    return np.concatenate([*bends, run.cleared["price_eur_mwh"], run.quantiles("price")[0.5]])


def _curve(run: RunData, t: int, name: str, own: str) -> list[Spec]:
    price, quantity = run.curves[t]
    hover: Spec = {"hovertemplate": "%{y:,.2f} kWh at %{x:,.2f} EUR/MWh<extra></extra>"}
    traces = [charts.line(name, price, quantity, own, mode="lines+markers", **hover)]
    if len(run.cleared):
        at, kwh = run.cleared["price_eur_mwh"].iloc[t], run.cleared["position_kwh"].iloc[t]
        text = f"Cleared {words.number(kwh, 'kWh')} at {words.number(at, 'EUR/MWh', 2)}"
        traces.append(charts.dots(text, [at], [kwh], INK if own == colour("position") else own, 12, "diamond", **hover))
    return traces


def _why_no_offers(run: RunData) -> str:
    if failure := run.failures.get("offers"):
        return f"Pricing them failed: {failure['cause']}. It may take as long as solver.time_limit_s allows."
    if "offers" in run.stages:
        return "Every step of the day had begun when they were priced."
    if offers_are_due(run.settings["offers"]["when"], run.facts["kind"]):
        return "They are still being priced, or their task was killed."
    return "The setting offers.when asks for no offers with this bid."


def offers(run: RunData) -> list[Block]:
    table = run.scope.query("SELECT time, direction, abs(power_kw) AS power_kw, payment_eur FROM offers ORDER BY ALL")
    if table.empty:
        advice = f"{_why_no_offers(run)} To make them for this day, run:"
        return [Empty("No offers were made", advice, f"hems offers CONFIG --day {run.date}")]
    most = run.pivot(table.groupby(["time", "direction"], as_index=False)["power_kw"].max(), "direction", "power_kw")
    reach = [
        trace
        for direction, power_kw in most.items()
        for trace in run.axis.bars(
            _DIRECTIONS[direction], power_kw * (1 if direction == "up" else -1), colour(direction)
        )
    ]
    curves: dict[pd.Timestamp, list[Spec]] = {time: [] for time in run.day.times}
    for (time, direction), part in table.groupby(["time", "direction"]):
        x, y = [0, *part["power_kw"]], [0, *part["payment_eur"]]
        hover = "%{x:,.1f} kW for EUR %{y:,.2f}<extra></extra>"
        curves[time].append(
            charts.line(_DIRECTIONS[direction], x, y, colour(direction), mode="lines+markers", hovertemplate=hover)
        )
    choices = list(zip(run.axis.step_labels, curves.values(), strict=True))
    return [
        Chart(
            "Power that can be moved",
            run.axis.spec,
            charts.axis("kW"),
            reach,
            "How far the fleet could leave its plan in any one step.",
        ),
        Chart(
            "Payment needed to move it",
            charts.axis("Power moved, kW", rangemode="tozero"),
            charts.axis("EUR", rangemode="tozero"),
            layout={"hovermode": "closest"},
            choices=choices,
            chosen=int(np.argmax(most.sum(axis=1))),
        ),
    ]
