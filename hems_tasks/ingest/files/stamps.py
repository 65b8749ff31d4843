"""Dates and times as they are spelled, turned into the wall-clock time that they show."""

import datetime as dt
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hems_tasks.ingest.files.grid import distinct
from hems_tasks.ingest.files.vocabulary import DATE_FILLER, END, ISSUED, MONTHS, START, TOTAL_ROW, WEEKDAY, fold
from hems_tasks.layout import Array

DAY_S = 86_400
ORDERS = ("dmy", "mdy", "ymd")
_ZONE_HOURS = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "mez": 1}
_ZONE_HOURS |= {"cest": 2, "mesz": 2, "eet": 2, "eest": 3}
_DATED = r".*(?:\d{4}|\d[-./]\d\d?[-./]\d\d).*"
_RESPELLINGS = (
    (r"\pZ+", " "),
    (r"\b(0?[1-3]) ?[AB](:\d\d)", r"\1\2"),  # autumn's two hours, 2A and 2B, which their order tells apart
    (r"^(\d{8})[T _]?(\d\d)(\d\d)(\d\d)?(Z|[+-]\d{4})?$", r"\1 \2:\3:0\4\5"),
    (r"^(20\d{6})(\d\d)$", r"\1 \2:00"),
    (r"^(\d{4}-\d\d-\d\d)[T ](\d\d)(Z|[+-]\d\d:\d\d)?$", r"\1 \2:00\3"),
    (rf"^({_DATED}[T ])(\d\d?)\.(\d\d)\.(\d\d)(Z?)$", r"\1\2:\3:\4\5"),
    (rf"^({_DATED}[T ])(\d\d?)\.(\d\d)$", r"\1\2:\3"),
    (rf"^({_DATED} )(\d\d?) ?([AaPp][Mm])$", r"\1\2:00 \3"),
    (r"^(\d\d?:\d\d(?::\d\d)?),? (\d+[-./]\d+[-./]\d+)$", r"\2 \1"),
    (r"(:\d\d)[.,]\d+", r"\1"),
)
_DATE_AND_CLOCK = r"(?s)^(?P<date>.*?)(?:(?:^|[Tt ,_]+)(?P<clock>\d\d?[:h]\d\d.*))?$"
_CLOCK = re.compile(
    r"(\d\d?)[:h]([0-5]\d)(?::0?([0-5]?\d))? ?(?:([ap])\.?m\.?|(?:uhr|h|u)\b)?"
    r" ?\(?([a-z]{1,4})? ?(?:([+-])(\d\d?):?([0-5]\d)?)?\)?(?: ?\[[\w/+-]+\]| \(?[a-z]{3,4}\)?)?"
)
_RANGES = (
    r"^(?P<start>.*\d)(?P<zone>[^0-9]{0,8}?)\pZ*(?:\pZ-\pZ|[\x{2013}\x{2014}]|\pZ(?:to|tot|bis|à)\pZ)\pZ*(?P<end>\d.*)$",
    r"^(?P<start>.*:\d\d)(?P<zone>Z?)[-/](?P<end>\d+[-./]\d+[-./]\d+.*)$",
    r"^(?P<start>(?:.*\d\d[./]\d{2,4} |)\d\d?:\d\d)(?P<zone>)-(?P<end>\d\d?:\d\d)$",
    r"^(?P<start>\d\d?)(?P<zone>)-(?P<end>\d\d?)h?$",
)
_SERIAL_DAYS = (30_000, 80_000)
_SERIAL_EPOCH_DAYS = 25_569


@dataclass(frozen=True)
class Spelled:
    """A column of stamps, cut into date and time of day."""

    date_codes: Array
    dates: list[str]
    clock_s: Array
    """Seconds after midnight; 0 if there is no time, NaN if it cannot be read."""
    has_clock: Array
    offset_s: Array
    """NaN where the stamp gives none."""

    def midnights_s(self, order: str) -> Array:
        """Each row's date, as seconds since 1970; NaN if it is not a date."""
        return np.array([day_number(date, order) for date in self.dates])[self.date_codes] * DAY_S


def spell_out(cells: pa.Array) -> Spelled:
    codes, texts = distinct(cells)
    for pattern, replacement in _RESPELLINGS:
        texts = pc.replace_substring_regex(texts, pattern, replacement)
    parts = pc.extract_regex(texts, _DATE_AND_CLOCK)
    date_codes, dates = distinct(parts.field("date"))
    clock_codes, clocks = distinct(parts.field("clock"))
    read = np.array([(*_clock(text), bool(text)) for text in clocks.to_pylist()]).reshape(-1, 3)[clock_codes]
    return Spelled(date_codes[codes], dates.to_pylist(), read[codes, 0], read[codes, 2] > 0, read[codes, 1])


def _clock(text: str) -> tuple[float, float]:
    if not text:
        return 0, np.nan
    found = _CLOCK.fullmatch(text.lower().strip())
    if not found or (found[5] and found[5] not in _ZONE_HOURS):
        return np.nan, np.nan
    hour = int(found[1]) % 12 + 12 * (found[4] == "p") if found[4] and int(found[1]) <= 12 else int(found[1])
    seconds = hour * 3600 + int(found[2]) * 60 + int(found[3] or 0)
    offset = _ZONE_HOURS[found[5]] * 3600 if found[5] else np.nan
    if found[6]:
        offset = (int(found[7]) * 3600 + int(found[8] or 0) * 60) * (-1 if found[6] == "-" else 1)
    return (np.nan, np.nan) if seconds > DAY_S or abs(offset) > 14 * 3600 else (seconds, offset)


