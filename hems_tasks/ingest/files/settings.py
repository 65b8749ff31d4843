"""Where a source's files are, and what they cannot say about themselves."""

import codecs
import math
import re
from typing import Literal

from pydantic import ConfigDict, Field, field_validator

from hems_tasks.ingest.files.units import UNITS, unit_named
from hems_tasks.settings import ConfigPath, Section, TimeZone


class FileSource(Section):
    """A source that is read from files. All but `path` is found from the files where they tell."""

    model_config = ConfigDict(coerce_numbers_to_str=True)

    path: ConfigPath
    """One file, a glob, a folder, or a folder that holds a folder per home."""
    timezone: TimeZone | None = None
    """The time zone of timestamps that state none. By default, the community's."""
    columns: dict[str, str | list[str]] = Field(default={})
    """Maps hems' column names, or `end`, to the file's headers or registers, such as `{import_kw: [T1, T2]}`. `"#3"` is
    the third column."""
    where: dict[str, str] = Field(default={})
    """Read only the rows that have these values, such as `{Area: NL}`."""
    unit: str | dict[str, str] | None = None
    """The values' unit, such as `Wh` or `ct/kWh`, or a unit for each of hems' columns."""
    counter: bool | None = None
    """Whether energy is a running total, rather than the amount in each interval."""
    label: Literal["start", "end"] | None = None
    """Which end of its interval a timestamp marks."""
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    """How to read a date such as 01/02/2024."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark, for numbers such as 1,234."""
    encoding: str | None = None
    """The code page of text that is not Unicode, such as `cp1250`."""
    sheet: str | None = None
    """The workbook's sheet. By default, every sheet that holds readings."""
    home_id: str | None = None
    """The home that all of the files belong to."""
    scale: float | dict[str, float] | None = None
    """A factor for the values, such as 0.1 for tenths, or a factor for each of hems' columns."""
    rows: str | None = None
    """The lines of the file or sheet to read, such as `12-107`, or `12-` for all from there on."""
    member: str | list[str] | None = None
    """The files to read from an archive, by name or by a pattern such as `produkt_*`. By default, all with readings."""
    json_path: str | None = None
    """The keys that lead to the readings in JSON, such as `energy.values`. By default, every series in it."""

    def scale_of(self, *columns: str) -> float | None:
        """The factor that `scale` gives for the first of these columns that it names."""
        if isinstance(self.scale, dict):
            return next((self.scale[name] for name in columns if name in self.scale), None)
        return self.scale

    @field_validator("scale")
    @classmethod
    def _are_factors(cls, scale: float | dict[str, float] | None) -> float | dict[str, float] | None:
        for factor in scale.values() if isinstance(scale, dict) else [scale]:
            if factor is not None and (factor == 0 or not math.isfinite(factor)):
                raise ValueError(f"{factor:g} is not a factor; give one such as 0.1")
        return scale

    @field_validator("rows")
    @classmethod
    def _are_lines(cls, rows: str | None) -> str | None:
        if rows is None:
            return None
        found = re.fullmatch(r"\s*([1-9][0-9]{0,9})\s*(?:[-:]\s*([0-9]{0,10})\s*)?", rows)
        if not found or (found[2] and int(found[2]) < int(found[1])):
            raise ValueError(f"{rows!r} is not a first and a last line, such as 12-107")
        return f"{found[1]}-{found[2] or ''}"

    @field_validator("encoding")
    @classmethod
    def _is_an_encoding(cls, name: str | None) -> str | None:
        try:
            "a".encode(name or "utf-8")
        except (LookupError, ValueError):
            raise ValueError(f"{name!r} is not an encoding; give one such as cp1252") from None
        return name and codecs.lookup(name).name

    @field_validator("unit")
    @classmethod
    def _are_units(cls, unit: str | dict[str, str] | None) -> str | dict[str, str] | None:
        for name in [unit] if isinstance(unit, str) else (unit or {}).values():
            if unit_named(name) is None:
                raise ValueError(f"{name!r} is not one of the units {', '.join(known.name for known in UNITS)}")
        return unit
