"""Carries cumulative meter readings from one ingest to the next, so that the interval between two exports is stored."""

import json
from collections.abc import Mapping

from hems_tasks.ingest.files._seams import Span, close_seams
from hems_tasks.layout import LAYOUTS
from hems_tasks.store.inputs import Batch, Receipt

_ORIGIN = "counters:"
"""The key of the one receipt for all files. Adjacent spans are joined, so it grows with the fleet, not with time."""


def add_seams(batch: Batch, source: str, new: list[Span], receipts: Mapping[str, Receipt]) -> None:
    if not new:
        return
    known = [Span(*span) for span in json.loads(receipts[_ORIGIN].fingerprint)] if _ORIGIN in receipts else []
    seams, spans = close_seams(LAYOUTS[source], new, known)
    batch.add(seams)
    batch.receipts[_ORIGIN] = Receipt(json.dumps(spans))
