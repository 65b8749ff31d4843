"""Refusals and doubts that a setting may lift, and the trial of those settings before they are advised."""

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
_MOST_REMEDIES = 10
_MOST_IN_A_ROW = 6
_OF_SIZE = {"unit", "scale"}


class Refusal(HemsError):
    """A file that cannot be read as it is. The message is the cause; the remedies, likeliest first, are untried."""

    def __init__(self, cause: str, remedies: Iterable[Remedy] = ()) -> None:
        super().__init__(cause)
        self.remedies = list(remedies)


class NoReadings(Refusal):
    """A table that holds nothing that the source is known to want, such as a station's history."""


class WrongSize(Refusal):
    """Values that are not in the unit stated. A remedy counts only if it makes all of them plausible."""

    def __init__(self, cause: str, remedies: Iterable[Remedy], column: str) -> None:
        super().__init__(cause, remedies)
        self.column = column


class Unstated(Refusal):
    """A fact that only the user knows. The remedies are examples, so one that reads the file is enough."""


@dataclass(frozen=True)
class Blank:
    """A setting's value for the user to fill in. The trial reads the file with `stand_in`."""

    word: str
    stand_in: str | float

    def __str__(self) -> str:
        return self.word


def _filled(value: Any) -> Any:
    if isinstance(value, dict):
        return {_filled(key): _filled(item) for key, item in value.items()}
    return value.stand_in if isinstance(value, Blank) else value


def _as_yaml(remedy: Remedy) -> str:
    return " and ".join(f"`{key}: {_yaml(value)}`" for key, value in remedy.items())


def _yaml(value: Any) -> str:
    if isinstance(value, Blank):
        return value.word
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


def _undoes(remedy: Remedy, steps: tuple[Remedy, ...], refusal: Refusal) -> bool:
    """Tells whether the remedy only makes up for an earlier step: for its zone or unit, or for a stand-in."""
    earlier = _settings(steps)
    if isinstance(refusal, WrongSize):
        return _filled(earlier) != earlier or any(key in earlier and not _adds(remedy, earlier, key) for key in remedy)
    return "timezone" in remedy and "timezone" in earlier


def _adds(remedy: Remedy, earlier: Remedy, key: str) -> bool:
    """Tells whether the remedy gives that setting for other columns than the earlier steps do."""
    both_by_column = isinstance(remedy[key], dict) and isinstance(earlier[key], dict)
    return both_by_column and remedy[key].keys().isdisjoint(earlier[key])


def _is_settled(refusal: Refusal, remedy: Remedy, ways: list[_Way]) -> bool:
    """Tells whether the remedy is no rival to those that work: a further example, or theirs for a single column."""
    for_all = {key: next(iter(value.values())) for key, value in remedy.items() if isinstance(value, dict) and value}
    is_example = isinstance(refusal, Unstated) or _filled(remedy) != remedy
    return is_example or any(way.usual and for_all in way.steps for way in ways)


class Trial:
    """Reads a file again with each remedy, at most `reads` times.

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
            further = self._dead_end.removeprefix(f"{name}: ")
            return HemsError(f"{refusal}. It also has another fault: {further}" if further else str(refusal))
        causes = [str(refusal), *(cause.removeprefix(f"{name}: ") for cause in ways[0].causes)]
        return HemsError(f"{'; and '.join(causes)}; {self._worded(ways)}")

    def offer(self, remedies: list[Remedy]) -> str:
        """Words the remedies that prove to read a doubtful file, as the end of a warning. Empty if none does."""
        ways = self._ways((), Refusal("", remedies))
        ways = [way for way in ways if not way.causes and (way.usual or not way.steps[0].keys() <= _OF_SIZE)]
        return f"; if not, {self._worded(ways)}" if ways else ""

    def _worded(self, ways: list[_Way]) -> str:
        """Words the first way as advice, and how the others differ from it."""
        best = _settings(ways[0].steps)
        others = []
        for way in ways[1:]:
            changed = {key: value for key, value in self._beside(ways[0], way).items() if best.get(key) != value}
            if changed:
                others.append(f"{_as_yaml(changed)} ({_as_flags(changed)})")
        rivals = " or ".join(dict.fromkeys(others))
        instead = f". If that is not what the file means, it also reads with {rivals}" if others else ""
        return f"set {_as_yaml(best)} on the source (hems read {_as_flags(best)}){instead}"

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
            if remedy in steps or _undoes(remedy, steps, refusal) or (ways and _is_settled(refusal, remedy, ways)):
                continue
            known = min(ways, key=lambda way: not way.usual, default=_Way((), (), False))
            tried = (*steps, remedy, *known.steps[len(steps) + 1 :])
            outcome = self._outcome(tried)
            if isinstance(outcome, bool):
                ways.append(_Way(tried, known.causes, outcome))
            elif isinstance(outcome, WrongSize) and outcome.column == getattr(refusal, "column", None):
                continue
            elif isinstance(outcome, Refusal) and not ways and len(tried) < _MOST_IN_A_ROW:
                further = self._ways(tried, outcome)
                ways += [_Way(way.steps, (str(outcome), *way.causes), way.usual) for way in further]
            if isinstance(refusal, WrongSize):
                ways = [way for way in ways if way.usual]
        return ways

    def _outcome(self, steps: tuple[Remedy, ...]) -> bool | HemsError | None:
        if self._reads_left <= 0:
            return None
        self._reads_left -= 1
        settings = _filled(_settings(steps))
        given = {key: getattr(self._source, key) for key in settings}
        try:
            return self._read(self._source.model_copy(update=_merged(given, settings)))
        except HemsError as error:
            # A unit or factor that is tried and wrong makes faults that the file does not have.
            provoked = isinstance(error, WrongSize) and not _OF_SIZE.isdisjoint(settings)
            if not self._dead_end and not getattr(error, "remedies", None) and not provoked:
                self._dead_end = str(error)
            return error
