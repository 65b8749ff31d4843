"""When each row's reading was taken, in UTC."""

import datetime as dt
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from hems_tasks.ingest.files import vocabulary as words
from hems_tasks.ingest.files._advice import Refusal, Remedy
from hems_tasks.ingest.files.grid import filled
from hems_tasks.ingest.files.header import Table
from hems_tasks.ingest.files.numbers import parse_numbers
from hems_tasks.ingest.files.reading import Job
from hems_tasks.ingest.files.stamps import DAY_S, Spelled, day_number, is_date, likely_orders, spell_out
from hems_tasks.ingest.files.steps import pack
from hems_tasks.ingest.files.time_columns import Stamps, TimeColumns
from hems_tasks.ingest.files.zones import Placed, both_folds, choose_zone, place
from hems_tasks.layout import Array

_HOUR_S = 3600
_ORDER_NAMES = {"dmy": "day-month-year", "mdy": "month-day-year", "ymd": "year-month-day"}


@dataclass(frozen=True)
class Timing:
    """Each row's stamp. Rows that only pad the hour skipped in spring have NaN."""

    utc_s: Array
    wall_s: Array
    length_s: Array | None
    """Where the file gives both ends of each interval."""
    edge: str | None
    """start or end, where the file shows which."""
    issued_s: Array | None


