"""The live steps' troubles that have been told and have not ended, so that each is told only once."""

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from hems_tasks.errors import HemsError
from hems_tasks.store.files import write_text
from hems_tasks.store.runs import Archive


@dataclass(frozen=True)
class Changes:
    begun: list[str]
    ended: list[str]
    lasting: list[str]


def standing(archive: Archive) -> dict[str, list[str]]:
    """The alerts told so far, by topic, each topic's latest last. A damaged file only has them told again."""
    try:
        told = json.loads(_path(archive).read_text(encoding="utf-8"))
        return {topic: list(map(str, alerts)) for topic, alerts in told.items() if alerts}
    except (OSError, ValueError, AttributeError, TypeError):
        return {}


def update(archive: Archive, found: Mapping[str, Sequence[str]], complete: bool) -> Changes:
    """Compares a step's alerts, by topic, with those told before.

    A topic's trouble ends when it has no alert, so a service whose errors alternate is not told anew each time.
    Topics that `found` lacks have ended if it is `complete`, and are otherwise left as they were.
    """
    changes = _changes({}, found, complete)[0]
    with suppress(HemsError), archive.lock("alerts"):  # on a full disk, alerts are repeated and not lost
        before = standing(archive)
        changes, after = _changes(before, found, complete)
        if after != before:
            write_text(_path(archive), json.dumps(after, indent=1))
    return changes


def _changes(
    before: Mapping[str, list[str]], found: Mapping[str, Sequence[str]], complete: bool
) -> tuple[Changes, dict[str, list[str]]]:
    changes, after = Changes([], [], []), {}
    for topic in {**found, **before}:
        told, alerts = before.get(topic, []), list(found.get(topic, ()))
        if alerts:
            for alert in alerts:
                (changes.lasting if alert in told else changes.begun).append(alert)
            after[topic] = [alert for alert in told if alert not in alerts] + alerts
        elif complete or topic in found:
            changes.ended.extend(told[-1:])
        else:
            after[topic] = told
    return changes, after


def _path(archive: Archive) -> Path:
    return archive.path / ".standing-alerts.json"
