"""Two versions of one day side by side, with the settings that differ."""

import datetime as dt
import json
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import pandas as pd

from hems_tasks.config import Config
from hems_tasks.report import charts, costs, market_charts, words
from hems_tasks.report._alone import alone_eur
from hems_tasks.report._details import Details
from hems_tasks.report.advice import no_run
from hems_tasks.report.blocks import Block, Chart, Empty, Field, Form, Link, Page, Section, Table
from hems_tasks.report.links import address, day_picker
from hems_tasks.report.marks import marks_of, money_marks
from hems_tasks.report.palette import colour
from hems_tasks.report.run_data import RunData, choose, versions

_SHORT_HASH = 8
_FINGERPRINTS = {"Data": "the stored data", "Table": "the device tables", "Software": "the software"}
_INDENT = "\N{EM SPACE}"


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
        Details("Details: data, software and solver", [_details(first, second)]),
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


def _settings(run: RunData) -> dict[str, str]:
    return {**dict(_flat(run.settings)), "Data cut off at": words.moment(run.facts["known_at"], run.day.timezone)}


def _fingerprints(run: RunData) -> dict[str, str]:
    """What can make two versions differ besides their settings: their data, devices and software."""
    begun = run.manifest("begin")
    hashes = {f"Data: {name}": digest for name, digest in begun["input_hashes"].items()}
    hashes |= {f"Table: {name.removesuffix('.parquet')}": digest for name, digest in begun["files"].items()}
    if start := run.manifest("solve").get("start"):
        hashes["State the devices were expected to start in"] = start["digest"] or "initial"
    short = {name: digest[:_SHORT_HASH] for name, digest in hashes.items()}
    return short | dict(_flat(begun["versions"], "Software: "))


def _unequal(first: Mapping[str, str], second: Mapping[str, str]) -> list[tuple[str, str, str]]:
    keys = [key for key in {**first, **second} if first.get(key) != second.get(key)]
    return [(key, first.get(key, "not set"), second.get(key, "not set")) for key in keys]


def _differences(a: RunData, b: RunData) -> Block:
    others = {key.partition(":")[0] for key, *_ in _unequal(_fingerprints(a), _fingerprints(b))}
    kinds = ", ".join(_FINGERPRINTS.get(kind, "the devices' state at the start") for kind in sorted(others))
    note = f"They differ in more than settings: {kinds}. See the details below." if others else ""
    if rows := _unequal(_settings(a), _settings(b)):
        return Table("Settings that differ", ("Setting", *_names(a, b)), rows, note=note)
    if others:
        return Empty("The settings are the same", note, wide=False)
    return Empty("Nothing differs", "Both versions have the same settings, data, devices and software.", wide=False)


def _details(a: RunData, b: RunData) -> Table:
    first, second = (words.eur(run.manifest("solve").get("solver", {}).get("cost_eur")) for run in (a, b))
    rows = [("The plan's objective", first, second), *_unequal(_fingerprints(a), _fingerprints(b))]
    note = "The objectives of different methods cannot be compared."
    if any(row[0].startswith("Data:") for row in rows):
        note += " A hash of the data covers all that the store held, so it also changes when later days are added."
    return Table("", ("", *_names(a, b)), rows, note=note, wide=True)


def _figures(run: RunData) -> dict[tuple[str, str], Any]:
    """By name and unit. What a run has not reached is left out."""
    found: dict[tuple[str, str], Any] = {}
    if run.facts["settled"]:
        found["Cost", "EUR"] = run.facts["cost_eur"]
        found |= {(_INDENT + costs.part_name(name), "EUR"): eur for name, eur in costs._rounded_parts_eur(run).items()}
        found["Cost if left alone", "EUR"] = alone_eur(run.facts)
        found["Stored energy gained", "EUR"] = run.facts["stored_eur"]
        found["Saving", "EUR"] = run.facts["saving_eur"]
        last = "SELECT sum(stored_kwh) AS kwh FROM dispatch WHERE time = ?"
        found["Left in store at midnight", "kWh"] = run.scope.rows(last, [run.day.times[-1].isoformat()])[0]["kwh"]
        found["Comfort shortfall", "kWh"] = run.facts["unserved_kwh"]
        found["Highest metered power", "kW"] = run.metered_kwh.max() / run.day.step_hours
        found["Largest miss of a grid limit", "kW"] = run.settlement["excess_kw"].max()
    if run.curves:
        found["Bought", "kWh"] = run.position_kwh.clip(lower=0).sum()
        found["Sold", "kWh"] = -run.position_kwh.clip(upper=0).sum()
    # Rounded first, so that each difference is that of the figures beside it.
    return {
        key: None if value is None else round(float(value), 2 if key[1] == "EUR" else 1) for key, value in found.items()
    }


def _results(a: RunData, b: RunData) -> Table:
    def text(value: Any, unit: str, signed: bool = False) -> str:
        return words.eur(value, signed) if unit == "EUR" else words.number(value, unit, 1, signed)

    table = pd.DataFrame([_figures(a), _figures(b)], dtype=float)
    parts = [key for key in table if key[0].startswith(_INDENT)]
    if a.facts["settled"] and b.facts["settled"]:  # a part that only one has is zero in the other
        table[parts] = table[parts].fillna(0)
    table = table[sorted(table, key=lambda key: key[0] != "Cost" and key not in parts)]
    rows = [(name, text(x, unit), text(y, unit), text(y - x, unit, True)) for (name, unit), (x, y) in table.items()]
    note = "The cost includes energy that is still in store at midnight. The saving counts what that energy is worth."
    if a.facts["settled"] and b.facts["settled"]:
        note += " Any rounding difference is put in the cost if left alone."
    if not (len(a.cleared) and len(b.cleared)):
        note = f"A bid that has not cleared is valued at the median price forecast. {note}"
    totals = [n for n, row in enumerate(rows) if row[0] in ("Cost", "Saving")]
    return Table(
        "Results", ("", *_names(a, b), "B minus A"), rows, (1, 2, 3), totals, note, marks=money_marks(a.facts, b.facts)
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
