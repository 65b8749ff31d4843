"""Reports which inputs are missing for a day, from a trial ingest that leaves the store unchanged."""

import datetime as dt
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from hems_tasks import clock
from hems_tasks._counted import counted
from hems_tasks.clock import Day
from hems_tasks.config import Config
from hems_tasks.demo.devices import are_made_up
from hems_tasks.devices.fleet import Fleet
from hems_tasks.errors import HemsError
from hems_tasks.ingest import quality
from hems_tasks.layout import Array, Panel
from hems_tasks.stages._1_inputs import check_real_time
from hems_tasks.stages._1_inputs.ingest import ingest
from hems_tasks.stages._1_inputs.readings import RECENT, STALE_AFTER, cars_behind_grid_meters, home_readings, past_steps
from hems_tasks.stages._2_bid.begin import read_devices
from hems_tasks.store.inputs import Inputs
from hems_tasks.store.view import View, prices_known_until

_DAY = pd.Timedelta(days=1)
_TICK = pd.Timedelta(seconds=1)
_LITTLE_HISTORY_DAYS = 14
_MOST_DATE_RANGES = 40
_NORD_POOL_LOT_KW = 100


@dataclass(frozen=True)
class Verdict:
    level: Literal["ok", "warning", "missing"]
    """`missing`: a source cannot be read, or the day cannot be soundly bid or cleared.

    `warning`: the day can run, but with poorer results.
    """
    text: str

    def __str__(self) -> str:
        return f"{self.level:<8}{self.text}"


def check(config: Config, date: dt.date, progress: Callable[[str], None] | None = None) -> list[Verdict]:
    day, verdicts = config.day(date), []
    try:
        fleet = read_devices(config, lambda text: verdicts.append(Verdict("warning", text)))
    except HemsError as error:
        fleet = Fleet()
        verdicts.append(Verdict("missing", f"devices: {str(error).removeprefix('devices.')}"))
    with tempfile.TemporaryDirectory() as folder:
        Inputs(config.store, config.name, config.timezone).copy_to(Path(folder))
        summary = ingest(config.model_copy(update={"store": Path(folder)}), day, day, progress)
        verdicts += [Verdict("missing", alert) for alert in summary.alerts]
        verdicts += [Verdict("warning", note) for note in summary.notes]
        review = _Review(config, day, fleet, Inputs(Path(folder), config.name, config.timezone).view(clock.now()))
        verdicts += [*review.meters(), *review.prices(), *review.weather(), *review.telemetry(), *review.settlement()]
        verdicts += review.imbalance_prices()
    verdicts += _zone(config.market.zone)
    verdicts += [Verdict("warning", text) for text in check_real_time.warnings(config)]
    if config.market.nord_pool and (config.market.lot_kw or 1) % _NORD_POOL_LOT_KW:
        verdicts.append(
            Verdict("warning", "market.nord_pool: the exchange takes tenths of a MW; set market.lot_kw: 100")
        )
    if config.synthetic:
        verdicts.append(Verdict("warning", "the data is synthetic"))
    return verdicts


def _zone(zone: str | None) -> list[Verdict]:
    from hems_tasks.ingest.services.entsoe import _area  # slow to import

    try:
        if zone:
            _area(zone)
    except HemsError as error:
        return [Verdict("warning", f"market.zone is not a bidding zone: ENTSO-E {str(error).removeprefix('it ')}")]
    return []


