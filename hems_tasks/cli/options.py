"""Arguments that several commands share."""

import datetime as dt
from pathlib import Path
from typing import Annotated

import typer

from hems_tasks.errors import HemsError


def _date(text: str) -> dt.date:
    try:
        return dt.date.fromisoformat(text)
    except ValueError:
        raise typer.BadParameter(f"{text!r} is not a date; write it as YYYY-MM-DD") from None


ConfigFile = Annotated[Path, typer.Argument(metavar="CONFIG", help="The community's YAML file.")]
StoreDir = Annotated[
    Path | None,
    typer.Option("--store", metavar="DIR", help="The folder of inputs and results, in place of the config's `store`."),
]
Overrides = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Change a setting, such as planning.gamma=0.5.")
]
FirstDay = Annotated[dt.date, typer.Option("--day", parser=_date, metavar="YYYY-MM-DD", help="The delivery day.")]
OptionalDay = Annotated[
    dt.date | None, typer.Option("--day", parser=_date, metavar="YYYY-MM-DD", help="The delivery day.")
]
LastDay = Annotated[
    dt.date | None,
    typer.Option("--to", parser=_date, metavar="YYYY-MM-DD", help="The last day of a range that starts at --day."),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
WhatIf = Annotated[bool, typer.Option("--what-if", help="Run as a what-if, which never replaces the day's record.")]


def pairs(flag: str, texts: list[str] | None, form: str) -> list[tuple[str, str]]:
    """The values of a repeated flag whose `form` is like KEY=VALUE."""
    parts = [text.partition("=") for text in texts or ()]
    for name, equals, _ in parts:
        if not equals:
            raise HemsError(f"{flag} {name!r} has no `=`; write it as {form}")
    return [(name.strip(), value.strip()) for name, _, value in parts]


def optional_days(first: dt.date | None, last: dt.date | None) -> list[dt.date]:
    """Empty if neither is given."""
    if last and not first:
        raise HemsError("--to needs --day")
    return days(first, last) if first else []


def days(first: dt.date, last: dt.date | None) -> list[dt.date]:
    """Both ends included."""
    if last and last < first:
        raise HemsError(f"--to {last} is before --day {first}")
    return [first + dt.timedelta(days=n) for n in range(((last or first) - first).days + 1)]
