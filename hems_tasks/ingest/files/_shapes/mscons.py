"""EDIFACT MSCONS, in which meter operators send load profiles and counter readings."""

import datetime as dt
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field

from hems_tasks.errors import HemsError
from hems_tasks.ingest.files import limits
from hems_tasks.ingest.files._advice import NoReadings
from hems_tasks.ingest.files._shapes.metered import Quantity
from hems_tasks.ingest.files.header import listed
from hems_tasks.ingest.files.reading import Job

Segment = list[list[str]]
"""The tag and each data element, as their components."""

_UNITS = {"KWH": "kWh", "MWH": "MWh", "WHR": "Wh", "KWT": "kW", "MAW": "MW", "WTT": "W"}
_OBIS = re.compile(r"(?:(\d+)-\w+:)?(\d+)\.(\d+)\.\w+")
_DIRECTIONS = {"1": "import", "2": "export"}
_OBIS_UNITS = {"8": "kWh", "9": "kWh", "10": "kWh", "29": "kWh", "5": "kW"}
"""By the code's second number: a counter, three kinds of energy in a period, and mean power."""
_NOT_MEASURED = {"20": "unusable", "187": "a forecast"}
_ESTIMATED = ("67", "201", "Z18")
_START, _END, _PERIOD, _STEP = "163", "164", "324", "672"
_READ_AT = ("7", "9")


def is_edifact(text: str) -> bool:
    return re.match(r"\s*(UNA[^\w\s]{4}.[^\w]\s*UN[BH]|UN[BH]\+)", text[:100]) is not None


@dataclass
class _Value:
    qualifier: str
    amount: str
    unit: str
    dates: dict[str, list[str]]


@dataclass
class _Line:
    """One register of one location."""

    location: str
    dates: dict[str, list[str]]
    """Those given for the whole message, location or register."""
    register: str = ""
    unit: str = ""
    values: list[_Value] = field(default_factory=list)


def mscons_quantities(job: Job, text: str) -> list[Quantity]:
    """The active electrical energy and power in all of a file's messages."""
    limits.check_bytes("the EDIFACT", len(text), limits.DOCUMENT_BYTES)
    lines = [line for message in _messages(job, text) for line in _lines(message) if line.values]
    quantities: list[Quantity] = []
    others = set()
    statuses: Counter[str] = Counter()
    for line in lines:
        own = list(_quantities(line))
        quantities += own
        if own:
            statuses.update(value.qualifier for value in line.values)
        else:
            others.add(line.register or line.unit or line.values[0].unit)
    if not quantities:
        raise NoReadings(
            "it holds no active electrical energy" + (f", only {listed(sorted(others))}" if others else "")
        )
    job.reading.note("MSCONS; a line number counts its quantities")
    if others:
        job.reading.note(f"left out {listed(sorted(others))}, which is not active electrical energy")
    for qualifier in _NOT_MEASURED.keys() & statuses:
        job.reading.warn(f"values read as gaps, being marked as {_NOT_MEASURED[qualifier]}: {statuses[qualifier]}")
    if estimated := sum(statuses[qualifier] for qualifier in _ESTIMATED):
        job.reading.note(f"values that the sender has estimated: {estimated}")
    return quantities


def _segments(text: str) -> Iterator[Segment]:
    """Line breaks mean nothing in EDIFACT. Each interchange may choose its own separators."""
    from pydifact.control import Characters
    from pydifact.exceptions import EDISyntaxError
    from pydifact.parser import Parser
    from pydifact.tokenizer import Tokenizer

    for interchange in re.split(r"(?=UNA[^\w\s]{4}.[^\w]\s*UN[BH])", text.replace("\n", "").strip()):
        stated = interchange.startswith("UNA")
        characters = Characters.from_str(interchange[:9]) if stated else Characters()
        tokens = Tokenizer().get_tokens(interchange[9 if stated else 0 :].strip(), characters)
        try:
            for segment in Parser().convert_tokens_to_raw_segments(tokens):
                yield [[part.strip() for part in ([item] if isinstance(item, str) else item or [])] for item in segment]
        except EDISyntaxError as error:
            raise HemsError(f"it is not valid EDIFACT, or is cut short ({error})") from None


def _part(segment: Segment, element: int, component: int = 0) -> str:
    parts = segment[element] if element < len(segment) else []
    return parts[component] if component < len(parts) else ""


def _messages(job: Job, text: str) -> Iterator[list[Segment]]:
    message: list[Segment] = []
    for segment in _segments(text):
        tag = _part(segment, 0)
        if tag == "UNH" and message:
            break
        if tag == "UNH" and _part(segment, 2) != "MSCONS":
            raise NoReadings(f"it is an EDIFACT message of type {_part(segment, 2)[:20]!r}, not MSCONS")
        if tag == "UNH" or message:
            message.append(segment)
        if tag == "UNT" and message:
            if _part(segment, 1).lstrip("0") != str(len(message)):
                job.reading.warn(f"a message has {len(message)} segments, but counts {_part(segment, 1)[:20]}")
            yield message
            message = []
    if message:
        raise HemsError("a message is cut short, as it has no UNT segment; download it again")