class Clock:
    """Reads a table's time columns, with one date order and one zone for all of them."""

    def __init__(self, job: Job, table: Table, columns: TimeColumns) -> None:
        self._job, self._table, self._columns = job, table, columns
        self._main = spell_out(columns.main.cells)
        self._end = spell_out(columns.end.cells) if columns.end else None

    def timing(self, series: Array, empty: Array, content: Array | None = None) -> Timing:
        """`series` numbers the rows that must not share a stamp; `empty` marks those with nothing but blanks or 0.

        `content` is equal for rows with the same values.
        """
        main, issued_s = self._columns.main, self._issued_s()
        self._job.reading.note(f"time is {main.header!r}")
        if issued_s is not None:
            series = series * (len(series) + 1) + pd.factorize(issued_s, use_na_sentinel=False)[0]
        series = pd.factorize(series)[0]
        wall_s = self._wall_s(main, self._main)
        if main.ordinals is not None:
            return self._numbered(wall_s, series, empty, issued_s)
        edge = "end" if main.edge is None and (self._main.clock_s == DAY_S).any() else main.edge
        if content is not None and np.isnan(self._main.offset_s).all():
            twins = _spring_twins(wall_s, self._zone, series, empty, content)
            if twins.any():
                self._job.reading.note(
                    "the interval that ends at the spring clock change is given twice, and counts once"
                )
                empty, edge = empty | twins, edge or "end"
        utc_s, edge = self._placed(wall_s, self._main.offset_s, edge, series, empty)
        length_s = self._length_s(wall_s, utc_s) if self._end else None
        return Timing(utc_s, wall_s, length_s, "start" if self._end or main.form == "date" else edge, issued_s)

    @cached_property
    def _zone(self) -> dt.tzinfo:
        header = " ".join(column.described for column in self._columns.main.columns)
        return choose_zone(self._job, header, " ".join(cell for row in self._table.titles for cell in row))

    @cached_property
    def _order(self) -> str:
        source, header = self._job.source, self._columns.main.header
        dates = sorted({*self._main.dates, *(self._end.dates if self._end else ())})
        orders, reason = likely_orders(dates)
        pattern = re.search(r"(?i)(dd|tt|jj|gg)\Wmm|(mm)\Wdd\Wyy", re.sub(r"(?i)(yy|jj|aa)\Wmm\Wdd", "", header))
        if source.date_order:
            orders, reason = [source.date_order], "as given"
        elif len(orders) > 1 and pattern:
            orders, reason = ["mdy" if pattern[2] else "dmy"], "as the header says"
        elif len(orders) > 1:
            date = next(d for d in dates if is_date(d) and day_number(d, orders[0]) != day_number(d, orders[1]))
            raise Refusal(
                f"the date {date!r} could be {' or '.join(_ORDER_NAMES[order] for order in orders)}, "
                "and no other date tells which",
                [{"date_order": order} for order in orders],
            )
        if reason:
            self._job.reading.note(f"dates are {_ORDER_NAMES[orders[0]]} ({reason})")
        return orders[0]

    def _wall_s(self, stamps: Stamps, spelled: Spelled, optional: bool = False) -> Array:
        wall_s = spelled.midnights_s(self._order) + spelled.clock_s
        bad = np.isnan(wall_s) & (filled(stamps.cells) | (not optional))
        self._refuse(bad, stamps, "is not a date and time such as 2024-06-01T13:00+02:00")
        return wall_s

    def _refuse(self, bad: Array, stamps: Stamps, problem: str, remedies: Iterable[Remedy] = ()) -> None:
        if bad.any():
            row = int(bad.argmax())
            cell = stamps.cells[row].as_py()[:80]
            raise Refusal(f"line {self._table.lines[row]}, {stamps.header}: {cell!r} {problem}", remedies)

    def _issued_s(self) -> Array | None:
        if (stamps := self._columns.issued) is None:
            return None
        spelled = spell_out(stamps.cells)
        wall_s = self._wall_s(stamps, spelled, optional=True)
        if not (np.isfinite(wall_s) & np.isnan(spelled.offset_s)).any():
            return wall_s - spelled.offset_s
        # The later of two possible instants, so that a forecast is never known too early.
        utc_s = np.where(np.isnan(spelled.offset_s), both_folds(wall_s, self._zone)[1], wall_s - spelled.offset_s)
        self._refuse(np.isnan(utc_s) & np.isfinite(wall_s), stamps, f"does not exist in {self._zone}")
        return utc_s

    def _placed(
        self, wall_s: Array, offset_s: Array, edge: str | None, series: Array, empty: Array
    ) -> tuple[Array, str | None]:
        if np.isfinite(offset_s).all():
            self._job.reading.note("the stamps carry their offset from UTC")
            return wall_s - offset_s, edge
        placed = place(wall_s, offset_s, self._zone, series)
        if edge != "start" and (faults := _faults(placed, series, empty)):
            # Some write an interval's end by the clock that ran during it: 02:00 in spring, 03:00 twice in autumn.
            before = place(wall_s - 1, offset_s, self._zone, series)
            if _faults(before, series, empty) < faults:
                placed, edge = Placed(before.utc_s + 1, before.unsure), "end"
        self._refuse(
            np.isnan(placed.utc_s) & ~empty,
            self._columns.main,
            f"does not exist in {self._zone}, where the clocks went forward then",
            _steady_zones(wall_s, np.isnan(placed.utc_s) & ~empty, self._zone),
        )
        if placed.unsure.any():
            line = self._table.lines[placed.unsure.argmax()]
            self._job.reading.warn(
                f"line {line}: autumn's clock change repeats this hour, but the file has it once; "
                "it is taken as summer time"
            )
        return placed.utc_s, edge

    def _length_s(self, wall_s: Array, start_s: Array) -> Array:
        stamps, spelled = self._columns.end, self._end
        assert stamps and spelled
        self._job.reading.note(f"each interval ends at {stamps.header!r}")
        end_s = wall_s // DAY_S * DAY_S + spelled.clock_s if stamps.form == "clock" else self._wall_s(stamps, spelled)
        # An end without a date of its own may lie past midnight.
        end_s = end_s + DAY_S * ((end_s <= wall_s) & ((end_s < wall_s - 2 * _HOUR_S) | (end_s % DAY_S == 0)))
        choices = [end_s - spelled.offset_s - start_s]
        if (naive := np.isnan(spelled.offset_s)).any():
            zoned = np.isnan(self._main.offset_s).any()
            by_clock = np.where((end_s - wall_s <= _HOUR_S) | (not zoned), end_s - wall_s, np.nan)
            by_zone = [fold - start_s for fold in both_folds(end_s, self._zone)] if zoned else []
            choices += [np.where(naive, choice, np.nan) for choice in (by_clock, *by_zone)]
        length_s = np.where(np.array(choices) > 0, choices, np.inf).min(axis=0)
        self._refuse(np.isinf(length_s) & np.isfinite(start_s), stamps, "is not a time after the interval's start")
        length_s[np.isinf(length_s)] = 0
        # 00:00 to 00:14:59, or to 00:14, is a quarter of an hour.
        return length_s + (length_s % 60 == 59) + 60 * (length_s % 300 == 240) * (length_s > 300)

    def _numbered(self, midnight_s: Array, series: Array, empty: Array, issued_s: Array | None) -> Timing:
        """Hours or periods that are numbered within each day: 1 to 23, 24 or 25, or by the clock."""
        main = self._columns.main
        number = parse_numbers(main.ordinals, ".").values
        self._refuse(~(number <= 300), main, "has no number for its hour or period")
        hourly = words.HOUR.within(main.columns[1].header) and number.max() <= 25
        fits = [step for step in (3600, 1800, 900, 300) if abs(number.max() * step - DAY_S) <= _HOUR_S + step]
        self._refuse(np.array([not hourly and not fits]), main, "has too few periods to tell how long they are")
        step_s = _HOUR_S if hourly else fits[0]
        first = 0 if number.min() == 0 else 1
        self._job.reading.note(f"periods of {step_s // 60} minutes are numbered from {first} each day")
        wall_s = midnight_s + (number - first) * step_s
        day_start_s, day_end_s = (both_folds(edge, self._zone)[0] for edge in (midnight_s, midnight_s + DAY_S))
        utc_s = day_start_s + wall_s - midnight_s
        twice = pd.DataFrame({"series": series, "day": midnight_s, "number": number}).duplicated().any()
        if ((utc_s >= day_end_s) & ~empty).any() or (twice and (wall_s < midnight_s + DAY_S).all()):
            self._refuse((wall_s >= midnight_s + DAY_S) & (utc_s >= day_end_s) & ~empty, main, "has too many periods")
            by_clock, _ = self._placed(wall_s, np.full(len(wall_s), np.nan), "start", series, empty)
            utc_s = np.where(wall_s < midnight_s + DAY_S, by_clock, utc_s)
        utc_s[utc_s >= day_end_s] = np.nan
        return Timing(utc_s, wall_s, np.full(len(wall_s), step_s), "start", issued_s)


