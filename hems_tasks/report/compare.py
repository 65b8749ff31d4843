"""Two versions of one day side by side, with the settings that differ."""

import datetime as dt
import json
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import pandas as pd

from hems_tasks.config import Config
from hems_tasks.report import charts, costs, market_charts, words
from hems_tasks.report.advice import no_run
from hems_tasks.report.blocks import Block, Chart, Empty, Field, Form, Link, Page, Section, Table
from hems_tasks.report.links import address, day_picker
from hems_tasks.report.marks import marks_of, money_marks
from hems_tasks.report.palette import colour
from hems_tasks.report.run_data import RunData, choose, versions

_SHORT_HASH = 8


def compare_page(config: Config, date: dt.date, a: int | None = None, b: int | None = None) -> Page:
    """Unless they are named: the record, and the latest other version."""
    runs, tools = versions(config, date), day_picker("compare", config.name, date)
    title, subtitle = "Compare versions", f"{config.name} · {words.long_date(date)}"
    first = choose(runs, a)
    second = choose(runs, b) if b else next((run for run in reversed(runs) if run is not first), None)
    if first is None or second is None:
        advice = "Trigger the DAG hems_day_ahead for this day with What-if ticked and other settings, or run:"
        verb = "run" if first and first.facts["settled"] else "plan"
        command = f"hems {verb} CONFIG --day {date} --what-if --set planning.method=robust"
        empty = Empty("This day has only one version", advice, command) if first else no_run(config, date, "compare")
        return Page(title, subtitle, [Section("", [empty])], tools=tools)
    fields = [
        Field(
            side.lower(),
            f"Version {side}",
            str(chosen.version),
            options=[(str(run.version), f"{side}: {run.title}") for run in runs],
        )
        for side, chosen in (("A", first), ("B", second))
    ]
    form = Form("compare", fields, {"community": config.name, "day": date})
    sections = [
        Section("", [form, _differences(first, second), _results(first, second)]),
        Section("Through the day", _charts(first, second)),
    ]
    tools += [
        Link(f"Open {side}", address("day", config.name, day=date, version=run.version))
        for side, run in (("A", first), ("B", second))
    ]
    return Page(title, subtitle, sections, marks_of(first.facts, second.facts), tools)


def _names(a: RunData, b: RunData) -> tuple[str, str]:
    return f"A: version {a.version}", f"B: version {b.version}"