def _lines(message: list[Segment]) -> list[_Line]:
    """A DTM belongs to the quantity, register, location or message that was last begun."""
    lines: list[_Line] = []
    location = ""
    of_message: dict[str, list[str]] = {}
    of_location = dates = of_message
    for segment in message:
        tag = _part(segment, 0)
        if tag == "LOC":
            # Some put the id at the end of a composite: LOC+172+::87:CH102...
            location = _part(segment, 2) or _part(segment, 2, 3) or location
            of_location = dates = dict(of_message)
        elif tag == "LIN":
            dates = dict(of_location)
            lines.append(_Line(location, dates, _part(segment, 3)))
        elif tag == "DTM":
            dates[_part(segment, 1)] = [_part(segment, 1, 1), _part(segment, 1, 2)]
        elif tag == "PIA" and lines and _part(segment, 1) == "5":
            # Some do not release the colon within an OBIS code, which splits it in two.
            whole = f"{_part(segment, 2)}:{_part(segment, 2, 1)}"
            lines[-1].register = whole if re.fullmatch(r"\d+-\d+", _part(segment, 2)) else _part(segment, 2)
        elif tag == "MEA" and lines and _part(segment, 1) == "AAZ":
            lines[-1].unit = _part(segment, 3)
        elif tag == "QTY" and lines:
            dates = {}
            lines[-1].values.append(_Value(_part(segment, 1), _part(segment, 1, 1), _part(segment, 1, 2), dates))
    return lines


def _quantities(line: _Line) -> Iterator[Quantity]:
    code = _OBIS.match(line.register)
    if code and (code[1] not in (None, "1") or code[2] not in _DIRECTIONS or code[3] not in _OBIS_UNITS):
        return
    counter = code[3] == "8" if code else None
    for at, value in enumerate(line.values):
        stated = value.unit or line.unit
        if stated and stated.upper() not in _UNITS:
            continue
        unit = _UNITS[stated.upper()] if stated else _OBIS_UNITS[code[3]] if code else ""
        start, end = _period(line, value, at)
        if counter:
            start, end = end or start, ""
        amount = "" if value.qualifier in _NOT_MEASURED else value.amount.replace(",", ".")
        direction = _DIRECTIONS[code[2]] if code else ""
        yield Quantity(line.location, start, end, line.register, direction, unit, amount, counter)


def _period(line: _Line, value: _Value, at: int) -> tuple[str, str]:
    """A value's own dates, or its place in a series with a start and a step, or a register's only value's dates."""
    zone = line.dates.get("ZZZ", [""])[0]
    if not value.dates and _START in line.dates and _STEP in line.dates:
        minutes, form = line.dates[_STEP]
        if form != "806" or not re.fullmatch(r"[0-9]{1,5}", minutes):
            raise HemsError(f"the step of {line.register!r}, {minutes[:20]!r}, is not in minutes")
        first = _time(line.dates[_START][0], zone)
        start, end = (first + dt.timedelta(minutes=int(minutes) * steps) for steps in (at, at + 1))
        return start.isoformat(), end.isoformat()
    dates = value.dates or (line.dates if len(line.values) == 1 else {})
    stamps = [dates[qualifier][0] for qualifier in (_START, _END) if qualifier in dates]
    if _PERIOD in dates:
        stamps = re.findall(r"\d{12}(?:[+-]\d\d(?=\d{12}|$))?", dates[_PERIOD][0])
    stamps = stamps or [dates[qualifier][0] for qualifier in _READ_AT if qualifier in dates][:1]
    if not stamps:
        raise HemsError(f"quantity {at + 1} of {line.register!r} has no date")
    times = [_time(stamp, zone).isoformat() for stamp in stamps]
    return times[0], times[1] if len(times) > 1 else ""


def _time(text: str, zone: str) -> dt.datetime:
    """Formats 102, 203, 204, 303 and 304. `zone` is the message's hours ahead of UTC, if it states them."""
    offset = f"{int(zone):+03}" if re.fullmatch(r"[+-]?[0-9]{1,2}", zone) else ""
    if found := re.fullmatch(r"(19[7-9]\d{5}|2[01]\d{6})(\d{4}(?:\d\d)?)?([+-]\d\d(?:\d\d)?|Z)?", text):
        with suppress(ValueError):
            return dt.datetime.fromisoformat(f"{found[1]}T{found[2] or '0000'}{found[3] or offset}")
    raise HemsError(f"the date {text[:40]!r} is not one such as 202406011300+02")
