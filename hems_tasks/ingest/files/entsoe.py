"""Price documents of the ENTSO-E Transparency Platform: A44 (day-ahead) and A85 (imbalance), zipped or not."""

import datetime as dt
import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from xml.etree.ElementTree import Element

import numpy as np
import pandas as pd

from hems_tasks.errors import HemsError
from hems_tasks.ingest.files import archives, limits
from hems_tasks.ingest.files._shapes.xml_tree import parse_xml, text_of
from hems_tasks.layout import LAYOUTS

_KINDS = {"A44": "day_ahead_prices", "A85": "imbalance_prices"}
_CATEGORIES = {"A04": ("long_eur_mwh",), "A05": ("short_eur_mwh",)}
_INTERMEDIATE = "A01"
_QUARTER_HOURS_FROM_S = int(dt.datetime(2025, 9, 30, 22, tzinfo=dt.UTC).timestamp())
"""When the coupled auction went from hours to quarter-hours."""


class Acknowledgement(HemsError):
    """The platform's way of saying that it has no data, or refuses the query."""

    def __init__(self, reason: str) -> None:
        super().__init__(f"ENTSO-E sent no prices: {reason}")
        self.reason = reason


@dataclass(frozen=True)
class _Curve:
    """One column's prices over one period."""

    column: str
    start_s: int
    step_s: int
    steps: int
    prices: dict[int, float]
    holds: bool
    """Curve type A03: a point that repeats the one before is left out."""
    status: str = ""
    """The document's: A01 for intermediate prices, and A02 for final ones."""

    def table(self) -> pd.DataFrame:
        given = np.array(sorted(self.prices))
        positions = np.arange(given[0], self.steps + 1) if self.holds else given
        prices = np.array([self.prices[at] for at in given])[np.searchsorted(given, positions, "right") - 1]
        starts = self.start_s + (positions - 1) * self.step_s
        return pd.DataFrame(
            {"start_s": starts, "step_s": self.step_s, "column": self.column, "price": prices, "status": self.status}
        )


def parse_entsoe(kind: str, data: bytes, note: Callable[[str], None] = lambda text: None) -> pd.DataFrame:
    """The coupled day-ahead auction's prices, or the imbalance prices, as one table in the layout of `kind`."""
    documents = [content for _, content in archives.unzip(data)] if archives.is_zip(data) else [data]
    series, refusal = [], None
    for document in documents:
        try:
            series += _series(kind, parse_xml(document))
        except Acknowledgement as error:
            refusal = error
    if not series:
        raise refusal or HemsError("the document holds no prices")
    curves = [curve for one in _wanted(kind, series, note) for curve in _curves(kind, one)]
    if not curves:
        raise HemsError("the document holds no prices")
    limits.check_count("intervals", sum(curve.steps for curve in curves), limits.INTERVALS)
    points = _one_resolution(pd.concat([curve.table() for curve in curves], ignore_index=True), note)
    note(f"ENTSO-E document with {kind.replace('_', ' ')} in EUR/MWh; times are UTC")
    if implied := sum(c.steps + 1 - min(c.prices) - len(c.prices) for c in curves if c.holds):
        note(f"{implied} omitted points repeat the price before them")
    points = points.drop_duplicates(["start_s", "column"], keep="last")
    table = points.pivot(index=["start_s", "step_s"], columns="column", values="price").reset_index()
    marks = {}
    if kind == "imbalance_prices" and points["status"].any():
        marks["intermediate"] = 1.0 * table["start_s"].isin(points["start_s"][points["status"] == _INTERMEDIATE])
        if marks["intermediate"].any():
            note("some prices are intermediate, so days that are settled at them stay provisional")
    return pd.DataFrame(
        {
            "time": pd.to_datetime(table["start_s"], unit="s", utc=True).dt.as_unit("ns"),
            "minutes": table["step_s"] // 60,
        }
        | {name: table.get(name, np.nan) for name in LAYOUTS[kind].values}
        | marks
    )


def _series(kind: str, root: Element) -> list[Element]:
    if root.tag == "Acknowledgement_MarketDocument":
        reasons = [text_of(reason, "text") or f"code {text_of(reason, 'code')}" for reason in root.iter("Reason")]
        raise Acknowledgement("; ".join(reasons) or "no reason given")
    found = _KINDS.get(text_of(root, "type"))
    if found is None:
        raise HemsError(f"<{root.tag}> of type {text_of(root, 'type')!r} is not an ENTSO-E price document (A44 or A85)")
    if found != kind:
        raise HemsError(f"it holds {found}, not {kind}")
    series = root.findall("TimeSeries")
    for one in series:
        one.extend([*root.findall("area_Domain.mRID"), *root.findall("docStatus")])
    return series


