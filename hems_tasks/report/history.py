"""Many days: the saving, and the forecasts' skill and calibration."""

import datetime as dt
from collections.abc import Sequence

import pandas as pd

from hems_tasks.config import Config
from hems_tasks.report import charts, words
from hems_tasks.report._alone import saving_sum
from hems_tasks.report._calendar import calendar
from hems_tasks.report._calendar import day_states as day_states
from hems_tasks.report._gain_table import gain_table
from hems_tasks.report.advice import usual_day
from hems_tasks.report.blocks import (
    Block,
    Chart,
    Empty,
    Link,
    Page,
    Section,
    Spec,
    Table,
    Tile,
    Tiles,
    saving_tone,
)
from hems_tasks.report.database import Row, Scope
from hems_tasks.report.links import address
from hems_tasks.report.market_charts import UNITS
from hems_tasks.report.marks import WEATHER_UNDATED, marks_of, money_marks
from hems_tasks.report.palette import colour, faint
from hems_tasks.report.run_data import scope_of
from hems_tasks.store.runs import Archive

PERIODS = {"30 days": 30, "90 days": 90, "A year": 365, "All": 0}
USUAL_PERIOD = 90

_MOST_DAYS_WITH_TICKS = 10
_IMBALANCE = {"imbalance_short": "The coming step", "imbalance_short_60min": "An hour ahead"}
_DAY_MS = 86_400_000


def history_page(config: Config, period: int = USUAL_PERIOD) -> Page:
    """The `period` days up to the latest with a run; 0 stands for all."""
    known, last = Archive(config.store, config.name).days(), usual_day(config, ahead=1)
    if not known:
        advice = "Backfill the DAG hems_day_ahead over some past days, or run:"
        return Page(
            "History", config.name, [Section("", [Empty("No days yet", advice, "hems run CONFIG --day D --to D2")])]
        )
    first = max(known[0], last - dt.timedelta(days=period - 1)) if period else known[0]
    scope = scope_of(config).on(*(day for day in known if first <= day <= last))
    days = {row["day"]: row for row in scope.rows("SELECT * EXCLUDE (config) FROM days ORDER BY day")}
    settled = [row for row in days.values() if row["status"] == "settled"]
    unsettled = Empty(
        "No day of this period is settled", "hems_settle settles each day on the morning after. Backfills settle too."
    )
    sections = [
        Section("", [_tiles(settled), _cumulative(settled), daily_saving(settled)] if settled else [unsettled]),
        Section("Where the saving came from", [*gain_table(scope, settled)]),
        Section("Calendar", [calendar(config, days, first, last)]),
        Section("How good the forecasts were", _skill(scope, settled) if settled else []),
    ]
    tools = [Link(name, address("history", config.name, period=n), n == period) for name, n in PERIODS.items()]
    subtitle = f"{config.name} · {first.day} {first:%b %Y} to {last.day} {last:%b %Y}"
    return Page("History", subtitle, sections, marks_of({"synthetic": config.synthetic}, *settled), tools)


def _tiles(settled: Sequence[Row]) -> Tiles:
    total = pd.DataFrame(settled)[["saving_eur", "cost_eur"]].sum()
    fresh = [row["unserved_kwh"] for row in settled if not row["stale"]]
    missing = "missing heat or charge" if len(fresh) == len(settled) else "missing heat or charge, without stale days"
    saving, ahead = total["saving_eur"], sum(row["saving_eur"] > 0 for row in settled)
    worst = min(settled, key=lambda row: row["saving_eur"])
    href = address("day", worst["community"], day=worst["day"])
    return Tiles(
        [
            Tile("Saving", words.eur(saving), saving_sum(*settled), saving_tone(saving)),
            Tile("Cost", words.eur(total["cost_eur"]), "energy, imbalance, fees, tax and wear"),
            Tile("Days with a saving", f"{ahead:,}", f"of {words.count(len(settled), 'settled day')}"),
            Tile("Worst day's saving", words.eur(worst["saving_eur"]), words.long_date(worst["day"]), href=href),
            Tile("Comfort shortfall", words.number(sum(fresh), "kWh"), missing),
        ]
    )


def _day_axis(settled: Sequence[Row]) -> Spec:
    """At least a week wide. Plotly would put ticks between the days of a short period."""
    last = settled[-1]["day"]
    before = min(settled[0]["day"] - dt.timedelta(days=1), last - dt.timedelta(days=7))
    ticks = {"dtick": _DAY_MS, "tickformat": "%-d %b"} if (last - before).days <= _MOST_DAYS_WITH_TICKS else {}
    span = [f"{before} 12:00", f"{last} 12:00"]
    return charts.axis("Delivery day", type="date", range=span, hoverformat="%a %-d %b %Y", **ticks)


