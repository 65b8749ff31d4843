"""One home on one day: its schedule, its comfort and its bill."""

import datetime as dt

import pandas as pd

from hems_tasks.config import Config
from hems_tasks.report import charts, device_charts, words
from hems_tasks.report._home_savings import WITHHELD, explanation, is_adjusted
from hems_tasks.report.advice import no_run
from hems_tasks.report.blocks import Block, Chart, Empty, Link, Mark, Page, Section, Table, Tile, Tiles, saving_tone
from hems_tasks.report.checks import NOTABLE
from hems_tasks.report.links import address, day_picker
from hems_tasks.report.marks import SIMULATED, money_marks
from hems_tasks.report.palette import INK, colour
from hems_tasks.report.run_data import RunData, choose, scope_of, versions

_COMFORT = """
SELECT
    device_id, kind, sum(power_kw) AS power_kw, sum(unserved_kwh) AS unserved_kwh,
    min(time) FILTER (unserved_kwh > 1e-6) AS first_unserved, bool_and(measured) AS measured
FROM of_devices('dispatch', ?::VARCHAR[]) GROUP BY ALL ORDER BY kind, device_id
"""
_BELOW_THE_TOTAL = {
    "total_eur": "Total",
    "alone_eur": "Total if left alone",
    "extra_wear_eur": "Extra wear",
    "stored_eur": "Stored energy gained",
    "saving_eur": "Saving",
}
_NOT_SETTLED = "hems_settle works it out on the morning after the day."


def home_page(config: Config, date: dt.date, home_id: str, version: int | None = None) -> Page:
    subtitle = f"{config.name} · {words.long_date(date)}"
    everyone = Link("All homes", address("homes", config.name, day=date, version=version))
    tools = [*day_picker("home", config.name, date, home=home_id), everyone]
    if (run := choose(versions(config, date), version)) is None:
        return Page(home_id, subtitle, [Section("", [no_run(config, date, "homes")])], tools=tools)
    view = "home_meters" if run.facts["settled"] else "home_profiles"
    meters = run.scope.query(f"FROM {view} WHERE home_id = ? ORDER BY time", [home_id]).set_index("time")
    if meters.empty:
        empty = Empty("No such home on this day", "It may have joined later, or left earlier.", link=everyone)
        return Page(home_id, subtitle, [Section("", [empty])], tools=tools)
    device_ids = run.devices_of(home_id)
    no_devices = Empty("No schedule", "This home has no controlled device, or the day has no plan yet.")
    sections = [
        Section("", [*_tiles(run, home_id, meters), _meter_chart(run, meters)]),
        Section("Schedule", device_charts.home_charts(run, device_ids) or [no_devices]),
        Section("Comfort and bill", [_comfort(run, device_ids), _bill(config, run, home_id)]),
    ]
    return Page(home_id, subtitle, sections, run.marks, tools)


def _tiles(run: RunData, home_id: str, meters: pd.DataFrame) -> list[Tiles]:
    if not run.facts["settled"]:
        return []
    hours, meter_kw = run.day.step_hours, meters["meter_kw"]
    tiles = [
        *_money_tiles(run, home_id),
        Tile("Load", words.number(meters["load_kw"].sum() * hours, "kWh"), "without controlled devices"),
        Tile("PV", words.number(meters["pv_kw"].sum() * hours, "kWh"), "before any curtailment"),
        Tile(
            "Imported",
            words.number(meter_kw.clip(lower=0).sum() * hours, "kWh"),
            f"peak {words.number(max(meter_kw.max(), 0), 'kW')}",
        ),
        Tile(
            "Exported",
            words.number(-meter_kw.clip(upper=0).sum() * hours, "kWh"),
            f"peak {words.number(max(-meter_kw.min(), 0), 'kW')}",
        ),
    ]
    return [Tiles(tiles)]


