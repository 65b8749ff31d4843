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


def _one_or_each(flag: str, texts: list[str] | None) -> str | dict[str, str] | None:
    """A value for all columns, or NAME=VALUE for each."""
    if texts and len(texts) == 1 and "=" not in texts[0]:
        return texts[0]
    return dict(pairs(flag, texts, "NAME=VALUE")) or None


def read(
    kind: Annotated[str, typer.Argument(metavar="KIND", help="The source, such as meters or day_ahead_prices.")],
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A file, a folder, or a glob in quotes.")],
    timezone: Annotated[str | None, _option("TZ", "The zone of stamps for which the file states none.")] = None,
    column: Annotated[list[str] | None, _option("NAME=HEADER", "A column's header, or #3 for the third.")] = None,
    where: Annotated[list[str] | None, _option("HEADER=VALUE", "Read only the rows with this value.")] = None,
    unit: Annotated[list[str] | None, _option("[NAME=]UNIT", "The unit of the values, or of one column.")] = None,
    counter: Annotated[bool | None, typer.Option(help="Whether energy is a running total.", show_default=False)] = None,
    label: Annotated[str | None, _option("start|end", "Which end of its interval a stamp marks.")] = None,
    date_order: Annotated[str | None, _option("dmy|mdy|ymd", "How to read 01/02/2024.")] = None,
    decimal: Annotated[str | None, _option(".|,", "The decimal mark.")] = None,
    encoding: Annotated[str | None, _option("NAME", "The code page of text that is not Unicode.")] = None,
    sheet: Annotated[str | None, _option("NAME", "The workbook's sheet.")] = None,
    home_id: Annotated[str | None, _option("ID", "The home that the file belongs to.")] = None,
    scale: Annotated[list[str] | None, _option("[NAME=]FACTOR", "A factor for the values, or for one column.")] = None,
    rows: Annotated[str | None, _option("FIRST-LAST", "The lines to read.")] = None,
    member: Annotated[list[str] | None, _option("PATTERN", "The files to read from an archive. Repeatable.")] = None,
    json_path: Annotated[str | None, _option("KEY.KEY", "Where the readings are in JSON.")] = None,
) -> None:
    """Print a source file as plain-layout CSV, and on standard error how it was understood."""
    from pydantic import ValidationError

    from hems_tasks.ingest.files.plain_csv import write_plain_csv
    from hems_tasks.ingest.files.settings import FileSource
    from hems_tasks.layout import LAYOUTS

    if kind not in LAYOUTS:
        raise HemsError(f"{kind!r} is not a source; KIND is one of {', '.join(LAYOUTS)}")
    headers = pairs("--column", column, "NAME=VALUE")
    settings = {
        "path": file,
        "timezone": timezone,
        "columns": {name: [header for other, header in headers if other == name] for name, _ in headers},
        "where": dict(pairs("--where", where, "NAME=VALUE")),
        "unit": _one_or_each("--unit", unit),
        "counter": counter,
        "label": label,
        "date_order": date_order,
        "decimal": decimal,
        "encoding": encoding,
        "sheet": sheet,
        "home_id": home_id,
        "scale": _one_or_each("--scale", scale),
        "rows": rows,
        "member": member,
        "json_path": json_path,
    }
    try:
        source = FileSource.model_validate(settings)
    except ValidationError as error:
        first = error.errors()[0]
        flag = str(first["loc"][0]).replace("_", "-")
        raise HemsError(f"--{flag}: {first['msg'].removeprefix('Value error, ')}") from None
    try:
        write_plain_csv(kind, source, sys.stdout.buffer, lambda line: print(line, file=sys.stderr))
        sys.stdout.flush()
    except BrokenPipeError:  # as after `| head`; Python would complain again when it flushes at exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
