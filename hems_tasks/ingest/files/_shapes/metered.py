"""What the messages of meter operators have in common: quantities that each name their register and period."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from hems_tasks.ingest.files.header import Column, Table

_HEADERS = ("Connection", "Start", "End", "Register", "Direction", "Unit", "Value")


class Quantity(NamedTuple):
    """All as text. An empty field is one that the message does not give."""

    location: str
    start: str
    end: str
    register: str
    direction: str
    unit: str
    value: str
    counter: bool | None
    """Whether it is a counter's reading; None if only the numbers can tell."""


def metered_tables(quantities: list[Quantity]) -> dict[str, tuple[Table, bool | None]]:
    """The quantities in tables, each with what it says of `counter`.

    Counters stand apart from intervals, and locations apart from those that have other registers.
    """
    registers = defaultdict(set)
    for one in quantities:
        registers[one.location].add((one.register, one.direction, one.unit))
    kinds = {location: frozenset(own) for location, own in registers.items()}
    groups = defaultdict(list)
    for at, one in enumerate(quantities):
        groups[one.counter, bool(one.end), bool(one.unit), kinds[one.location]].append(at)
    tables = {}
    for (counter, *_), rows in groups.items():
        fields = zip(*(quantities[at][:-1] for at in rows), strict=True)
        columns = [Column(name, pa.array(cells)) for name, cells in zip(_HEADERS, fields, strict=True) if any(cells)]
        tables[f"the quantities from number {rows[0] + 1}"] = Table(columns, np.array(rows) + 1), counter
    return tables
