"""`hems read`: one source file, as it is understood."""

import os
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from hems_tasks.cli.options import pairs
from hems_tasks.errors import HemsError


def _option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, show_default=False)


def read(
    kind: Annotated[str, typer.Argument(metavar="KIND", help="The source, such as meters or day_ahead_prices.")],
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A file, a folder, or a glob in quotes.")],
    timezone: Annotated[str | None, _option("TZ", "The zone of stamps for which the file states none.")] = None,
    column: Annotated[list[str] | None, _option("NAME=HEADER", "The file's header for a column. Repeatable.")] = None,
    where: Annotated[list[str] | None, _option("HEADER=VALUE", "Read only the rows with this value.")] = None,
    unit: Annotated[list[str] | None, _option("[NAME=]UNIT", "The unit of the values, or of one column.")] = None,
    counter: Annotated[bool | None, typer.Option(help="Whether energy is a running total.", show_default=False)] = None,
    label: Annotated[str | None, _option("start|end", "Which end of its interval a stamp marks.")] = None,
    date_order: Annotated[str | None, _option("dmy|mdy|ymd", "How to read 01/02/2024.")] = None,
    decimal: Annotated[str | None, _option(".|,", "The decimal mark.")] = None,
    encoding: Annotated[str | None, _option("NAME", "The code page of text that is not Unicode.")] = None,
    sheet: Annotated[str | None, _option("NAME", "The workbook's sheet.")] = None,
    home_id: Annotated[str | None, _option("ID", "The home that the file belongs to.")] = None,
) -> None:
    """Print a source file as plain-layout CSV, and on standard error how it was understood."""
    from pydantic import ValidationError

    from hems_tasks.ingest.files.plain_csv import write_plain_csv
    from hems_tasks.ingest.files.settings import FileSource
    from hems_tasks.layout import LAYOUTS

    if kind not in LAYOUTS:
        raise HemsError(f"{kind!r} is not a source; KIND is one of {', '.join(LAYOUTS)}")
    bare = unit[0] if unit and len(unit) == 1 and "=" not in unit[0] else None
    units, headers = bare or dict(pairs("--unit", unit, "NAME=VALUE")) or None, pairs("--column", column, "NAME=VALUE")
    columns = {name: [header for other, header in headers if other == name] for name, _ in headers}
    settings = {"timezone": timezone, "columns": columns, "where": dict(pairs("--where", where, "NAME=VALUE"))}
    more = {"unit": units, "counter": counter, "label": label, "date_order": date_order, "decimal": decimal}
    try:
        source = FileSource.model_validate(
            {"path": file, "encoding": encoding, "sheet": sheet, "home_id": home_id, **settings, **more}
        )
    except ValidationError as error:
        first = error.errors()[0]
        flag = str(first["loc"][0]).replace("_", "-")
        raise HemsError(f"--{flag}: {first['msg'].removeprefix('Value error, ')}") from None
    try:
        write_plain_csv(kind, source, sys.stdout.buffer, lambda line: print(line, file=sys.stderr))
        sys.stdout.flush()
    except BrokenPipeError:  # as after `| head`; Python would complain again when it flushes at exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