@lru_cache(maxsize=65_536)
def day_number(text: str, order: str) -> float:
    """Days since 1970, or NaN. `order` counts only where the date's own form leaves it open."""
    fields = _fields(text, order) if len(text) < 60 else None
    if fields is None or len(fields["y"]) not in (2, 4):
        return np.nan
    try:
        year = int(fields["y"])
        century = 0 if len(fields["y"]) == 4 else 2000 if year < 70 else 1900
        date = dt.date(century + year, int(fields["m"]), int(fields["d"]))
    except (ValueError, OverflowError):
        return np.nan
    return (date - dt.date(1970, 1, 1)).days if 1970 <= date.year < 2200 else np.nan


def _fields(text: str, order: str) -> dict[str, str] | None:
    if re.fullmatch(r"(19|20)\d{6}", text):
        return {"y": text[:4], "m": text[4:6], "d": text[6:]}
    digits = re.findall(r"\d+", text)
    words = [word for word in re.findall(r"[^\W\d]+", fold(text)) if not DATE_FILLER.are(word)]
    if len(digits) == 3 and _is_weekday(words, text) and not re.search(r"[:,]\d", text):
        if len(digits[0]) != 4 and len(digits[2]) == 4 and order == "ymd":
            return None
        return dict(zip("ymd" if len(digits[0]) == 4 else order, digits, strict=True))
    if len(digits) == 2 and words and _is_weekday(words[:-1], text):
        month = next((number for number, names in enumerate(MONTHS, 1) if names.are(words[-1])), 0)
        return dict(zip("yd" if len(digits[0]) == 4 else "dy", digits, strict=True)) | {"m": str(month)}
    return None


def _is_weekday(words: list[str], date: str) -> bool:
    """A word beside a date is its weekday in some language, unless it is known to say something else."""
    if all(map(WEEKDAY.are, words)):
        return True
    labels = ":" in date or any(kind.are(word) for word in words for kind in (TOTAL_ROW, START, END, ISSUED))
    alone = len(words) == 1 or (len(words) == 2 and re.search(r"[^\W\d]-[^\W\d]", date) is not None)
    glued = re.search(r"[^\W\d]\d|\d[^\W\d]", date)
    return alone and not labels and not glued and re.search(r"\d[-./ ]\D{0,12}\d+\D+\d|\d{4}", date) is not None


def is_date(text: str) -> bool:
    return any(not np.isnan(day_number(text, order)) for order in ORDERS)


def likely_orders(dates: Sequence[str]) -> tuple[list[str], str]:
    """The orders that the dates leave open, each giving other days, and what ruled out the rest."""
    days = {order: np.array([day_number(date, order) for date in dates]) for order in ORDERS}
    valid = {order: np.isfinite(found).sum() for order, found in days.items()}
    orders = list({days[o].tobytes(): o for o in ORDERS[::-1] if valid[o] == max(valid.values())}.values())[::-1]
    if len(orders) == 1:
        return orders, "" if len({found.tobytes() for found in days.values()}) == 1 else "no other order gives dates"
    if "dmy" in orders and all(re.search(r"\d\. ?\d+\.", date) for date in dates if is_date(date)):
        return ["dmy"], "dates with dots start with the day"
    consecutive = [order for order in orders if _consecutive(days[order])]
    return (consecutive, "only so do the days follow each other") if len(consecutive) == 1 else (orders, "")


def _consecutive(days: Array) -> bool:
    gaps = np.diff(np.unique(days[np.isfinite(days)]))
    return len(gaps) > 0 and (gaps == 1).mean() >= 0.5


def split_range(cells: pa.Array) -> tuple[pa.Array, pa.Array] | None:
    """The starts and ends of a column of intervals, such as `00:00 - 00:15`."""
    for pattern in _RANGES:
        sample = pc.extract_regex(cells[:50], pattern)
        if sample.null_count < len(sample) / 2:
            parts = pc.extract_regex(cells, pattern)
            start = pc.binary_join_element_wise(parts.field("start"), parts.field("zone"), "")
            return pc.if_else(parts.is_valid(), start, cells), pc.if_else(parts.is_valid(), parts.field("end"), "")
    return None


def counted_stamp(cell: str) -> str:
    """A spreadsheet's day number, or Unix time in any unit, spelled as a stamp. Other cells stay as they are."""
    if not re.fullmatch(r"[0-9]{5,19}([.,][0-9]+)?", cell) or re.fullmatch(r"20[0-9]{6}([0-9]{2}){0,3}", cell):
        return cell
    number = float(cell.replace(",", "."))
    if _SERIAL_DAYS[0] < number < _SERIAL_DAYS[1]:
        # A day number with few decimals is a few seconds off.
        return str(np.datetime64(round((number - _SERIAL_EPOCH_DAYS) * DAY_S / 60), "m"))
    seconds = next((number / per for per in (1, 1e3, 1e6, 1e9) if 9e8 < number / per < 4e9), None)
    return cell if seconds is None else f"{np.datetime64(round(seconds), 's')}Z"


def dated(cells: pa.Array) -> Array:
    """Which cells start with a date."""
    first = pc.replace_substring_regex(cells, r"^(.{6,}?)(\pZ+-\pZ|\pZ*[\x{2013}\x{2014}]).*", r"\1")
    spelled = spell_out(first)
    return np.array([is_date(date) for date in spelled.dates], bool)[spelled.date_codes]
