"""Keeps the documents for a trader equal to the day's record: Nord Pool's curve order, and the schedule document."""

import json
from pathlib import Path

import pandas as pd

from hems_tasks.clock import Day
from hems_tasks.market._exchange_settings import NordPool, ScheduleDocument
from hems_tasks.market._nord_pool import curve_order
from hems_tasks.market._schedule_document import schedule_document
from hems_tasks.store.files import write_text, writing_to
from hems_tasks.store.runs import Run

_ORDER, _SCHEDULE = "nord_pool_order{}.json", "schedule_document{}.xml"
_NOT_TO_SEND = ".not-live"
"""Marks the file name of a document that must not be sent. The formats have no field for that."""


def deliver_documents(record: Run, folder: Path) -> list[str]:
    """Writes the documents that the config asks for and that are missing or out of date. Returns alerts."""
    begun, alerts = record.manifest("begin"), []
    config, is_live = begun["config"], record.manifest("publish")["kind"] == "live" and not begun["synthetic"]
    day, market, mark = Day(record.date, config["timezone"], config["step_minutes"]), config["market"], ""
    if not is_live:
        mark = _NOT_TO_SEND
    order = _due(folder, _ORDER, mark, record.folder("solve") if market.get("nord_pool") else None)
    if order:
        comment = f"hems {record.key.community}, version {record.key.version}"
        content, elsewhere = curve_order(NordPool(**market["nord_pool"]), day, record.table("solve", "bids"), comment)
        _write(order, json.dumps(content), record.folder("solve"))
        if elsewhere:
            alerts.append(
                f"{record.key}: {elsewhere} steps belong to another day's auction, and are not in {order.name}"
            )
    is_cleared = market.get("schedule_document") and record.done("clear")
    if schedule := _due(folder, _SCHEDULE, mark, record.folder("clear") if is_cleared else None):
        revision = sum(len(run._all_attempts("clear")) for run in record.archive.versions(record.date))
        position_kwh = record.table("clear", "position")["position_kwh"].to_numpy()
        created = pd.Timestamp(record.manifest("clear")["finished_at"])
        text = schedule_document(ScheduleDocument(**market["schedule_document"]), day, position_kwh, revision, created)
        _write(schedule, text, record.folder("clear"))
    return alerts


def _due(folder: Path, pattern: str, mark: str, source: Path | None) -> Path | None:
    """Returns the file to write from the attempt `source`, or None if none is due. Removes outdated files."""
    path = folder / pattern.format(mark)
    with writing_to(folder):
        if source and path.is_file() and _note(path).is_file() and _note(path).read_bytes() == _name(source).encode():
            return None
        for stale in (folder / pattern.format(other) for other in ("", _NOT_TO_SEND)):
            _note(stale).unlink(missing_ok=True)
            if source is None or stale != path:
                stale.unlink(missing_ok=True)
    return path if source else None


def _write(path: Path, text: str, source: Path) -> None:
    write_text(path, text)
    write_text(_note(path), _name(source))


def _note(path: Path) -> Path:
    return path.with_name(f".{path.name}.source")


def _name(attempt: Path) -> str:
    return "/".join(attempt.parts[-3:])
