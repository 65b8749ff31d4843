"""The Day page's actions, the pages that ask before each, and the list of who did what."""

import datetime as dt
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import get_args

from hems_tasks.config import Config
from hems_tasks.errors import HemsError
from hems_tasks.optimize.settings import Method
from hems_tasks.report import words
from hems_tasks.report.blocks import Block, Field, Link, Notice, Page, Section, Table, _ActionForm
from hems_tasks.report.links import address
from hems_tasks.report.run_data import NoSuchThing, scope_of
from hems_tasks.stages._5_settlement.handover import stale_days
from hems_tasks.stages._6_records.close import span
from hems_tasks.stages._6_records.rules import restore_obstacle
from hems_tasks.stages._6_records.variant import Variant
from hems_tasks.store.runs import Archive, Run

_USUAL_SETTINGS = {
    "planning.method": "Method",
    "grid.max_import_kw": "Import limit (kW)",
    "grid.max_export_kw": "Export limit (kW)",
    "tariff.import_fee_eur_kwh": "Network fee (EUR/kWh)",
}
_OTHER = "changes"
_DID = {
    "run": "Ran the day",
    "rerun": "Ran version {} again",
    "restore": "Restored version {}",
    "what_if": "Asked a what-if",
    "close": "Closed the day",
}


def with_actions(page: Page, config: Config, date: dt.date, version: int | None) -> Page:
    """The Day page with a link for each action that is possible now."""
    archive = Archive(config.store, config.name)
    if (record := archive.record(date)) is None:
        return page

    def link(text: str, action: str, **more: object) -> Link:
        return Link(text, address("act", config.name, day=date, action=action, **more))

    links, notices = [link("What if", "what_if")], list[Block]()
    shown = next((run for run in archive.runs(date) if run.key.version == version), record)
    if restore_obstacle(shown) is None:
        links.append(link("Restore this version", "restore", version=version))
    if record._is_closed:
        text = "Its record and bills no longer change. Late corrections become adjustments on the first open bill."
        notices.append(Notice("This day is closed.", text, "info"))
    elif record.done("settle") and shown.key == record.key:
        links.append(link("Close days", "close"))
        if record.manifest("settle")["stale"]:
            text = "Its set-points were chosen for another starting state, so its figures are unreliable."
            notices.append(Notice("This day is stale.", text, link=link("Rerun stale days", "rerun")))
    sections = [Section("", notices), *page.sections, Section("Who did what", [_log(config, date)])]
    return replace(page, tools=[*page.tools, *links], sections=sections)


def _log(config: Config, date: dt.date) -> Table:
    rows = [
        (
            words.moment(row["done_at"], config.timezone),
            row["done_by"] or "not archived",
            ": ".join(filter(None, [_DID[row["action"]].format(row["from_version"]), ", ".join(row["changes"] or ())])),
            Link(str(row["version"]), address("day", config.name, day=date, version=row["version"])),
        )
        for row in scope_of(config).on(date).rows("FROM actions ORDER BY done_at, version, action = 'close'")
    ]
    return Table("", ("When", "Who", "What", "Version"), rows, wide=True)


def question(
    config: Config,
    date: dt.date,
    action: str,
    version: int | None = None,
    typed: Mapping[str, str] | None = None,
    error: str = "",
) -> Page:
    """Says what the action will do, above the button that does it."""
    archive, fields = Archive(config.store, config.name), list[Field]()
    if (record := archive.record(date)) is None:
        raise NoSuchThing(f"{config.name} has no record of {date}")
    if action == "what_if":
        title, button, fields = "What if", "Run the what-if", _what_if_fields(record, typed or {})
        text = (
            f"The day is run again with the settings, devices and data of its record, version {record.key.version}. "
            "Only what you change here differs. The record, its bid and its bills stay as they are."
        )
    elif action == "restore":
        title, button, text = "Restore a version", f"Restore version {version}", _restore_text(record, version)
    elif action == "close":
        title, button, text = "Close days", "Close for good", _close_text(archive, date)
    else:
        title, button, text = "Rerun stale days", "Rerun", _rerun_text(stale_days(archive))
    form = _ActionForm(address("act", config.name, day=date, action=action, version=version), button, fields)
    blocks: list[Block] = [Notice("Nothing was run:", error, "bad"), form] if error else [form]
    back = Link("Back to the day", address("day", config.name, day=date))
    return Page(title, f"{config.name} · {words.long_date(date)}", [Section("", blocks, text)], tools=[back])


def asked_changes(config: Config, date: dt.date, typed: Mapping[str, str]) -> list[str]:
    """What a filled what-if form changes. Raises if the record cannot be run that way."""
    if (record := Archive(config.store, config.name).record(date)) is None:
        raise HemsError(f"{config.name} has no record of {date}")
    recorded = _recorded(record)
    changes = [f"{key}={typed[key].strip()}" for key, was in recorded.items() if typed.get(key, was).strip() != was]
    changes += filter(None, map(str.strip, typed.get(_OTHER, "").splitlines()))
    Variant.of(record, changes)
    return changes


def _recorded(record: Run) -> dict[str, str]:
    settings = record.manifest("begin")["config"]
    values = {key: settings.get(key.partition(".")[0], {}).get(key.partition(".")[2]) for key in _USUAL_SETTINGS}
    return {key: "" if value is None else str(value).removesuffix(".0") for key, value in values.items()}


def _what_if_fields(record: Run, typed: Mapping[str, str]) -> list[Field]:
    values, methods = {**_recorded(record), **typed}, [(name, name) for name in get_args(Method)]
    fields = [
        Field(key, label, values[key], options=methods)
        if key == "planning.method"
        else Field(key, label, values[key], "text")
        for key, label in _USUAL_SETTINGS.items()
    ]
    label = "Any other settings, one a line, such as tariff.vat_pct=21 or devices.batteries.capacity_kwh=20"
    return [*fields, Field(_OTHER, label, values.get(_OTHER, ""), "lines")]


def _restore_text(record: Run, version: int | None) -> str:
    run = next((run for run in record.archive.runs(record.date) if run.key.version == version), None)
    if why := restore_obstacle(run) if run else "the day has no such version":
        raise NoSuchThing(f"version {version} cannot be restored: {why}")
    replaced = f"A copy of version {version} replaces version {record.key.version} as the day's record. "
    if record.manifest("publish")["kind"] == "live":
        return replaced + "Its bid files are published again. Make sure that they reach the exchange before the gate."
    return replaced + "The day's bills change with it, and later days may become stale."


def _close_text(archive: Archive, date: dt.date) -> str:
    records = [archive.record(date), *archive.records_before(date)]
    runs = [run for run in reversed(records) if run and run.done("settle") and not run._is_closed]
    if not runs:
        raise NoSuchThing(f"no settled day up to {date} is open")
    stale = [run for run in runs if run.manifest("settle")["stale"]]
    return (
        f"This closes {span(runs)}, and cannot be undone. Closed records and bills never change: reruns become "
        "what-ifs, and late corrections become adjustments on the first open bill."
    ) + (f" Still stale: {span(stale)}. Rerun stale days first." if stale else "")


def _rerun_text(stale: Sequence[Run]) -> str:
    if not stale:
        raise NoSuchThing("no day is stale")
    return (
        f"This runs {span(stale)} again, oldest first and each with its own settings, and then the days that this "
        "makes stale. The new versions replace those days' records and bills."
    )