def _money_tiles(run: RunData, home_id: str) -> list[Tile]:
    if not (bills := run.scope.rows("SELECT total_eur, saving_eur FROM bills WHERE home_id = ?", [home_id])):
        return [Tile("Bill", WITHHELD.text, WITHHELD.meaning, WITHHELD.tone)]
    tiles = [Tile("Bill", words.eur(bills[0]["total_eur"]), "for this day")]
    if (saving := bills[0]["saving_eur"]) is not None:
        tiles.append(Tile("Saving", words.eur(saving), "against its devices left alone", saving_tone(saving)))
    return tiles


def _meter_chart(run: RunData, meters: pd.DataFrame) -> Chart:
    axis = run.axis
    traces = axis.bars("Load", meters["load_kw"], colour("load")) + axis.bars("PV", -meters["pv_kw"], colour("pv"))
    if not run.facts["settled"]:
        note = "The mean of this home's recent days. Its readings appear once the day is settled."
        return Chart("Usual load and PV", axis.spec, charts.axis("kW"), traces, note, True)
    traces += axis.steps("At the meter, with devices", meters["meter_kw"], INK)
    estimated = int(meters["estimated"].sum())
    note = "Bars are the home's load and its PV, which is drawn below zero. The line also includes its devices."
    if estimated:
        note += f" The readings of {words.count(estimated, 'step')} are estimates."
    return Chart("Load, PV and meter", axis.spec, charts.axis("kW"), traces, note, True, run.meter_marks)


def _comfort(run: RunData, device_ids: list[str]) -> Block:
    if not run.facts["settled"]:
        return Empty("Comfort is not known yet", _NOT_SETTLED, wide=False)
    if not (devices := run.scope.rows(_COMFORT, [device_ids])):
        return Empty("Comfort was not affected", "No device of this home is controlled.", wide=False)
    rows: list[list[str | Link | Mark]] = []
    for device in devices:
        comfort = Mark("Kept", tone="good")
        if run.facts["stale"]:
            comfort = Mark("Not known", "The day is stale. Run it again.")
        elif device["unserved_kwh"] > NOTABLE:
            comfort = Mark(f"Short from {words.time_of_day(device['first_unserved'], run.day.timezone)}", tone="bad")
        energy = words.number(device["power_kw"] * run.day.step_hours), words.number(device["unserved_kwh"], digits=2)
        rows.append([device["device_id"], words.name(device["kind"]), comfort, *energy])
    marks = [] if all(device["measured"] for device in devices) else [SIMULATED]
    note = "A shortfall is heat or charge that was wanted and not there."
    return Table(
        "Comfort", ("Device", "Kind", "Comfort", "Net use, kWh", "Shortfall, kWh"), rows, (3, 4), note=note, marks=marks
    )


def _bill(config: Config, run: RunData, home_id: str) -> Block:
    """The month counts the records, whichever version of the day is shown."""
    sql = "SELECT day, COLUMNS('_eur$') FROM bills WHERE home_id = ?"
    days = scope_of(config).on(*(run.date.replace(day=n + 1) for n in range(run.date.day)))
    today, month = (scope.query(sql, [home_id]).set_index("day") for scope in (run.scope, days))
    if today.empty and month.empty:
        return Empty("No bill yet", _NOT_SETTLED, wide=False)
    table = pd.DataFrame({"day": today.sum(min_count=1), "month": month.sum(min_count=1)}, dtype=float)
    if month["saving_eur"].isna().any():  # a bill of release 0.2.0 has no saving, so neither has its month
        table.loc[[name for name in _BELOW_THE_TOTAL if name != "total_eur"], "month"] = None
    names = [name for name in dict.fromkeys([*today, *month]) if name not in _BELOW_THE_TOTAL and table.loc[name].any()]
    labels = {name: words.name(name.removesuffix("_eur")) for name in names} | _BELOW_THE_TOTAL
    rows = [(label, *map(words.eur, table.loc[name])) for name, label in labels.items()]
    note = (
        f"The month has {words.count(len(month), 'billed day')} so far. A negative line is paid to the home. "
        + explanation(is_adjusted(today) or is_adjusted(month))
    )
    marks = money_marks(run.facts, *days.rows("FROM days WHERE status = 'settled'"))
    return Table(
        "Bill", ("", "This day", f"{run.date:%B} so far"), rows, (1, 2), (len(names), len(rows) - 1), note, marks=marks
    )
