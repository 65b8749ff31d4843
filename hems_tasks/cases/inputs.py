"""A case's folder of CSV files, read and checked.

An edited copy may have any number of hours and scenarios. reference.csv leaves the split of the profit into day-ahead
and real time blank where it is not unique.
"""

import difflib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from hems_tasks.errors import HemsError
from hems_tasks.ingest.files.tables import read_table
from hems_tasks.layout import Array

SHIPPED = Path(__file__).parent / "data"


@dataclass(frozen=True)
class Range:
    low: float = -math.inf
    high: float = math.inf
    open_below: bool = False
    whole: bool = False

    def fault(self, value: float) -> str | None:
        if math.isnan(value):
            return "is empty; fill it in"
        if math.isinf(value):
            return "must be a finite number"
        if self.open_below and value <= self.low:
            return f"must be above {self.low:g}, not {value:g}"
        if value < self.low:
            return f"must be {self.low:g} or more, not {value:g}"
        if value > self.high:
            return f"must be {self.high:g} or less, not {value:g}"
        return f"must be a whole number, not {value:g}" if self.whole and value % 1 else None


ANY, NOT_NEGATIVE, POSITIVE = Range(), Range(0), Range(0, open_below=True)
SHARE, EFFICIENCY = Range(0, 1), Range(0, 1, open_below=True)


class Inputs:
    """A file is read when a model first asks for it, so a case needs only what its variant uses."""

    def __init__(self, folder: Path, overrides: Mapping[str, float] | None = None) -> None:
        if not folder.is_dir():
            raise HemsError(f"there is no folder {folder}; the shipped ones, to copy from, are in {SHIPPED}")
        self.folder, self._overrides = folder, dict(overrides or {})
        self._read: dict[tuple[str, str, Range], Array] = {}
        self.used: set[str] = set()

    @cached_property
    def hours(self) -> int:
        return len(self._hour_order("hourly.csv"))

    @cached_property
    def parameters(self) -> dict[str, float]:
        table = self.table("parameters.csv", ["value"], "parameter")
        return dict(zip(table["parameter"], table["value"], strict=True))

    def number(self, name: str, allowed: Range = NOT_NEGATIVE) -> float:
        origin = "--set" if name in self._overrides else self.folder / "parameters.csv"
        if name not in self.parameters:
            raise HemsError(f"{origin}: there is no parameter {name}{_hint(name, list(self.parameters))}")
        value = self._overrides.get(name, self.parameters[name])
        if fault := allowed.fault(value):
            raise HemsError(f"{origin}: {name} {fault}")
        self.used.add(name)
        return value

    def hourly(self, column: str, allowed: Range = ANY, file: str = "hourly.csv") -> Array:
        """[hour], in the order of the `hour` column."""
        if (key := (file, column, allowed)) not in self._read:
            order = self._hour_order(file)
            if len(order) != self.hours:
                raise HemsError(f"{self.folder / file} has {len(order)} hours, and hourly.csv has {self.hours}")
            self._read[key] = self.column(file, column, allowed)[order]
        return self._read[key]

    def scenarios(self, file: str, unit: str, allowed: Range = ANY) -> dict[str, Array]:
        """By name, from columns such as s1_kw."""
        headers = [str(header) for header in self.table(file, ["hour"]) if header != "hour"]
        names = {h.strip().lower().removesuffix(f"_{unit}"): h for h in headers if h.strip().lower().endswith(unit)}
        if not names:
            raise HemsError(f"{self.folder / file}: there is no scenario column; name them s1_{unit}, s2_{unit}, ...")
        return {name: self.hourly(header, allowed, file) for name, header in names.items()}

    def column(self, file: str, name: str, allowed: Range) -> Array:
        values = self.table(file, [name])[name]
        for line, value in values.items():
            if fault := allowed.fault(value):
                raise HemsError(f"{self.folder / file}, line {line}: {name} {fault}")
        return values.to_numpy(float)

    def table(self, file: str, numbers: Sequence[str], key: str | None = None) -> pd.DataFrame:
        """The `key` column, in lower case, names each row once."""
        path, text = self.folder / file, [key] if key else []
        if not path.is_file():
            raise HemsError(f"{self.folder} has no {file}; the shipped cases, to copy from, are in {SHIPPED}")
        table = read_table(path, [*text, *numbers], text)
        for name in (*text, *numbers):
            if name not in table:
                raise HemsError(f"{path}: there is no column {name}{_hint(name, list(map(str, table)))}")
        if table.empty:
            raise HemsError(f"{path} has no rows")
        if key:
            table[key] = table[key].str.strip().str.lower()
            for line, name in table[key][table[key].duplicated()].items():
                raise HemsError(f"{path}, line {line}: {name!r} is given twice; keep one")
        return table

    def _hour_order(self, file: str) -> Array:
        hour = self.column(file, "hour", Range(1, whole=True))
        if len(missing := np.setdiff1d(np.arange(len(hour)) + 1, hour)):
            raise HemsError(f"{self.folder / file}: hour {missing[0]} is missing; count hours from 1, each once")
        return hour.argsort()


def _hint(name: str, present: list[str]) -> str:
    close = difflib.get_close_matches(name, present, 1, cutoff=0.9)
    return f"; rename {close[0]!r} if that is it" if close else ""
