"""Asks a service for the days that the store lacks, newest first, and keeps whatever arrives."""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import pandas as pd

from hems_tasks.clock import Day, steps
from hems_tasks.config import Config
from hems_tasks.errors import HemsError
from hems_tasks.forecast.settings import PRICE_HISTORY_DAYS
from hems_tasks.ingest.services.base import Delivery, Service
from hems_tasks.ingest.services.client import _Refused
from hems_tasks.ingest.settings import Source
from hems_tasks.ingest.summary import IngestLog, Window
from hems_tasks.layout import LAYOUTS
from hems_tasks.stages._time_limits import cause
from hems_tasks.store.input_merge import Counts
from hems_tasks.store.inputs import Batch, Inputs, Receipt

_BUDGET_S = 300
"""The time limit for one service, which protects the gate. The next ingest goes on where this one stopped."""
_MOST_FAILURES_IN_A_ROW = 3
_WEATHER_RUNS_UTC = (0, 6, 12, 18)
_CORRECTED_WITHIN = pd.Timedelta(days=7)
"""Imbalance prices are asked for again once a day for this long, and for as long as they are intermediate."""
_PRICE_HISTORY = pd.Timedelta(days=PRICE_HISTORY_DAYS)
"""The price forecast learns from a whole year, however short the meters' history is."""


def fetch(
    config: Config,
    inputs: Inputs,
    name: str,
    window: Window,
    log: IngestLog,
    progress: Callable[[str], None],
    patience_s: float = math.inf,
) -> Counts:
    """Fetches the days that the store lacks from a source's services. No request starts after `patience_s`."""
    try:
        services = _services(config, name, config.sources.given()[name])
    except HemsError as error:
        log.alerts.append(f"{name}: {error}")
        return Counts()
    if name == "day_ahead_prices":
        window = replace(window, start=min(window.start, window.needed_from - _PRICE_HISTORY))
    counts, alerts = Counts(), len(log.alerts)
    for service in services:
        service.client = replace(service.client, patience_s=patience_s)
        counts += _fetch(_Fetch(service, name, window, inputs.receipts(name)), inputs, log, progress)
        if len(log.alerts) > alerts:
            break
        window = replace(window, start=window.needed_from)  # only re-solves use the later weather runs
    return counts


def _fetch(job: "_Fetch", inputs: Inputs, log: IngestLog, progress: Callable[[str], None]) -> Counts:
    service, name, window, lacking = job.service, job.name, job.window, job.lacking(inputs)
    if not lacking:
        return Counts()
    incomplete: dict[Day, str] = {}
    with inputs.batch(name, progress) as batch:
        try:
            job.request(lacking, batch, incomplete, progress)
        except Exception as error:  # whatever a reply does to its reader, the days before it are kept
            where = f"{service.title} at {service.client.endpoint}"
            log.alerts.append(service.client.redact(f"{name}: {where}: {cause(error)}"))
    groups = defaultdict(list)
    for day, reason in sorted(incomplete.items(), key=lambda item: item[0].date):
        groups[job.is_needed(day) and window.now >= day.start + service.may_lag, reason].append(day)
    for (alarming, reason), days in groups.items():
        which = str(days[0]) if len(days) == 1 else f"{len(days)} days from {days[0]} to {days[-1]}"
        lines = log.alerts if alarming else log.notes
        lines.append(service.client.redact(f"{name}: {service.title} lacks {which}: {reason}"))
    return batch.counts


def _services(config: Config, name: str, source: Source) -> list[Service]:
    # Imported here, as communities that read files should not wait for these libraries.
    if source.entsoe:
        from hems_tasks.ingest.services.entsoe import EntsoePrices

        try:
            return [EntsoePrices(name, source.entsoe, config.market.zone)]
        except HemsError as error:
            raise HemsError(f"ENTSO-E: {error}") from None
    if source.elia:
        from hems_tasks.ingest.services.elia import EliaPrices

        return [EliaPrices(source.elia)]
    from hems_tasks.ingest.services.open_meteo import OpenMeteoForecasts

    if not (source.open_meteo and config.location):
        raise HemsError("Open-Meteo needs `location`, with the community's latitude and longitude")
    place = config.location.latitude, config.location.longitude
    return [OpenMeteoForecasts(source.open_meteo, *place, hour) for hour in _WEATHER_RUNS_UTC]


