"""The overview's part on the gateway: which devices are online, and which follow their set-points."""

from collections.abc import Collection, Iterator

import pandas as pd

from hems_tasks._gateway.status import Status, is_released
from hems_tasks.config import Config
from hems_tasks.report import words
from hems_tasks.report.blocks import Block, Mark, Notice, Table, Tile, Tiles
from hems_tasks.report.run_data import RunData

_SILENT_AFTER = pd.Timedelta(minutes=2)
"""The gateway writes its status every few seconds."""
_LATE_AFTER = pd.Timedelta(minutes=5)
_MOST_ROWS = 50
_OFFLINE, _IGNORING = Mark("Offline", tone="bad"), Mark("Not following", tone="warning")
_UNSTEERED, _FOLLOWING = Mark("Online, not steered"), Mark("Following", tone="good")
_ORDER = (_OFFLINE, _IGNORING, _UNSTEERED, _FOLLOWING)


def notices(config: Config, now: pd.Timestamp) -> Iterator[Notice]:
    if config.gateway.mqtt is None:
        return
    if is_released(config):
        yield Notice("Released:", "all devices are left to their own behaviour. hems release --undo steers them again.")
    status = Status.read(config)
    if status is None or not _is_running(status, now):
        yield Notice("The gateway is not running.", "Devices get no set-points. Start it with hems gateway.", "bad")
        return
    yield from (Notice("Gateway:", trouble, "bad") for trouble in status.troubles)
    if status.dropped:
        senders = {why: f" (last from {name})" for why, name in status.last_dropped.items() if name}
        counts = ", ".join(f"{count:,} {why}{senders.get(why, '')}" for why, count in status.dropped.items())
        yield Notice("Dropped messages:", f"{counts}, since the gateway started.", "info")


def blocks(config: Config, today: RunData | None, now: pd.Timestamp) -> list[Block]:
    if config.gateway.mqtt is None or (status := Status.read(config)) is None or not _is_running(status, now):
        return []
    ignoring = set(today.manifest("resolve").get("not_following", ())) if today else set()
    marks = _marks(config, status, ignoring, now)
    online = sum(mark != _OFFLINE for mark in marks.values())
    following = sum(mark == _FOLLOWING for mark in marks.values())
    tiles = [
        Tile("Online", f"{online:,} of {len(marks):,}", f"The gateway is {status.doing}."),
        Tile("Following", f"{following:,} of {len(marks):,}", "These are online and do what their set-points ask."),
    ]
    rows: list[list[str | Mark]] = []
    for name in sorted(marks, key=lambda name: _ORDER.index(marks[name]))[:_MOST_ROWS]:
        home_id, *powers_kw, heard_s = status.devices[name]
        heard = "Never" if heard_s is None else words.moment(pd.Timestamp(heard_s, unit="s", tz="UTC"), config.timezone)
        powers = (words.UNKNOWN if kw is None else words.number(kw, "kW", 2) for kw in powers_kw)
        rows.append([name, home_id, marks[name], *powers, heard])
    note = (
        f"The first {_MOST_ROWS} of {len(marks):,}, with those that need attention first."
        if len(marks) > _MOST_ROWS
        else ""
    )
    header = "Device", "Home", "State", "Set-point", "Reported", "Last heard"
    return [Tiles(tiles), Table("", header, rows, numeric=(3, 4, 5), note=note, wide=True)]


def _is_running(status: Status, now: pd.Timestamp) -> bool:
    return status.is_running and now - pd.Timestamp(status.at) <= _SILENT_AFTER


def _marks(config: Config, status: Status, ignoring: Collection[str], now: pd.Timestamp) -> dict[str, Mark]:
    due_s = (now - pd.Timedelta(minutes=config.step_minutes) - _LATE_AFTER).timestamp()

    def mark(name: str) -> Mark:
        _, setpoint_kw, _, heard_s = status.devices[name]
        if heard_s is None or heard_s < due_s:
            return _OFFLINE
        return _UNSTEERED if setpoint_kw is None else _IGNORING if name in ignoring else _FOLLOWING

    return {name: mark(name) for name in status.devices}
