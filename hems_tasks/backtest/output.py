"""A backtest as a table on the terminal, as parquet, and as one HTML file."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import pandas as pd

from hems_tasks.backtest._verdict import leads, verdict
from hems_tasks.backtest.figures import BLOCK_DAYS, Figures
from hems_tasks.backtest.policies import NAIVE, Policy
from hems_tasks.market._gains import EXPLAINED, GAINS
from hems_tasks.report import charts, marks, words
from hems_tasks.report._details import Details
from hems_tasks.report._rounding import adding_up, rounded_eur
from hems_tasks.report.blocks import Chart, Mark, Notice, Page, Section, Table
from hems_tasks.report.palette import SERIES, colour
from hems_tasks.report.render import write_report
from hems_tasks.store.files import replacing
from hems_tasks.store.runs import Run

_SCORES = {
    "mae": "Mean absolute error",
    "naive_mae": "Naive error",
    "pinball": "Pinball",
    "crps": "CRPS",
    "coverage_pct": "10-90% coverage, %",
    "energy_score": "Energy score",
    "naive_energy_score": "Energy score of last week",
}
_SERIES = {
    "price": "price, EUR/MWh",
    "net_load": "net load, kW",
    **{f"imbalance_{side}": f"{side} price, EUR/MWh" for side in ("long", "short")},
    **{f"imbalance_{side}_60min": f"{side} price an hour ahead, EUR/MWh" for side in ("long", "short")},
}


def caveats(runs: Mapping[str, Sequence[Run]]) -> list[Mark]:
    every = [run for days in runs.values() for run in days]
    applies = {
        marks.SYNTHETIC: ("begin", "synthetic"),
        marks.SIMULATED: ("settle", "simulated"),
        marks.PROVISIONAL: ("settle", "provisional"),
        marks.WEATHER_UNDATED: ("forecast_pv", "weather_undated"),
    }
    return [mark for mark, (stage, fact) in applies.items() if any(run.manifest(stage)[fact] for run in every)]


def text(found: Figures) -> str:
    """The verdict, and then the main tables. The report has the forecasts' scores and the other tables."""
    tables = (_policies(found), _gains(found), *_leads(found))
    frames = (pd.DataFrame(list(table.rows), columns=list(table.header)) for table in tables)
    shown = (f"{table.title}\n{frame.to_string(index=False)}" for table, frame in zip(tables, frames, strict=True))
    return "\n\n".join(["\n".join(verdict(found)), *shown])


def write(found: Figures, community: str, policies: Sequence[Policy], labels: Sequence[Mark], out: Path) -> Path:
    """Returns the report's path."""
    for name, table in found.tables().items():
        with replacing(out / f"{name}.parquet") as draft:
            table.to_parquet(draft, index=False)
    write_report(_page(found, community, policies, labels), out / "report.html")
    return out / "report.html"


def _page(
    found: Figures, community: str, policies: Sequence[Policy], labels: Sequence[Mark], changes: Sequence[str] = ()
) -> Page:
    days = found.daily["day"]
    span = f"{words._long_dates(days.min(), days.max())}, {words.count(days.nunique(), 'day')}"
    headline, *reasons = verdict(found)
    worst = _table(
        "Each policy's worst days", found.worst_days, {"cost_eur": "Cost, EUR", "saving_over_alone_eur": "Saving, EUR"}
    )
    settings = [
        (p.name, ", ".join([*p.overrides, *["true price, load and PV"] * p.foresees]) or "none") for p in policies
    ]
    if changes:
        settings.insert(0, ("All policies", ", ".join(changes)))
    sections = [
        Section("", [Notice(headline, " ".join(reasons), "info")]),
        Section("Cost and saving", [_policies(found), _gains(found), _cumulative_chart(found), _split_chart(found)]),
        Section("How sure the result is", _leads(found)),
        Details(
            "Details: worst days, forecast scores and settings",
            [
                worst,
                *_differences(found),
                _scores(found),
                Table("Changes to the config", ("Policy", "Settings"), settings, wide=True),
            ],
        ),
    ]
    return Page(f"Backtest of {community}", span, sections, marks=labels)


def _table(title: str, frame: pd.DataFrame, numbers: Mapping[str, str], wide: bool = False) -> Table:
    """The frame's columns of names, then the chosen numbers."""
    names = [name for name in ("policy", "against", "series", "day") if name in frame]
    cells = [frame[name].astype(str) for name in names]
    for name in numbers:
        digits = 0 if name.endswith("_days") else 1 if name.endswith("_pct") else 2
        cells.append([words.number(value, "", digits) for value in frame[name]])
    header = [*map(str.capitalize, names), *numbers.values()]
    return Table(title, header, list(zip(*cells, strict=True)), numeric=range(len(names), len(header)), wide=wide)


