"""hems init"""

import shlex
from pathlib import Path
from typing import Annotated

import typer


def init(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to write the files.")],
    homes: Annotated[int, typer.Option(min=1, help="How many synthetic homes.")] = 25,
) -> None:
    """Write a commented config and device tables to start from. They run as they are, on synthetic data."""
    from hems_tasks.demo.community import write

    config = write(folder, homes)
    print(f"wrote {config}: {homes} synthetic homes. Its comments say how to switch to your own data.")
    print(f"next: hems check {shlex.quote(str(config))}")