@dataclass(frozen=True)
class _Fetch:
    """Works out which days the store lacks, and requests them from one service.

    A day's receipt names the service's subject and, if the day may change, the date on which it was last asked for.
    """

    service: Service
    name: str
    window: Window
    receipts: Mapping[str, Receipt]

    def is_needed(self, day: Day) -> bool:
        """Whether planning uses that day directly, and not only as history to learn from."""
        return day.end > self.window.needed_from

    def lacking(self, inputs: Inputs) -> list[Day]:
        days = self.service.published(self.window.start, self.window.end, self.window.now)
        if not days:
            return []
        if LAYOUTS[self.name].issued:
            stored = {day for day in days if self._receipt(day) == Receipt(self.service.subject)}
        else:
            times = steps(days[0].start, days[-1].end, days[0].step_minutes)
            gaps = times[inputs.view(days[-1].end).frame(self.name, times).isna().any(axis=1)]
            gapped = set(gaps.tz_convert(days[0].timezone).date)
            subjects = ("", self.service.subject)
            stored = {day for day in days if day.date not in gapped and self._receipt(day).fingerprint in subjects}
            if self.name == "imbalance_prices":
                stored -= self._to_refresh(
                    days, times[inputs.view(days[-1].end)._marked(self.name, "intermediate", times)]
                )
        # Archives have holes. Asking for old ones once a day is enough.
        asked = {day for day in days if not self.is_needed(day) and self._receipt(day) == self._asked_today()}
        return [day for day in days if day not in stored and day not in asked]

    def request(
        self, lacking: Sequence[Day], batch: Batch, incomplete: dict[Day, str], progress: Callable[[str], None]
    ) -> None:
        budget_s = min(_BUDGET_S, self.service.client.patience_s)
        deadline = time.monotonic() + budget_s
        waiting = list(_consecutive(lacking, self.service.days_per_request))
        failures: list[HemsError] = []
        in_a_row = 0
        while waiting and in_a_row < _MOST_FAILURES_IN_A_ROW:
            days = waiting.pop(0)
            if time.monotonic() > deadline:
                left = f"stopped after {budget_s:g} s; the days up to {days[-1]} are left for the next ingest"
                raise failures[0] if failures else HemsError(left)
            progress(f"asking {self.service.title} for {self.name} of {days[0]}")
            try:
                delivery, in_a_row = self.service.fetch(days, self.window.now), 0
            except _Refused:
                raise
            except HemsError as error:  # older days may still come
                failures.append(error)
                in_a_row += 1
                continue
            self._take(days, delivery, batch, incomplete)
            if len(delivery.incomplete) < len(days):  # a reply that was cut short is followed up
                rest = _consecutive([day for day in days if day in delivery.incomplete], len(days))
                waiting[:0] = [stretch for stretch in rest if len(stretch) > 1]
        if failures:
            raise failures[0]

    def _take(self, days: Sequence[Day], delivery: Delivery, batch: Batch, incomplete: dict[Day, str]) -> None:
        if delivery.table is not None:
            batch.add([delivery.table])
        for day in days:
            if day not in delivery.incomplete:
                incomplete.pop(day, None)
                may_change = self.name == "imbalance_prices"
                batch.receipts[self._origin(day)] = self._asked_today() if may_change else Receipt(self.service.subject)
            else:
                incomplete[day] = delivery.incomplete[day]
                if self._receipt(day).fingerprint in ("", self.service.subject):
                    batch.receipts[self._origin(day)] = self._asked_today()

    def _to_refresh(self, days: Sequence[Day], intermediate: pd.DatetimeIndex) -> set[Day]:
        """Returns the days to ask for again: those fetched before today that are recent or have intermediate prices."""
        dates = set(intermediate.tz_convert(days[0].timezone).date)
        return {
            day
            for day in days
            if (day.date in dates or self.window.now - day.end < _CORRECTED_WITHIN)
            and self._receipt(day).fingerprint == self.service.subject
            and self._receipt(day) != self._asked_today()
        }

    def _origin(self, day: Day) -> str:
        return f"{self.service.title}:{day}"

    def _receipt(self, day: Day) -> Receipt:
        return self.receipts.get(self._origin(day), Receipt())

    def _asked_today(self) -> Receipt:
        return Receipt(self.service.subject, stamp=str(self.window.now.date()))


def _consecutive(days: Sequence[Day], most: int) -> Iterator[list[Day]]:
    """Splits days into unbroken stretches of at most `most`, the latest first."""
    stretch: list[Day] = []
    for day in reversed(days):
        if stretch and (len(stretch) == most or day.shifted(1) != stretch[0]):
            yield stretch
            stretch = []
        stretch.insert(0, day)
    if stretch:
        yield stretch
