"""Asks a grid operator for its latest estimates of the imbalance price, no more often than it allows."""

from dataclasses import replace

import pandas as pd

from hems_tasks.ingest.services.client import _Throttled
from hems_tasks.ingest.services.elia import EliaSignal
from hems_tasks.ingest.services.tennet import TennetSignal
from hems_tasks.ingest.settings import Source
from hems_tasks.ingest.summary import IngestLog, Window
from hems_tasks.stages._time_limits import cause
from hems_tasks.store.input_merge import Counts
from hems_tasks.store.inputs import Inputs, Receipt

NAME = "imbalance_signal"
_PAUSE = pd.Timedelta(seconds=10)
"""The shortest time between two calls. TenneT allows ten calls a minute."""
_LONGEST_PAUSE = pd.Timedelta(hours=1)


def fetch_signal(inputs: Inputs, source: Source, window: Window, log: IngestLog) -> Counts:
    """Fetches and stores the latest estimates, unless the last call was too recent.

    The time of the next allowed call is kept in the store, because each step runs in a process of its own.
    """
    if window.end < window.now:  # these services keep no history
        return Counts()
    service = EliaSignal(source.elia) if source.elia else TennetSignal(source.tennet)  # type: ignore[arg-type]
    service.client = replace(service.client, patience_s=0)
    with inputs.batch(NAME) as batch:
        last = inputs.receipts(NAME).get(service.title, Receipt())
        if last.stamp and pd.Timedelta(0) < pd.Timestamp(last.stamp) - window.now <= _LONGEST_PAUSE:
            log.alerts.extend(last.notes)
            return Counts()
        pause, alerts = _PAUSE, []
        try:
            table = service.latest()
            if len(ended := table[table["time"] + pd.Timedelta(minutes=1) <= window.now]):
                batch.add([ended])
        except Exception as error:
            if isinstance(error, _Throttled):
                pause = min(max(pause, pd.Timedelta(seconds=min(error.wait_s, 1e6))), _LONGEST_PAUSE)
            alerts = [service.client.redact(f"{NAME}: {service.title} at {service.client.endpoint}: {cause(error)}")]
        batch.receipts[service.title] = Receipt(service.title, (window.now + pause).isoformat(), tuple(alerts))
    log.alerts.extend(alerts)
    return batch.counts
