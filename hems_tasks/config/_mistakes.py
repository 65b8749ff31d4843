"""Puts the schema's complaints in words that name the key and the likely fix."""

import difflib
import re
import typing
from collections.abc import Mapping, Sequence
from typing import Any

from pydantic import BaseModel

from hems_tasks.config.schema import Config


def explain(problem: Mapping[str, Any]) -> str:
    place, given = problem["loc"], problem["input"]
    key = ".".join(map(str, place))
    if problem["type"] == "extra_forbidden":
        return f"{key} is not a setting; {_suggest(place, given)}"
    if problem["type"] == "missing":
        return f"{key} is missing"
    if problem["type"] == "model_type":
        return f"{key} needs settings under it ({', '.join(_keys_under(place))}), not {given!r}"
    if problem["type"] == "value_error":
        return f"{key}: {problem['ctx']['error']}" if key else str(problem["ctx"]["error"])
    comma = "; write a decimal point, not a comma" if re.fullmatch(r"-?\d+,\d+", str(given)) else ""
    return f"{key}: {problem['msg'].replace('Input should', 'should')} (given {str(given)[:80]!r}){comma}"


def _suggest(place: Sequence[Any], given: object) -> str:
    name, known = str(place[-1]), _keys_under(place[:-1])
    if name.isdigit() and given is None:
        return "write decimals with a point, since a comma separates settings"
    elsewhere = [f"{section}.{name}" for section in Config.model_fields if name in _keys_under([section])]
    close = difflib.get_close_matches(name.lower(), known, 1) or elsewhere
    return f"did you mean {close[0]}?" if close else f"choose from {', '.join(known)}"


def _keys_under(place: Sequence[Any]) -> list[str]:
    section: type[BaseModel] | None = Config
    for key in place:
        if section is not None and key in section.model_fields:
            section = section_of(section.model_fields[key].annotation)
    return list(section.model_fields) if section else []


def section_of(annotation: Any) -> type[BaseModel] | None:
    """The group of settings that a field holds, if it holds one."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(section_of, typing.get_args(annotation))), None)
