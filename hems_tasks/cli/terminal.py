"""Progress and warnings, on standard error."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.progress import Progress

_LINES_IN_A_LOG = 20


class Bar:
    def __init__(self, display: "Progress", total: int | None) -> None:
        self._display, self._task = display, display.add_task("", total=total)

    def describe(self, doing: str) -> None:
        self._display.update(self._task, description=doing)

    def advance(self) -> None:
        self._display.advance(self._task)

    def reach(self, done: int, total: int) -> None:
        """For work that prints no lines of its own: a log gets a few."""
        self._display.update(self._task, completed=done, total=total)
        if self._display.disable and done * _LINES_IN_A_LOG // total > (done - 1) * _LINES_IN_A_LOG // total:
            print(f"{done} of {total} done", file=sys.stderr)


@contextmanager
def progress(total: int | None = None) -> Iterator[Bar]:
    """A bar on a terminal, or a spinner if there is no total."""
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, SpinnerColumn, TextColumn, TimeRemainingColumn

    console, text = Console(stderr=True), TextColumn("{task.description}", markup=False)
    columns = (BarColumn(), MofNCompleteColumn(), TimeRemainingColumn(), text) if total else (SpinnerColumn(), text)
    with Progress(
        *columns, console=console, transient=True, disable=not console.is_terminal, redirect_stdout=False
    ) as display:
        yield Bar(display, total)


def warn(alerts: Iterable[str]) -> None:
    for alert in alerts:
        print(f"warning: {alert}", file=sys.stderr)