def _spring_twins(wall_s: Array, zone: dt.tzinfo, series: Array, empty: Array, content: Array) -> Array:
    """The rows at 02:00 and 03:00 on the night that makes them one instant, if both give the same reading."""
    twins = np.zeros(len(wall_s), bool)
    skipped = np.isnan(both_folds(wall_s, zone)[0]) & ~empty
    if not skipped.any() or np.isnan(both_folds(wall_s[skipped] - 1, zone)[0]).any():
        return twins
    rows = pd.DataFrame({"series": series, "wall": wall_s, "content": content, "row": np.arange(len(wall_s))})
    pairs = rows[skipped].assign(wall=wall_s[skipped] + _HOUR_S).merge(rows, on=["series", "wall", "content"])
    # With hourly readings no blank rows lie between the two, so their being equal must be no matter of course.
    ordered = rows[~empty].sort_values(["series", "wall"])
    repeats = (ordered["content"].diff() == 0).sum() - len(pairs)
    finer = np.median(np.diff(np.unique(wall_s))) < _HOUR_S if len(pairs) else False
    if len(pairs) == skipped.sum() and (finer or repeats <= 0.1 * len(ordered)):
        twins[pairs[["row_x", "row_y"]].to_numpy().ravel()] = True
    return twins


def _steady_zones(wall_s: Array, skipped: Array, zone: dt.tzinfo) -> Iterator[Remedy]:
    """Winter time all year, and UTC; but only for a file whose readings run right through the skipped hour."""
    walls = np.unique(wall_s)
    step_s = np.median(np.diff(walls)) if len(walls) > 1 else _HOUR_S
    night = walls[np.abs(walls - wall_s[skipped][:1].sum()) <= 2 * _HOUR_S + step_s]
    skips_another_hour = (np.diff(night) == _HOUR_S + step_s).any()  # as the clocks of a neighbouring zone do
    if len(np.unique(wall_s[skipped])) * step_s < 0.75 * _HOUR_S or skips_another_hour:
        return
    eve_s = wall_s[skipped][:1] - DAY_S
    hours = (eve_s - both_folds(eve_s, zone)[0])[0] / _HOUR_S
    if hours and hours.is_integer():
        yield {"timezone": f"Etc/GMT{-int(hours):+}"}
    yield {"timezone": "UTC"}


def _faults(placed: Placed, series: Array, empty: Array) -> int:
    """How many readings fall on a time that did not exist, or on another's."""
    known = np.isfinite(placed.utc_s)
    keys = pack(series[known], placed.utc_s[known].astype(np.int64))
    return int((~known & ~empty).sum() + len(keys) - len(pd.unique(keys)))


def stamp_edge(job: Job, timing: Timing, plain: bool) -> str:
    """Whether stamps mark the start or the end of their intervals."""
    reading = job.reading
    if timing.length_s is not None:
        return "start"
    if edge := job.source.label or timing.edge or ("start" if plain else job.likely_edge):
        reading.note(f"stamps mark the {edge} of each interval")
        return edge
    # Exports cover whole days, so their first and last stamps give the answer away.
    walls = np.unique(timing.wall_s[np.isfinite(timing.utc_s)])
    gaps = np.diff(walls) if len(walls) > 1 else np.array([DAY_S])
    first, last = walls[0] % DAY_S, walls[-1] % DAY_S
    closes_day = (last + gaps[-3:].min()) % DAY_S == 0
    edge = "end" if first == gaps[:3].min() and not closes_day else "start"
    if (edge == "end" and last == 0) or (first == 0 and closes_day):
        reading.note(f"stamps mark the {edge} of each interval, as the file then covers whole days")
    else:
        other = "start" if edge == "end" else "end"
        reading.doubt(f"stamps are taken to mark the {edge} of each interval", [{"label": other}])
    return edge