def _parts(found: Figures) -> dict[str, str]:
    """The costs that the total is split into. Rare ones show only where they occur."""
    always = ("day_ahead", "imbalance", "wear", "fee")
    parts = {name: name.removesuffix("_cost_eur") for name in found.summary if name.endswith("_cost_eur")}
    return {name: part for name, part in parts.items() if part in always or found.summary[name].any()}


def _policies(found: Figures) -> Table:
    numbers = {
        "cost_eur": "Total",
        **{name: words.name(part) for name, part in _parts(found).items()},
        "saving_over_alone_eur": "Saving",
        "captured_pct": "Captured, %",
        "worst_day_eur": "Dearest day",
        "unserved_kwh": "Shortfall, kWh",
        "grid_excess_kwh": "Over limits, kWh",
        "fallback_days": "Fallback days",
    }
    summary = _rounded(found.summary, list(_parts(found)), found.summary["cost_eur"])
    note = (
        "The saving is against the homes left alone, and counts stored energy. Captured is how far the total has come "
        "from that of naive (0%) to that of perfect (100%)."
    )
    return replace(_table("Cost by policy, EUR", summary, numbers, wide=True), note=note)


def _rounded(summary: pd.DataFrame, parts: Sequence[str], totals_eur: pd.Series) -> pd.DataFrame:
    """The summary, with these columns rounded so that they add up to each row's total."""
    rows = [adding_up({name: summary[name][row] for name in parts}, eur) for row, eur in totals_eur.items()]
    return summary.assign(**pd.DataFrame(rows, summary.index))


def _gains(found: Figures) -> Table:
    numbers = {**GAINS, "stored_eur": "Stored energy", "saving_over_alone_eur": "Saving"}
    gains_eur = found.summary["saving_over_alone_eur"].map(rounded_eur) - found.summary["stored_eur"]
    summary = _rounded(found.summary, list(GAINS), gains_eur)
    return replace(_table("Saving by source, EUR", summary, numbers, wide=True), note=EXPLAINED)


def _leads(found: Figures) -> list[Table]:
    return _with_intervals("The best policy's lead in saving, EUR", leads(found))


def _differences(found: Figures) -> list[Table]:
    cost_eur, pairs = found.summary.set_index("policy")["cost_eur"].map(rounded_eur), found.differences
    lead_eur = pairs["against"].map(cost_eur) - pairs["policy"].map(cost_eur)
    return _with_intervals("Each policy's lead in total cost, EUR", pairs.assign(saving_eur=lead_eur))


def _with_intervals(title: str, pairs: pd.DataFrame) -> list[Table]:
    """No table if the days are too few for intervals."""
    if pairs["low_eur"].isna().all():
        return []
    table = _table(title, pairs, {"saving_eur": "Lead", "low_eur": "95% interval from", "high_eur": "to"})
    note = f"A lead could be chance if its interval includes zero. Intervals resample blocks of {BLOCK_DAYS} days."
    return [replace(table, note=note)]


def _scores(found: Figures) -> Table:
    """Policies with the same forecasts share a row."""
    scores = found.scores.groupby(["series", *_SCORES], sort=False, dropna=False)["policy"].agg(", ".join).reset_index()
    scores["series"] = scores["series"].map(_SERIES)
    return _table("Forecasts", scores, _SCORES, wide=True)


def _cumulative_chart(found: Figures) -> Chart:
    lines = [
        charts.line(policy, days["day"].astype(str), days["saving_over_alone_eur"].cumsum(), SERIES[i % len(SERIES)])
        for i, (policy, days) in enumerate(
            found.daily[found.daily["policy"] != NAIVE.name].groupby("policy", sort=False)
        )
    ]
    x = charts.axis("Day", type="date")
    if found.daily["day"].nunique() <= BLOCK_DAYS:  # Plotly would put ticks between so few days, and draw no single one
        x = charts.axis("Day", type="category")
        lines = [line | {"mode": "lines+markers"} for line in lines]
    return Chart("Saving against the homes left alone", x, charts.axis("EUR, cumulative"), lines)


def _split_chart(found: Figures) -> Chart:
    summary = found.summary
    bars = [
        charts.bars(words.name(part), summary["policy"], summary[name], colour(part))
        for name, part in _parts(found).items()
    ]
    return Chart("What the cost is made of", charts.axis("Policy", type="category"), charts.axis("EUR"), bars)