def _wanted(kind: str, series: list[Element], note: Callable[[str], None]) -> list[Element]:
    if kind == "day_ahead_prices":
        coupled = [
            one
            for one in series
            if text_of(one, "contract_MarketAgreement.type") in ("", "A01")
            and text_of(one, "classificationSequence_AttributeInstanceComponent.position") in ("", "1")
        ]
        if not coupled:
            raise HemsError("it holds only intraday or second auctions, not the coupled day-ahead auction (sequence 1)")
        if len(coupled) < len(series):
            note(f"left out {len(series) - len(coupled)} series of other auctions than the coupled one (sequence 1)")
        series = coupled
    units = [
        f"{text_of(s, 'currency_Unit.name') or 'EUR'}/{text_of(s, 'price_Measure_Unit.name') or 'MWH'}" for s in series
    ]
    series = [one for one, unit in zip(series, units, strict=True) if unit.upper() == "EUR/MWH"]
    if not series:
        raise HemsError(f"its prices are in {units[0]}, and hems works in EUR/MWh")
    zones = {text_of(one, "in_Domain.mRID") or text_of(one, "area_Domain.mRID") for one in series} - {""}
    if len(zones) > 1:
        raise HemsError(f"it mixes the zones {', '.join(sorted(zones))}; download one zone")
    return series


def _curves(kind: str, series: Element) -> Iterator[_Curve]:
    for period in series.iter("Period"):
        start_s, end_s = (_seconds(text_of(period, f"timeInterval/{edge}")) for edge in ("start", "end"))
        step_s = _resolution_s(text_of(period, "resolution"))
        steps = (end_s - start_s) // step_s
        columns: dict[str, dict[int, float]] = {}
        for point in period.iter("Point"):
            position, price = _point(point, steps)
            # A price without a category is a single price, for both directions.
            for column in _CATEGORIES.get(text_of(point, "imbalance_Price.category"), LAYOUTS[kind].values):
                columns.setdefault(column, {})[position] = price
        for column, prices in columns.items():
            yield _Curve(
                column,
                start_s,
                step_s,
                steps,
                prices,
                text_of(series, "curveType") == "A03",
                text_of(series, "docStatus/value"),
            )


def _point(point: Element, steps: int) -> tuple[int, float]:
    position, price = (
        text_of(point, "position"),
        text_of(point, "price.amount") or text_of(point, "imbalance_Price.amount"),
    )
    if not re.fullmatch("[0-9]{1,9}", position) or not 1 <= int(position) <= steps:
        raise HemsError(f"a point's position, {position[:40]!r}, is not within its period of {steps} steps")
    try:
        amount = float(re.sub(r",(?=\d{3}\.)", "", price))  # the platform has sent 1,234.56
    except ValueError:
        amount = math.nan
    if not math.isfinite(amount):
        raise HemsError(f"the price at position {position}, {price[:40]!r}, is not a number")
    return int(position), amount


def _seconds(text: str) -> int:
    try:
        time = dt.datetime.fromisoformat(text)
    except ValueError:
        time = None
    if time is None or time.tzinfo is None or not 1970 <= time.year < 2200:
        raise HemsError(f"a period's start or end, {text[:40]!r}, is not a time such as 2024-06-01T22:00Z")
    return int(time.timestamp())


def _resolution_s(text: str) -> int:
    found = re.fullmatch(r"PT([1-9][0-9]{0,3})([MH])", text)
    if not found:
        raise HemsError(f"the resolution {text[:40]!r} is not in minutes or hours, such as PT15M")
    return int(found[1]) * (60 if found[2] == "M" else 3600)


def _one_resolution(points: pd.DataFrame, note: Callable[[str], None]) -> pd.DataFrame:
    """Where resolutions overlap, keeps the one that the coupled auction had at the time."""
    if points["step_s"].nunique() == 1:
        return points
    hourly_era = (points["start_s"] < _QUARTER_HOURS_FROM_S) & (points["column"] == "price_eur_mwh")
    rank = points["step_s"].where(~hourly_era, -points["step_s"])
    kept = points[:0]
    for _, rivals in points.groupby(rank):
        starts, ends = np.sort(kept["start_s"]), np.sort(kept["start_s"] + kept["step_s"])
        begun = np.searchsorted(starts, rivals["start_s"] + rivals["step_s"])
        kept = pd.concat([kept, rivals[begun == np.searchsorted(ends, rivals["start_s"], "right")]])
    if len(kept) < len(points):
        note(f"left out {len(points) - len(kept)} points that cover the same time at another resolution")
    return kept