def _flat(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in settings.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{key}.")
        elif value is not None:
            yield prefix + key, value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _basis(run: RunData) -> dict[str, str]:
    """All that could make two versions differ: their settings, and also their data, devices and software."""
    begun = run.manifest("begin")
    hashes = {f"Data: {name}": digest for name, digest in begun["input_hashes"].items()}
    hashes |= {f"Table: {name.removesuffix('.parquet')}": digest for name, digest in begun["files"].items()}
    if start := run.manifest("solve").get("start"):
        hashes["State the devices were expected to start in"] = start["digest"] or "initial"
    return {
        **dict(_flat(run.settings)),
        "Data cut off at": words.moment(run.facts["known_at"], run.day.timezone),
        **{name: digest[:_SHORT_HASH] for name, digest in hashes.items()},
        **dict(_flat(begun["versions"], "Software: ")),
    }


def _differences(a: RunData, b: RunData) -> Block:
    first, second = _basis(a), _basis(b)
    rows = [
        (key, first.get(key, "not set"), second.get(key, "not set"))
        for key in sorted(first | second, key=lambda key: key[0].isupper())
        if first.get(key) != second.get(key)
    ]
    if not rows:
        return Empty("Nothing differs", "Both versions have the same settings, data, devices and software.", wide=False)
    note = "Data is told apart by a hash of all that the store held, so it also differs when later days were added."
    return Table(
        "What differs", ("Setting", *_names(a, b)), rows, note=note * any(row[0].startswith("Data:") for row in rows)
    )


def _figures(run: RunData) -> dict[tuple[str, str], Any]:
    """By name and unit. What a run has not reached is left out."""
    found: dict[tuple[str, str], Any] = {}
    if run.facts["settled"]:
        found["Cost", "EUR"] = run.facts["cost_eur"]
        found |= {
            (f"\N{EM SPACE}{costs.part_name(name)}", "EUR"): eur for name, eur in costs.parts_eur(run).sum().items()
        }
        found["Saving", "EUR"] = run.facts["saving_eur"]
        last = "SELECT sum(stored_kwh) AS kwh FROM dispatch WHERE time = ?"
        found["Left in store at midnight", "kWh"] = run.scope.rows(last, [run.day.times[-1].isoformat()])[0]["kwh"]
        found["Unserved comfort", "kWh"] = run.facts["unserved_kwh"]
        found["Highest metered power", "kW"] = run.metered_kwh.max() / run.day.step_hours
        found["Largest miss of a grid limit", "kW"] = run.settlement["excess_kw"].max()
    if run.curves:
        found["Bought", "kWh"] = run.position_kwh.clip(lower=0).sum()
        found["Sold", "kWh"] = -run.position_kwh.clip(upper=0).sum()
        found["The plan's objective", "EUR"] = run.manifest("solve")["solver"]["cost_eur"]
    return found


def _results(a: RunData, b: RunData) -> Table:
    def text(value: Any, unit: str, signed: bool = False) -> str:
        return words.eur(value, signed) if unit == "EUR" else words.number(value, unit, 1, signed)

    table = pd.DataFrame([_figures(a), _figures(b)], dtype=float)
    rows = [(name, text(x, unit), text(y, unit), text(y - x, unit, True)) for (name, unit), (x, y) in table.items()]
    note = "Energy left in store is paid for in this day's cost. Objectives of different methods do not compare."
    if not (len(a.cleared) and len(b.cleared)):
        note = f"A bid that has not cleared is taken at its median price forecast. {note}"
    totals = [n for n, row in enumerate(rows) if row[0] in ("Cost", "Saving")]
    return Table(
        "Results", ("", *_names(a, b), "B less A"), rows, (1, 2, 3), totals, note, marks=money_marks(a.facts, b.facts)
    )


def _charts(a: RunData, b: RunData) -> list[Chart]:
    if a.day.timezone != b.day.timezone:
        return []
    both = zip((a, b), _names(a, b), (colour("version_a"), colour("version_b")), strict=True)
    sides = [side for side in both if side[0].curves]

    def chart(title: str, unit: str, values: Callable[[RunData], pd.Series], state: bool = False) -> list[Chart]:
        traces = [
            trace
            for run, name, own in sides
            for trace in (run.axis.ends if state else run.axis.steps)(name, values(run), own)
        ]
        finest = min((a, b), key=lambda run: run.day.step_minutes)
        return [Chart(title, finest.axis.spec, charts.axis(unit), traces)] if traces else []

    settled = a.facts["settled"] and b.facts["settled"]
    view, how = ("dispatch_by_kind", "") if settled else ("schedule_by_kind", ", as scheduled")
    sql = f"SELECT time, sum(power_kw) AS power_kw, sum(stored_kwh) AS stored_kwh FROM {view} GROUP BY time"
    devices = {run: run.scope.query(sql).set_index("time") for run, _, _ in sides}
    return [
        *chart("Position", "kW, mean of the step", lambda run: run.position_kwh / run.day.step_hours),
        *([market_charts.bid_curves(*sides)] if sides and a.day == b.day else []),
        *chart(f"Power of all devices{how}", "kW", lambda run: devices[run]["power_kw"]),
        *chart(f"Stored energy{how}", "kWh", lambda run: devices[run]["stored_kwh"], True),
        *chart("Metered", "kW, mean of the step", lambda run: run.metered_kwh / run.day.step_hours),
        *chart("Cost so far", "EUR", lambda run: costs.parts_eur(run).sum(axis=1).cumsum(), True),
    ]
