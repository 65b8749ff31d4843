"""Declares the arrays that a kind of device holds (parameters, states, drivers), and how each is pooled."""

import dataclasses
import math
from dataclasses import dataclass
from functools import cache
from typing import Any, Literal

import numpy as np

Pooling = Literal["sum", "mean", "first"]
Role = Literal["parameter", "state", "driver", "planned"]


@dataclass(frozen=True)
class Column:
    role: Role
    description: str
    pooling: Pooling = "sum"
    best: Literal["min", "max"] | None = None
    """For a mean: the end of its range at which a device can do the most. The bound on a pooled solve uses it."""
    default: float | str | None = None
    """A parameter's value where the table gives none. None makes it required."""
    above: float = -math.inf
    at_least: float = -math.inf
    at_most: float = math.inf
    text: bool = False
    starts_at: str | float = 0.0
    """A state's first value, or the parameter that holds it."""
    is_flag: bool = False
    """A parameter that users write as yes or no, and that is held as 1 or 0."""
    is_extra: bool = False
    """Describes hardware that few devices have. Tables, archives and programs need not know the column."""
    only_with: str = ""
    """For an extra state: the parameter without which a device does not have it."""


def _field(column: Column) -> Any:
    return dataclasses.field(default_factory=lambda: np.empty(0), metadata={"column": column})


def parameter(description: str, **options: Any) -> Any:
    """Declares a column of the user's device table, [device]."""
    return _field(Column("parameter", description, **options))


def _extra(description: str, **options: Any) -> Any:
    """Declares an optional parameter, whose default means that the device lacks that feature."""
    return parameter(description, is_extra=True, **options)


def _flag(description: str, default: bool, is_extra: bool = True) -> Any:
    return parameter(description, at_least=0, at_most=1, default=int(default), is_flag=True, is_extra=is_extra)


def state(description: str, **options: Any) -> Any:
    """Declares a value that carries over between steps and days, [device]. Telemetry of the same name replaces it."""
    return _field(Column("state", description, **options))


def driver(description: str, **options: Any) -> Any:
    """Declares an outside input through the day, such as weather or usage.

    It is [device, scenario, step], with one scenario if all are alike.
    """
    return _field(Column("driver", description, **options))


def planned(description: str, **options: Any) -> Any:
    """Declares a value that `plannable` computes for each device, for a pool to add up. Shaped as a state or driver."""
    return _field(Column("planned", description, **options))


def columns(kind: type, role: Role | None = None) -> dict[str, Column]:
    return _columns(kind, role)


@cache
def _extra_defaults(kind: type) -> dict[str, Any]:
    """Returns the value of each optional parameter and state in a device that lacks the feature."""
    return {
        name: column.default if column.role == "parameter" else column.starts_at
        for name, column in columns(kind).items()
        if column.is_extra and column.role != "driver"
    }


@cache
def _columns(kind: type, role: Role | None) -> dict[str, Column]:
    found = {field.name: field.metadata["column"] for field in dataclasses.fields(kind) if "column" in field.metadata}
    return {name: column for name, column in found.items() if role in (None, column.role)}
