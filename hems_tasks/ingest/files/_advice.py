"""Refusals that a setting may lift, and the trial of those settings before they are advised."""

import json
import re
import shlex
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import reduce
from typing import Any

from hems_tasks.errors import HemsError
from hems_tasks.ingest.files.settings import FileSource

Remedy = dict[str, Any]
"""Settings to add to a source."""
_MOST_REMEDIES = 6
_MOST_IN_A_ROW = 6
_OF_SIZE = {"unit", "scale"}


class Refusal(HemsError):
    """A file that cannot be read as it is. The message is the cause; the remedies, likeliest first, are untried."""

    def __init__(self, cause: str, remedies: Iterable[Remedy] = ()) -> None:
        super().__init__(cause)
        self.remedies = list(remedies)


class NoReadings(Refusal):
    """A table that holds nothing that the source is known to want, such as a station's history."""


def advice(remedy: Remedy) -> str:
    """The settings as they are typed into the config, and as flags."""
    return f"set {_as_yaml(remedy)} on the source (hems read {_as_flags(remedy)})"


def _as_yaml(remedy: Remedy) -> str:
    return " and ".join(f"`{key}: {_yaml(value)}`" for key, value in remedy.items())


def _yaml(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_yaml(key)}: {_yaml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return _yaml(value[0]) if len(value) == 1 else "[" + ", ".join(map(_yaml, value)) + "]"
    is_word = isinstance(value, str) and re.fullmatch(r"(?:[^\W\d]|°)[\w/.()°²+ -]*(?<! )", value)
    if is_word and value.lower() not in ("yes", "no", "on", "off", "true", "false", "null"):
        return value
    return json.dumps(value, ensure_ascii=False)


def _as_flags(remedy: Remedy) -> str:
    words = []
    for key, value in remedy.items():
        flag = "--column" if key == "columns" else f"--{key.replace('_', '-')}"
        if isinstance(value, bool):
            words.append(flag if value else f"--no-{key}")
        elif isinstance(value, dict):
            for name, given in value.items():
                for item in given if isinstance(given, list) else [given]:
                    words += [flag, f"{name}={item}"]
        else:
            for item in value if isinstance(value, list) else [value]:
                words += [flag, str(item)]
    return shlex.join(words)


def _merged(settings: Remedy, more: Remedy) -> Remedy:
    both = {key for key in more if isinstance(more[key], dict) and isinstance(settings.get(key), dict)}
    return settings | {key: settings[key] | value if key in both else value for key, value in more.items()}


def _settings(steps: Iterable[Remedy]) -> Remedy:
    return reduce(_merged, steps, {})


@dataclass(frozen=True)
class _Way:
    """Remedies that together read the file: one for each refusal on the way."""

    steps: tuple[Remedy, ...]
    causes: tuple[str, ...]
    """Of the refusals after the first."""
    usual: bool


class Trial:
    """Reads a refused file again with each remedy, at most `reads` times.

    `read` raises a HemsError, or tells whether the values that it read are of a usual size.
    """

    def __init__(self, source: FileSource, read: Callable[[FileSource], bool], reads: int) -> None:
        self._source = source
        self._read = read
        self._reads_left = reads
        self._dead_end = ""

    def advised(self, refusal: Refusal, name: str) -> HemsError:
        """The refusal, with those settings that proved to read the file of that name."""
        ways = sorted(self._ways((), refusal), key=lambda way: not way.usual)
        if not ways:
            then = f". Beyond that: {self._dead_end.removeprefix(f'{name}: ')}" if self._dead_end else ""
            return HemsError(f"{refusal}{then}")
        best = _settings(ways[0].steps)
        causes = [str(refusal), *(cause.removeprefix(f"{name}: ") for cause in ways[0].causes)]
        others = []
        for way in ways[1:]:
            changed = {key: value for key, value in self._beside(ways[0], way).items() if best.get(key) != value}
            if changed:
                others.append(f"{_as_yaml(changed)} ({_as_flags(changed)})")
        rivals = " or ".join(dict.fromkeys(others))
        instead = f". If that is not what the file means, it also reads with {rivals}" if others else ""
        return HemsError(f"{'; and '.join(causes)}; {advice(best)}{instead}")

    def _beside(self, best: _Way, other: _Way) -> Remedy:
        """The best way with the last step in which the other differs, if that is worth a mention."""
        at = max(at for at, step in enumerate(other.steps) if best.steps[at : at + 1] != (step,))
        steps = (*best.steps[:at], other.steps[at], *best.steps[at + 1 :])
        usual = other.usual if steps == other.steps else self._outcome(steps)
        far_fetched = best.usual and not usual and other.steps[at].keys() <= _OF_SIZE
        return _settings(steps) if isinstance(usual, bool) and not far_fetched else {}

    def _ways(self, steps: tuple[Remedy, ...], refusal: Refusal) -> list[_Way]:
        """Once a remedy has led through further refusals, its rivals are tried with the same answers to those."""
        ways: list[_Way] = []
        for remedy in refusal.remedies[:_MOST_REMEDIES]:
            if remedy in steps:
                continue
            known = min(ways, key=lambda way: not way.usual, default=_Way((), (), False))
            tried = (*steps, remedy, *known.steps[len(steps) + 1 :])
            outcome = self._outcome(tried)
            if isinstance(outcome, bool):
                ways.append(_Way(tried, known.causes, outcome))
            elif isinstance(outcome, Refusal) and not ways and len(tried) < _MOST_IN_A_ROW:
                further = self._ways(tried, outcome)
                ways += [_Way(way.steps, (str(outcome), *way.causes), way.usual) for way in further]
        return ways

    def _outcome(self, steps: tuple[Remedy, ...]) -> bool | HemsError | None:
        if self._reads_left <= 0:
            return None
        self._reads_left -= 1
        settings = _settings(steps)
        given = {key: getattr(self._source, key) for key in settings}
        try:
            return self._read(self._source.model_copy(update=_merged(given, settings)))
        except HemsError as error:
            if not self._dead_end and not getattr(error, "remedies", None):
                self._dead_end = str(error)
            return error
