"""Green Button downloads: an Atom feed of usage points, reading types and blocks of intervals."""

import datetime as dt
import re
from collections.abc import Iterator
from dataclasses import dataclass
from decimal import Decimal
from xml.etree.ElementTree import Element

from hems_tasks.errors import HemsError
from hems_tasks.ingest.files._advice import NoReadings
from hems_tasks.ingest.files._shapes.metered import Quantity
from hems_tasks.ingest.files._shapes.xml_tree import text_of
from hems_tasks.ingest.files.reading import Job

_UNITS = {"72": "Wh", "38": "W"}
_DIRECTIONS = {"": "import", "0": "import", "1": "import", "19": "export", "4": "net"}
_ELECTRICITY = ("", "0", "1", "2")
"""Commodities: none given, and electricity metered on either side of a transformer."""
_PEAKS = ("8", "9")
"""Data qualifiers: the highest and the lowest value of a period."""
_PER_INTERVAL = "4"
"""The accumulation behaviour that rules out a counter."""


@dataclass(frozen=True, eq=False)
class _Resource:
    element: Element
    place: int
    own: str
    """Its address. That of a block lies below its meter reading's, which lies below its usage point's."""
    up: str
    related: frozenset[str]

    def holds(self, other: "_Resource") -> bool:
        below = bool(self.own) and any(address.startswith(f"{self.own}/") for address in (other.own, other.up))
        return below or not self.related.isdisjoint({other.own, other.up} - {""})


def is_green_button(root: Element) -> bool:
    return any(next(root.iter(tag), None) is not None for tag in ("IntervalReading", "UsagePoint", "ReadingType"))


def green_button_quantities(job: Job, root: Element) -> list[Quantity]:
    """The electrical energy and power in the feed. Only several usage points are named, as one alone is often `1`."""
    points, readings, types, blocks = (
        list(_resources(root, tag)) for tag in ("UsagePoint", "MeterReading", "ReadingType", "IntervalBlock")
    )
    electric = [point for point in points if text_of(point.element, "ServiceCategory/kind") in ("", "0")]
    quantities: list[Quantity] = []
    left_out = 0
    for block in blocks:
        reading = next((reading for reading in readings if reading.holds(block)), None)
        kind = next((kind for kind in types if reading and reading.holds(kind)), None) or _by_order(
            types, block, blocks
        )
        if kind is None:
            raise HemsError("a block of intervals is linked to no ReadingType, so its unit and direction are unknown")
        point = next((p for p in points if p.holds(reading or block)), None) or _by_order(points, block, blocks)
        if point is None and len(points) > 1:
            raise HemsError("a block of intervals is linked to none of the several UsagePoints")
        if not _is_electrical(kind.element) or (point and point not in electric):
            left_out += 1
            continue
        location = _name(point, electric) if point and len(electric) > 1 else ""
        quantities += _quantities(block.element, kind.element, location, f"type{types.index(kind) + 1}")
    if not quantities:
        raise NoReadings("it is a Green Button file without intervals of electrical energy or power")
    job.reading.note("Green Button; a line number counts its readings")
    if left_out:
        job.reading.note(f"blocks left out as they hold gas, water, peaks or the like: {left_out}")
    return quantities


def _resources(root: Element, tag: str) -> Iterator[_Resource]:
    for place, entry in enumerate(root.findall("entry") or [root]):
        links = [(link.get("rel"), link.get("href", "").rstrip("/")) for link in entry.findall("link")]
        related = frozenset(address for relation, address in links if relation == "related")
        for element in entry.iter(tag):
            yield _Resource(element, place, dict(links).get("self", ""), dict(links).get("up", ""), related)


def _by_order(candidates: list[_Resource], block: _Resource, blocks: list[_Resource]) -> _Resource | None:
    """Without links: the only one, or the last before the block where each is followed by blocks of its own."""
    if len(candidates) == 1:
        return candidates[0]
    before = [candidate for candidate in candidates if candidate.place <= block.place]
    if not before or (
        len(before) > 1 and not any(before[-2].place <= other.place < before[-1].place for other in blocks)
    ):
        return None
    return before[-1]


def _name(point: _Resource, points: list[_Resource]) -> str:
    ids = [other.own.rpartition("/")[2] for other in points]
    distinct = all(ids) and len(set(ids)) == len(ids)
    return ids[points.index(point)] if distinct else f"usage point {points.index(point) + 1}"


def _is_electrical(kind: Element) -> bool:
    return (
        text_of(kind, "uom") in _UNITS
        and text_of(kind, "commodity") in _ELECTRICITY
        and text_of(kind, "flowDirection") in _DIRECTIONS
        and text_of(kind, "dataQualifier") not in _PEAKS
    )


def _quantities(block: Element, kind: Element, location: str, register: str) -> Iterator[Quantity]:
    power = _whole_number(text_of(kind, "powerOfTenMultiplier") or "0", "powerOfTenMultiplier", 2)
    direction, unit = _DIRECTIONS[text_of(kind, "flowDirection")], _UNITS[text_of(kind, "uom")]
    counter = False if text_of(kind, "accumulationBehaviour") == _PER_INTERVAL else None
    end = text_of(block, "interval/start")
    for reading in block.iter("IntervalReading"):
        start_s = _whole_number(text_of(reading, "timePeriod/start") or end, "start", 10)
        length = text_of(reading, "timePeriod/duration") or text_of(kind, "intervalLength")
        end_s = start_s + _whole_number(length, "duration", 9)
        end = str(end_s)
        value = text_of(reading, "value")
        try:
            value = repr(float(Decimal(value).scaleb(power))) if value else ""
        except (ArithmeticError, ValueError):
            raise HemsError(f"a reading's value, {value[:40]!r}, is not a number") from None
        if end_s > start_s or counter is None:
            stamps = _stamp(start_s), _stamp(end_s) if end_s > start_s else ""
            yield Quantity(location, *stamps, register, direction, unit, value, counter)


def _whole_number(text: str, name: str, digits: int) -> int:
    found = re.fullmatch(rf"(-?[0-9]{{1,{digits}}})(\.0*)?", text)
    if not found:
        raise HemsError(f"a reading's {name}, {text[:40]!r}, is not a whole number of up to {digits} digits")
    return int(found[1])


def _stamp(seconds: int) -> str:
    return dt.datetime.fromtimestamp(seconds, dt.UTC).isoformat()
