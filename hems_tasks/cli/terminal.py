"""Progress and warnings, on standard error."""

import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass


@dataclass(frozen=True)
class Bar:
    describe: Callable[[str], None]
    advance: Callable[[], None]


@contextmanager
def progress(total: int | None = None) -> Iterator[Bar]:
    """A bar on a terminal; nothing in a log, where the lines of finished work tell the progress."""
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, SpinnerColumn, TextColumn, TimeRemainingColumn

    console, text = Console(stderr=True), TextColumn("{task.description}", markup=False)
    columns = (BarColumn(), MofNCompleteColumn(), TimeRemainingColumn(), text) if total else (SpinnerColumn(), text)
    with Progress(
        *columns, console=console, transient=True, disable=not console.is_terminal, redirect_stdout=False
    ) as bar:
        task = bar.add_task("", total=total)
        yield Bar(lambda doing: bar.update(task, description=doing), lambda: bar.advance(task))


def warn(alerts: Iterable[str]) -> None:
    for alert in alerts:
        print(f"warning: {alert}", file=sys.stderr)