def _cumulative(settled: Sequence[Row]) -> Chart:
    table, green = pd.DataFrame(settled), colour("saving")
    style: Spec = {
        "fill": "tozeroy",
        "fillcolor": faint(green, 0.12),
        "mode": "lines+markers" if len(table) < 32 else "lines",
    }
    trace = charts.line("Saving so far", table["day"], table["saving_eur"].cumsum(), green, **style)
    return Chart(
        "Cumulative saving",
        _day_axis(settled),
        charts.axis("EUR"),
        [trace],
        f"Against the same homes left alone, with stored energy counted. {words.BASELINE}",
        marks=money_marks(*settled),
    )


def daily_saving(settled: Sequence[Row], wide: bool = False) -> Chart:
    table = pd.DataFrame(settled)
    trace = charts.bars("Saving", table["day"], table["saving_eur"], faint(colour("saving"), 0.75), width=0.8 * _DAY_MS)
    return Chart(
        "Saving by day", _day_axis(settled), charts.axis("EUR"), [trace], wide=wide, marks=money_marks(*settled)
    )


def _skill(scope: Scope, settled: Sequence[Row]) -> list[Block]:
    scores = scope.query("SELECT * REPLACE (day::VARCHAR AS day) FROM scores ORDER BY day")
    marks = [WEATHER_UNDATED] if any(row["weather_undated"] for row in settled) else []
    blocks: list[Block] = []
    rows = []
    for series in ("price", "net_load"):
        own, unit, name = scores[scores["series"] == series], UNITS[series], words.name(series)
        mode = "lines+markers" if len(own) < 32 else "lines"
        traces = [
            charts.line("Repeating last week", own["day"], own["naive_mae"], colour("baseline"), width=1.3, mode=mode),
            charts.line("Forecast", own["day"], own["mae"], colour(series), mode=mode),
        ]
        y = charts.axis(unit, rangemode="tozero")
        blocks.append(Chart(f"{name}: mean absolute error", _day_axis(settled), y, traces, marks=marks))
        rows.append(_means(own, unit))
    measures = [
        "Mean absolute error",
        "Error of repeating last week",
        "Share of that error avoided",
        "Error of the whole distribution (CRPS)",
        "Outcomes in the 10 to 90% band",
    ]
    note = "Means over the days. A calibrated forecast has 80% of the outcomes in that band."
    table = Table(
        "Scores", ("", "Price", "Net load"), list(zip(measures, *rows, strict=True)), (1, 2), note=note, marks=marks
    )
    blocks += [_calibration(scope), table]
    imbalance = [scores[scores["series"] == series] for series in _IMBALANCE]
    if not imbalance[0].empty:
        measures[1] = "Error of repeating the last known price"
        cells = list(zip(measures, *(_means(own, "EUR/MWh") for own in imbalance), strict=True))
        blocks.append(
            Table("Scores of the short imbalance price", ("", *_IMBALANCE.values()), cells, (1, 2), note=note)
        )
    return blocks


def _means(scores: pd.DataFrame, unit: str) -> list[str]:
    mean = scores.dropna(subset=["mae", "naive_mae"]).mean(numeric_only=True)
    skill = 100 * (1 - mean["mae"] / mean["naive_mae"]) if mean["naive_mae"] else None
    errors = [words.number(mean[name], unit, 2) for name in ("mae", "naive_mae", "crps")]
    return [*errors[:2], words.number(skill, "%", 0), errors[2], words.number(mean["coverage_pct"], "%", 0)]


def _calibration(scope: Scope) -> Chart:
    traces = [charts.line("Calibrated", [0, 100], [0, 100], colour("baseline"), "dash", 1.3, hoverinfo="skip")]
    for series, own in scope.query("FROM calibration ORDER BY series DESC, quantile").groupby("series", sort=False):
        traces.append(
            charts.line(
                words.name(series), 100 * own["quantile"], own["below_pct"], colour(series), mode="lines+markers"
            )
        )
    x, y = charts.axis("Forecast quantile, %", range=[0, 100]), charts.axis("Outcomes below it, %", range=[0, 102])
    note = (
        "A good forecast follows the dashed line. If a curve is flatter, the forecast's bands are too narrow. "
        "If it lies above the line, the forecast is too high."
    )
    return Chart("Calibration", x, y, traces, note)
