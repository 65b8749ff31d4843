"""What a page is made of. Every string in these values is text, and is escaped when the page is rendered."""

import calendar
import datetime as dt
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

Tone = Literal["plain", "good", "info", "warning", "bad"]
Spec = dict[str, Any]
"""A trace or an axis in Plotly's JSON, as made by charts.py."""


def saving_tone(saving_eur: float) -> Tone:
    return "good" if saving_eur >= 0 else "bad"


@dataclass(frozen=True)
class Link:
    text: str
    href: str
    current: bool = False
    download: str = ""
    """The name of the file that it saves."""


@dataclass(frozen=True)
class Mark:
    """A label on figures, such as "Simulated"."""

    text: str
    meaning: str = ""
    tone: Tone = "info"


@dataclass(frozen=True)
class Tile:
    label: str
    value: str
    detail: str = ""
    tone: Tone = "plain"
    marks: Sequence[Mark] = ()
    href: str = ""


@dataclass(frozen=True)
class Tiles:
    tiles: Sequence[Tile]


@dataclass(frozen=True)
class Notice:
    title: str
    text: str = ""
    tone: Tone = "warning"
    link: Link | None = None


@dataclass(frozen=True)
class Empty:
    """Stands where there is nothing to show, and says what to do next."""

    title: str
    advice: str
    command: str = ""
    link: Link | None = None
    wide: bool = True


@dataclass(frozen=True)
class Table:
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str | Link | Mark]]
    numeric: Sequence[int] = ()
    """The columns that are set flush right."""
    totals: Sequence[int] = ()
    """The rows that are set in bold."""
    note: str = ""
    wide: bool = False
    marks: Sequence[Mark] = ()


@dataclass(frozen=True)
class Chart:
    title: str
    x: Spec
    y: Spec
    traces: Sequence[Spec] = ()
    note: str = ""
    wide: bool = False
    marks: Sequence[Mark] = ()
    layout: Spec = field(default_factory=dict)
    """Further keys of Plotly's layout."""
    choices: Sequence[tuple[str, Sequence[Spec]]] = ()
    """Labelled sets of traces, of which a slider shows one."""
    chosen: int = 0


@dataclass(frozen=True)
class Links:
    links: Sequence[Link]
    note: str = ""


@dataclass(frozen=True)
class Calendar:
    days: Mapping[dt.date, tuple[Mark, str]]
    """Each day's state, and its address."""
    legend: Sequence[Mark]

    def months(self) -> list[tuple[dt.date, list[dt.date]]]:
        """Each month's first day, and all its days."""
        return [
            (first, [first.replace(day=n + 1) for n in range(calendar.monthrange(first.year, first.month)[1])])
            for first in sorted({day.replace(day=1) for day in self.days})
        ]


@dataclass(frozen=True)
class Field:
    """Of a form that asks for a page. A change to any but a search sends the form."""

    name: str
    label: str
    value: str
    kind: Literal["select", "date", "search", "text", "lines"] = "select"
    options: Sequence[tuple[str, str]] = ()


@dataclass(frozen=True)
class Form:
    action: str
    fields: Sequence[Field]
    hidden: Mapping[str, object] = field(default_factory=dict)


@dataclass(frozen=True)
class _ActionForm:
    """A form that changes something. Only its button sends it."""

    action: str
    button: str
    fields: Sequence[Field] = ()


Block = Tiles | Notice | Empty | Table | Chart | Links | Calendar | Form | _ActionForm


@dataclass(frozen=True)
class Section:
    """Charts and tables stand two abreast, unless they are wide."""

    title: str
    blocks: Sequence[Block]
    text: str = ""


@dataclass(frozen=True)
class Page:
    title: str
    subtitle: str = ""
    sections: Sequence[Section] = ()
    marks: Sequence[Mark] = ()
    """Shown by the title, and explained at the foot."""
    tools: Sequence[Link | Form] = ()
    refresh_s: int = 0
