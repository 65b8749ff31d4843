"""Wall-clock times to UTC, through the hour that is skipped in spring and the one that comes twice in autumn."""

import datetime as dt
import re
import zoneinfo
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hems_tasks.ingest.files._advice import Unstated
from hems_tasks.ingest.files.reading import Job
from hems_tasks.ingest.files.vocabulary import fold
from hems_tasks.layout import Array

_WITH_SUMMER_TIME = {
    r"cest|mesz": "Europe/Brussels",
    r"eest": "Europe/Helsinki",
    r"wet west|bst": "Europe/Lisbon",
}
_LOOSE = {r"cet|mez": "Europe/Brussels", r"eet": "Europe/Helsinki", r"wet": "Europe/Lisbon"}
"""Most who write CET mean summer time as well, but not all."""
_EXAMPLES = ("Europe/Amsterdam", "Europe/Helsinki", "Europe/Lisbon", "UTC")


@dataclass(frozen=True)
class Placed:
    """Stamps in UTC."""

    utc_s: Array
    """NaN for a time that the clocks skipped."""
    unsure: Array
    """In the repeated hour, with nothing to tell which time round."""


def stated_zone(text: str) -> dt.tzinfo | None:
    """The zone that a header or title states beyond doubt."""
    if (named := re.search(r"\b[A-Z][a-z]+/[A-Z][A-Za-z_]+", text)) and named[0] in zoneinfo.available_timezones():
        return zoneinfo.ZoneInfo(named[0])
    if shifted := re.search(r"(?i)(?:utc|gmt) ?([+-])(1[0-4]|0?\d):?([03]0|45)?(?!\d)", text):
        offset = dt.timedelta(hours=int(shifted[2]), minutes=int(shifted[3] or 0))
        return dt.timezone(-offset if shifted[1] == "-" else offset)
    return _abbreviated(text, _WITH_SUMMER_TIME) or _abbreviated(text, {"utc|gmt": "UTC"})


def _abbreviated(text: str, zones: dict[str, str]) -> dt.tzinfo | None:
    return next(
        (zoneinfo.ZoneInfo(name) for words, name in zones.items() if re.search(rf"\b({words})\b", fold(text))), None
    )


def choose_zone(job: Job, header: str, titles: str) -> dt.tzinfo:
    """The zone of stamps that have no offset."""
    choices = (
        (stated_zone(header), "as the header says"),
        (job.source.timezone and zoneinfo.ZoneInfo(job.source.timezone), "as set"),
        (_abbreviated(header, _LOOSE), "as the header says, with summer time"),
        (stated_zone(titles), "as the title says"),
    )
    for zone, reason in choices:
        if zone:
            job.reading.note(f"times are in {zone}, {reason}")
            return zone
    if job.default_timezone is None:
        cause = "its times have no offset and it states no time zone (any zone named here is only an example)"
        raise Unstated(cause, [{"timezone": zone} for zone in _EXAMPLES])
    job.reading.warn(f"it states no time zone and the source has no `timezone`, so {job.default_timezone} is assumed")
    return zoneinfo.ZoneInfo(job.default_timezone)


def both_folds(wall_s: Array, zone: dt.tzinfo) -> tuple[Array, Array]:
    """The earliest and latest instant at which the clocks showed each time; NaN if they never did."""
    codes, walls = pd.factorize(wall_s)
    naive = pd.DatetimeIndex(walls.astype(np.int64).astype("datetime64[s]"))
    folds = []
    for summer in (True, False):
        local = naive.tz_localize(zone, ambiguous=np.full(len(naive), summer), nonexistent="NaT")
        folds.append(np.r_[np.where(local.isna(), np.nan, local.asi8), np.nan])
    return np.minimum(*folds)[codes], np.maximum(*folds)[codes]


def place(wall_s: Array, offset_s: Array, zone: dt.tzinfo | None, series: Array) -> Placed:
    """Within each series, the file's order tells the two passes through the repeated hour apart."""
    utc_s, unsure = wall_s - offset_s, np.zeros(len(wall_s), bool)
    if zone is None:
        return Placed(utc_s, unsure)
    naive = np.isnan(offset_s)
    early, late = both_folds(wall_s, zone)
    utc_s[naive] = early[naive]
    rows = np.flatnonzero(naive & (late > early))
    if len(rows):
        rows = rows[::-1] if _newest_first(wall_s, series) else rows
        twice = pd.DataFrame({"series": series[rows], "night": wall_s[rows] // 10**7, "wall": wall_s[rows]})
        same, night = twice.groupby(["series", "wall"])["wall"], twice.groupby(["series", "night"])["wall"]
        repeated = (same.transform("size") > 1).to_numpy()
        turned_back = (twice["wall"] < night.cummax()).groupby([twice["series"], twice["night"]])
        second = np.where(repeated, same.cumcount() % 2 == 1, turned_back.cummax())
        utc_s[rows[second]] = late[rows[second]]
        unsure[rows] = ~repeated & ~turned_back.transform("any").to_numpy()
    return Placed(utc_s, unsure)


def _newest_first(wall_s: Array, series: Array) -> bool:
    order = np.argsort(series, kind="stable")
    return bool(np.sign(np.diff(wall_s[order]))[np.diff(series[order]) == 0].sum() < 0)
