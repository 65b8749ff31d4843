"""Solves a case by name, once or over a sweep."""

import difflib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError
from pyomo.common.gc_manager import PauseGC

from hems_tasks.cases import interstoch, offering, variants, wind_ev
from hems_tasks.cases.inputs import SHIPPED, Inputs
from hems_tasks.cases.study import Solution
from hems_tasks.errors import HemsError
from hems_tasks.settings import Section

_MOST_POINTS = 1000


@dataclass(frozen=True)
class Case:
    variant: type[Section]
    solve: Callable[[Inputs, Any], Solution]
    currency: str


CASES = {
    "interstoch": Case(variants.InterStoch, interstoch.solve, "USD"),
    "offering": Case(variants.Offering, offering.solve, "EUR"),
    "wind_ev": Case(variants.WindEv, wind_ev.solve, "USD"),
}


@dataclass(frozen=True)
class Point:
    settings: Mapping[str, float | str]
    """The whole variant, and the parameters that were set."""
    solution: Solution
    unused: tuple[str, ...]
    """Parameters that were set and play no part in this variant."""


def case_named(name: str) -> Case:
    if name not in CASES:
        raise HemsError(f"there is no case {name!r}; choose from {', '.join(CASES)}")
    return CASES[name]


def solve_case(name: str, settings: Mapping[str, object] | None = None, folder: Path | None = None) -> Point:
    """A setting is a field of the variant, a row of parameters.csv, or `variant` with a name from reference.csv."""
    case, given = case_named(name), dict(settings or {})
    folder = _case_folder(name, folder)
    if "variant" in given:
        given = _reference_variant(name, str(given.pop("variant"))) | given
    fields, parameters = case.variant.model_fields, Inputs(folder).parameters
    for key in sorted(given.keys() - fields.keys() - parameters.keys()):
        close = difflib.get_close_matches(key, [*fields, *parameters], 1)
        hint = f"did you mean {close[0]}? It" if close else "it"
        raise HemsError(f"{name} has no setting {key!r}; {hint} takes {', '.join(fields)} and parameters.csv's rows")
    overrides = {key: _number(key, text) for key, text in given.items() if key not in fields}
    try:
        variant = case.variant.model_validate({key: text for key, text in given.items() if key in fields})
    except ValidationError as error:
        fault = error.errors()[0]
        raise HemsError(f"{fault['loc'][0]}={fault['input']}: {fault['msg'].lower()}") from None
    inputs = Inputs(folder, overrides)
    with PauseGC():
        solution = case.solve(inputs, variant)
    return Point(variant.model_dump() | overrides, solution, tuple(sorted(overrides.keys() - inputs.used)))


def sweep_settings(settings: Mapping[str, object], sweeps: Mapping[str, str]) -> list[dict[str, object]]:
    """Every combination of the swept values, each `A,B,C` or `FIRST:LAST:COUNT`."""
    values = [_swept_values(key, text) for key, text in sweeps.items()]
    if np.prod([len(each) for each in values], dtype=float) > _MOST_POINTS:
        raise HemsError(f"--sweep makes more than {_MOST_POINTS} combinations; take fewer values")
    return [{**settings, **dict(zip(sweeps, point, strict=True))} for point in product(*values)]


def _swept_values(key: str, text: str) -> Sequence[object]:
    if ":" not in text:
        return [part.strip() for part in text.split(",")]
    numbers = [_number(key, part) for part in text.split(":")]
    if len(numbers) != 3 or not 2 <= numbers[2] <= _MOST_POINTS or numbers[2] % 1:
        raise HemsError(f"--sweep {key}={text}: write FIRST:LAST:COUNT with 2 to {_MOST_POINTS} values, as in 0:1:5")
    return np.linspace(numbers[0], numbers[1], int(numbers[2])).round(12).tolist()


def _number(key: str, text: object) -> float:
    try:
        number = float(str(text))
    except ValueError:
        number = np.nan
    if not np.isfinite(number):
        raise HemsError(f"{key}: {text!r} is not a number; write one such as 0.5")
    return number


def _case_folder(name: str, folder: Path | None) -> Path:
    """Takes the case's own folder, or one that holds a folder for each case."""
    if folder is None:
        return SHIPPED / name
    return folder / name if (folder / name).is_dir() and not (folder / "hourly.csv").exists() else folder


def _reference_variant(name: str, label: str) -> dict[str, object]:
    table = Inputs(SHIPPED / name).table("reference.csv", [], "variant").set_index("variant")
    if label not in table.index:
        raise HemsError(f"{name} has no variant {label!r}; they run from {table.index[0]} to {table.index[-1]}")
    return {key: table.at[label, key] for key in CASES[name].variant.model_fields}