@dataclass(frozen=True)
class _Review:
    config: Config
    day: Day
    fleet: Fleet
    now: View

    @cached_property
    def decision(self) -> View:
        return self.now.at(min(self.config.decision_time(self.day), self.now.cut))

    @cached_property
    def device_homes(self) -> dict[str, str]:
        return dict(zip(self.fleet.device_id.tolist(), self.fleet.home_id.tolist(), strict=True))

    def _past(self, source: str, end: pd.Timestamp) -> pd.DatetimeIndex:
        return past_steps(self.decision, source, self.day, self.config.history_days, end)

    def _history(self, source: str, what: str, known: pd.DatetimeIndex, due: pd.Timestamp) -> Iterator[Verdict]:
        """Checks that a source has a history, that it is long enough, and that it reaches `due`."""
        if known.empty:
            first, last, hint = self.now.first_time(source), self.now.last_time(source), ""
            if first and last:
                hint = f"; its data begins {self._local(first)} and ends {self._local(last)}; try a --day in between"
            days, cut = self.config.history_days, self._local(self.decision.cut)
            yield Verdict("missing", f"{source}: nothing in the {days} days before {cut}{hint}")
            return
        days, end = len(known) * self.day.step / _DAY, known[-1] + self.day.step
        yield Verdict("ok", f"{source}: {days:.0f} days of {what}, up to {self._local(end)}")
        if days < min(_LITTLE_HISTORY_DAYS, self.config.history_days - 1):
            yield Verdict("warning", f"{source}: forecasts are rough with under {_LITTLE_HISTORY_DAYS} days of history")
        if end < due:
            yield Verdict(
                "warning",
                f"{source}: stale, as there should be data up to {self._local(due)}; check what feeds this source",
            )

    def meters(self) -> Iterator[Verdict]:
        times = self._past("meters", self.decision.cut)
        panel = home_readings(self.decision, times, self.device_homes)
        known = times[~np.isnan(panel.columns["load_kw"]).all(axis=0)]
        if known.empty and len(panel.members):
            yield Verdict("missing", "meters: there is neither load_kw nor import_kw; a bid needs one of the two")
            return
        due = self.decision.cut - STALE_AFTER - pd.Timedelta(minutes=self.config.sources.meters.delay_minutes)
        yield from self._history("meters", counted(len(panel.members), "home"), known, due)
        yield from self._date_ranges()
        if known.empty:
            return
        findings = quality.clean(panel, known[-1] + self.day.step, self.config.timezone)[1]
        for line in quality.summarise(findings[findings["end"] > known[-1] - RECENT]):
            yield Verdict("warning", f"meters: {line}")
        yield from self._devices(panel)
        for text in cars_behind_grid_meters(self.decision, self.day, self.device_homes):
            yield Verdict("warning", text)

    def _date_ranges(self) -> Iterator[Verdict]:
        """Lists the homes by the dates that their readings cover. Ranges far from the day come first."""
        try:
            spans = self.now._member_spans("meters")
        except HemsError as error:
            yield Verdict("warning", f"meters: {error}")
            return
        if spans.empty:
            return
        first, last = (
            times.dt.tz_convert(self.config.timezone).dt.date for times in (spans["start"], spans["end"] - _TICK)
        )
        near = self.config.day_at(min(self.day.start, self.now.cut)).date
        is_near = (first <= self.day.date) & (last >= near - quality.GONE_AFTER)
        ranges = spans.groupby([is_near, first, last]).groups
        for (ok, since, until), homes in list(ranges.items())[:_MOST_DATE_RANGES]:
            text = f"meters: readings from {since} to {until} for {quality.some_of(homes)}"
            yield Verdict("ok", text) if ok else Verdict("warning", f"{text}; they have no readings near {self.day}")
        if len(ranges) > _MOST_DATE_RANGES:
            yield Verdict("ok", f"meters: {len(ranges) - _MOST_DATE_RANGES} more ranges of dates are not listed")

    def _devices(self, panel: Panel) -> Iterator[Verdict]:
        if self.fleet:
            kinds = ", ".join(f"{len(devices)} {name}" for name, devices in self.fleet.kinds.items())
            yield Verdict("ok", f"devices: {kinds}")
        if len(unmetered := np.setdiff1d(self.fleet.home_id, panel.members.to_numpy(str))):
            like = f"the meters have ids such as {panel.members[0]!r}"
            none_metered = set(unmetered) == set(self.fleet.home_id)
            if none_metered and not self.config.synthetic and are_made_up(self.fleet.device_id):
                yield Verdict(
                    "missing",
                    f"devices: these are the made-up tables of `hems init`; replace them with your own ({like})",
                )
                return
            yield Verdict("warning", f"devices: no meter readings for their homes {quality.some_of(unmetered)}; {like}")
        drawing = panel.members[~np.isnan(panel.columns["hot_water_kw"]).all(axis=1)].to_numpy(str)
        if len(dry := np.setdiff1d(self.fleet.home_id[self.fleet.kind == "water_heaters"], drawing)):
            yield Verdict("warning", f"meters: no hot_water_kw for the water heaters in {quality.some_of(dry)}")

    def prices(self) -> Iterator[Verdict]:
        source = "day_ahead_prices"
        due = min(prices_known_until(self.decision.cut, self.config.timezone), self.day.start)
        times = self._past(source, due)
        yield from self._history(source, "prices", self.decision.frame(source, times).dropna().index, due)
        if prices_known_until(self.now.cut, self.config.timezone) >= self.day.end:
            lacking = self.now.frame(source, self.day.times).isna().any(axis=1).to_numpy()
            yield self._coverage(source, lacking, "missing", "the bid cannot be cleared")

    def imbalance_prices(self) -> Iterator[Verdict]:
        """Checks the history of imbalance prices. It only warns, as the fleet can steer on day-ahead prices."""
        if self.config.market.follow_imbalance_price:
            source = "imbalance_prices"
            known = self.decision.frame(source, self._past(source, self.decision.cut)).dropna().index
            for verdict in self._history(source, "prices", known, self.decision.cut - _DAY):
                yield Verdict("warning", verdict.text) if verdict.level == "missing" else verdict

    def weather(self) -> Iterator[Verdict]:
        if not self.config.sources.weather:
            yield Verdict("ok", "weather: no source, so load and PV are forecast from their own history")
            return
        frame = self.decision.frame("weather", self.day.times)
        lacking = frame.isna().all(axis=1).to_numpy()
        yield self._coverage("weather", lacking, "warning", "load and PV are forecast without weather in those steps")
        if not lacking.all() and frame[["ghi_w_m2", "cloud_cover_pct"]].isna().all(axis=None):
            yield Verdict(
                "warning", "weather: it has neither ghi_w_m2 nor cloud_cover_pct, which the PV forecast needs"
            )
        if self.decision.undated("weather", self.day.times):
            yield Verdict(
                "warning",
                "weather: it has no issued_at, so it counts as known in advance and replays may look too good",
            )

    def telemetry(self) -> Iterator[Verdict]:
        if not self.config._has_telemetry:
            return
        over = self.day.end <= self.now.cut
        day = self.day if over else self.config.day_at(self.now.cut)
        times = clock.steps(day.start if over else day.shifted(-1).start, day.end, day.step_minutes)
        heard = self.now.panel("telemetry", times).members.to_numpy(str)
        if len(silent := np.setdiff1d(self.fleet.device_id, heard)):
            yield Verdict("warning", f"telemetry: none from {quality.some_of(silent)}, which will be simulated")
        else:
            yield Verdict("ok", "telemetry: every device reports")
        if len(unknown := np.setdiff1d(heard, self.fleet.device_id)):
            yield Verdict(
                "warning", f"telemetry: it names devices that are in no device table: {quality.some_of(unknown)}"
            )

    def settlement(self) -> Iterator[Verdict]:
        if self.day.end > self.now.cut:
            return
        times = clock.steps(self.day.start - quality.GONE_AFTER, self.day.end, self.day.step_minutes)
        panel = home_readings(self.now, times, self.device_homes)
        unread = np.isnan(panel.columns["load_kw"] - panel.columns["pv_kw"])[:, -len(self.day) :]
        provisional = "the settlement will be provisional"
        lacking = unread.any(axis=0) | panel.members.empty
        homes = (
            f"; readings are missing for {quality.some_of(panel.members[unread.any(axis=1)])}" if unread.any() else ""
        )
        yield self._coverage("meters", lacking, "warning", provisional + homes)
        if self.config.sources.imbalance_prices:
            lacking = self.now.frame("imbalance_prices", self.day.times).isna().any(axis=1).to_numpy()
            yield self._coverage("imbalance_prices", lacking, "warning", provisional)

    def _coverage(self, source: str, lacking: Array, level: Literal["warning", "missing"], effect: str) -> Verdict:
        if not lacking.any():
            return Verdict("ok", f"{source}: complete for {self.day}")
        first = self._local(self.day.times[lacking][0])
        return Verdict(level, f"{source}: {lacking.sum()} of {len(lacking)} steps lack data, from {first}, so {effect}")

    def _local(self, time: pd.Timestamp) -> str:
        return f"{time.tz_convert(self.config.timezone):%Y-%m-%d %H:%M %Z}"
