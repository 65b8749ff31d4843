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
from hems_tasks.devices import KINDS

_HEAD = """# Configuration

A community is one YAML file; `hems init DIR` writes one to start from. Paths are relative to the file, and an unknown
key is an error. `--set dotted.key=value` changes a setting for one command, and `--set key=null` unsets an optional
one. The device tables are described in [devices](devices.md).

This page is made from the schema by `make reference`.
"""
_BOUNDS = {"gt": "above", "ge": "from", "lt": "below", "le": "up to"}


def reference() -> str:
    """A section that serves several keys, as a source's settings do, is listed once."""
    pages, waiting = [], [(Config, "")]
    seen: dict[type[BaseModel], str] = {}
    while waiting:
        section, prefix = waiting.pop(0)
        rows = []
        for name, field in section.model_fields.items():
            inner, text = section_of(field.annotation), " ".join((field.description or "").split())
            if inner is not None:
                if inner not in seen:
                    seen[inner] = prefix + ("SOURCE" if prefix == "sources." else name)
                    waiting.append((inner, f"{seen[inner]}."))  # type: ignore[arg-type]
                text = f"{text} See [{seen[inner]}](#{seen[inner].replace('.', '').lower()}).".strip()
            if section is Config and name == "devices":
                text += f" The keys are {', '.join(f'`{kind}`' for kind in KINDS)}."
            cells = f"`{name}`", _default(field), _allowed(field), text
            rows.append("| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |")
        about = " ".join((section.__doc__ or "").split()) + "\n\n" if section.__doc__ and prefix else ""
        table = "\n".join(["| Key | Default | Values | Meaning |", "|---|---|---|---|", *rows])
        pages.append(f"## {prefix.rstrip('.') or 'Top level'}\n\n{about}{table}\n")
    return "\n".join([_HEAD, *pages])


def _default(field: FieldInfo) -> str:
    value = field.get_default(call_default_factory=True)
    if field.is_required():
        return "required"
    if value is None or isinstance(value, BaseModel) or value in ((), [], {}):
        return ""
    if isinstance(value, dt.time):
        return f"`{value:%H:%M}`"
    return f"`{value if isinstance(value, str | Path) else json.dumps(value, default=str)}`"


def _allowed(field: FieldInfo) -> str:
    bounds = [
        f"{word} {getattr(rule, key):g}"
        for rule in field.metadata
        for key, word in _BOUNDS.items()
        if hasattr(rule, key)
    ]
    return ", ".join([*(f"`{choice}`" for choice in _choices(field.annotation)), *bounds])


def _choices(annotation: Any) -> list[Any]:
    if typing.get_origin(annotation) is typing.Literal:
        return list(typing.get_args(annotation))
    return [choice for part in typing.get_args(annotation) for choice in _choices(part)]


if __name__ == "__main__":
    print(reference(), end="")
