"""Writes docs/reference/configuration.md from the schema: python -m hems_tasks.config.reference"""

import datetime as dt
import json
import typing
from pathlib import Path
from typing import Any

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from hems_tasks.config.load import section_of
from hems_tasks.config.schema import Config

_HEAD = """# Configuration

A community is one YAML file; `hems init DIR` writes one to start from. Paths are relative to the file, and an unknown
key is an error. `--set dotted.key=value` changes a setting for one command, and `--set key=null` unsets an optional
one. `make reference` generates this page.
"""
_BOUNDS = {"gt": "above", "ge": "at least", "lt": "below", "le": "at most"}
_MOST_KEYS_IN_A_LIST = 7

_Fields = dict[str, FieldInfo]


def reference() -> str:
    """Returns the page. A section that serves several keys, as a source's settings do, is listed once."""
    titles = _titles(Config, "", {Config: "Top level"})
    return "\n".join([_HEAD, *(_section(section, titles) for section in titles)])


def _titles(section: type[BaseModel], prefix: str, titles: dict[type[BaseModel], str]) -> dict[type[BaseModel], str]:
    """Names each section after the first key that uses it, and puts it after its parent."""
    for name, field in section.model_fields.items():
        inner = section_of(field.annotation)
        if inner is not None and inner not in titles:
            titles[inner] = prefix + ("SOURCE" if prefix == "sources." else name)
            _titles(inner, f"{titles[inner]}.", titles)
    return titles


def _section(section: type[BaseModel], titles: dict[type[BaseModel], str]) -> str:
    parts = [f"## {titles[section]}"]
    wider = _wider_section(section, titles)
    if section is not Config and wider is None and section.__doc__:
        parts.append(_one_line(section.__doc__))
    # A key that only holds a section needs no entry, because that section has a heading.
    fields = {
        name: field
        for name, field in section.model_fields.items()
        if field.description or section_of(field.annotation) is None
    }
    if wider is not None:
        lacking = ", ".join(f"`{name}`" for name in wider.model_fields if name not in fields)
        parts.append(f"It takes the keys of {_link(titles[wider], titles[wider])}, except {lacking}.")
    elif len(fields) <= _MOST_KEYS_IN_A_LIST:
        parts.append(_list(fields, titles))
    else:
        parts.append(_table(fields, titles))
    return "\n\n".join(parts) + "\n"


def _wider_section(section: type[BaseModel], titles: dict[type[BaseModel], str]) -> type[BaseModel] | None:
    """Returns the section that inherits all of this one's keys, as `tariff` does from an alternative tariff."""
    return next((other for other in titles if other is not section and issubclass(other, section)), None)


def _list(fields: _Fields, titles: dict[type[BaseModel], str]) -> str:
    lines = []
    for name, field in fields.items():
        default = _default(field)
        if default:
            default = " (required)" if field.is_required() else f" (default {default})"
        lines.append(f"- {_key(name, field, titles)}{default}: {_meaning(field)}")
    return "\n".join(lines)


def _table(fields: _Fields, titles: dict[type[BaseModel], str]) -> str:
    lines = ["| Key | Default | Meaning |", "|---|---|---|"]
    for name, field in fields.items():
        cells = _key(name, field, titles), _default(field), _meaning(field)
        lines.append("| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |")
    return "\n".join(lines)


def _key(name: str, field: FieldInfo, titles: dict[type[BaseModel], str]) -> str:
    inner = section_of(field.annotation)
    return f"`{name}`" if inner is None else _link(f"`{name}`", titles[inner])


def _link(text: str, title: str) -> str:
    return f"[{text}](#{title.replace('.', '').lower()})"


def _meaning(field: FieldInfo) -> str:
    """Returns the description, then the choices unless it names them all, then the range."""
    sentences = [_one_line(field.description or "")]
    choices = [f"`{choice}`" for choice in _choices(field.annotation)]
    if any(choice not in sentences[0] for choice in choices):
        sentences.append(f"Takes {', '.join(choices[:-1])} or {choices[-1]}.")
    sentences.append(_range(field))
    return " ".join(sentences).strip()


def _default(field: FieldInfo) -> str:
    value = field.get_default(call_default_factory=True)
    if field.is_required():
        return "required"
    if value is None or isinstance(value, BaseModel) or value in ((), [], {}):
        return ""
    if isinstance(value, dt.time):
        return f"`{value:%H:%M}`"
    return f"`{value if isinstance(value, str | Path) else json.dumps(value, default=str)}`"


def _range(field: FieldInfo) -> str:
    bounds = {key: getattr(rule, key) for rule in field.metadata for key in _BOUNDS if hasattr(rule, key)}
    if not bounds:
        return ""
    if bounds.keys() == {"ge", "le"}:
        return f"From {bounds['ge']:g} to {bounds['le']:g}."
    return ", ".join(f"{_BOUNDS[key]} {bound:g}" for key, bound in bounds.items()).capitalize() + "."


def _choices(annotation: Any) -> list[Any]:
    if typing.get_origin(annotation) is typing.Literal:
        return list(typing.get_args(annotation))
    return [choice for part in typing.get_args(annotation) for choice in _choices(part)]


def _one_line(text: str) -> str:
    return " ".join(text.split())


if __name__ == "__main__":
    print(reference(), end="")
