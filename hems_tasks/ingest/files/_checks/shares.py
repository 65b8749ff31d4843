"""Columns that seem to be a flow of their own, but are a share or a copy of another."""

import numpy as np

from hems_tasks.ingest.files import vocabulary as words
from hems_tasks.ingest.files._checks.flows import Flow
from hems_tasks.ingest.files._checks.relations import is_sum, is_within
from hems_tasks.ingest.files.header import Table, listed
from hems_tasks.ingest.files.reading import Job


def without_copied_production(job: Job, flows: list[Flow]) -> list[Flow]:
    """An inverter's `Energy today` beside its yield is that yield again, and not what the home used."""
    made = [flow for flow in flows if flow.role in ("production", "pv_kw")]
    for flow in (flow for flow in flows if flow.role == "consumption" and len(np.unique(flow.values)) > 4):
        if any(is_sum(own, [flow]) for own in made):
            job.reading.note(f"left out {flow.name!r}, which is the production again")
            return [other for other in flows if other is not flow]
    return flows


def without_shares(job: Job, table: Table, flows: list[Flow], unknown: list[Flow]) -> list[Flow]:
    """An energy community splits what the meter saw into a shared part and a rest, which may be called the import."""
    if job.kind != "meters" or any(flow.channel.plain or flow.channel.chosen for flow in flows):
        return flows
    names = [*(column.described for column in table.columns), *(flow.name for flow in flows)]
    said = any(map(words.SHARE.within, names))
    for vague, side in (("consumption", "import_kw"), ("production", "export_kw")):
        wholes = [flow for flow in flows if flow.role == vague and not words.SHARE.within(flow.name)]
        shares = [flow for flow in flows if flow.side == side and flow not in wholes]
        if len(wholes) != 1 or not shares or not all(is_within(flow, wholes[0]) for flow in shares):
            continue
        if said or all(_awaits_allocation(flow, wholes[0], unknown) for flow in shares):
            job.reading.note(f"left out {listed([flow.name for flow in shares])}, as part of {wholes[0].name!r}")
            flows = [flow.in_role(side) if flow in wholes else flow for flow in flows if flow not in shares]
    return flows


def _awaits_allocation(share: Flow, whole: Flow, unknown: list[Flow]) -> bool:
    """Whether the whole is split in two, and goes on where both parts stop. What a meter measures is never late."""
    late = np.isnan(share.values) & np.isfinite(whole.values)
    return bool(late.any()) and any(
        is_sum(whole, [share, rest]) and np.isnan(rest.values[late]).all() for rest in unknown
    )
