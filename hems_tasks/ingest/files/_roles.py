"""Which column of the layout each of a file's flows belongs in, where its header alone does not say."""

import numpy as np
import pandas as pd

from hems_tasks.ingest.files import vocabulary as words
from hems_tasks.ingest.files._checks.flows import Flow
from hems_tasks.ingest.files.channels import BOTH_PRICES, reference
from hems_tasks.ingest.files.header import Table, listed
from hems_tasks.ingest.files.reading import Job
from hems_tasks.layout import Array


def layout_roles(job: Job, frame: pd.DataFrame, given: set[str], plain: bool) -> dict[str, str]:
    """The role that each column of the layout is read from."""
    roles = {role: role for role in sorted(given)}
    if job.kind == "meters" and not plain:
        roles = _meter_roles(frame, given)
    elif job.kind == "imbalance_prices" and given.isdisjoint(BOTH_PRICES) and "price_eur_mwh" in given:
        del roles["price_eur_mwh"]
        roles |= dict.fromkeys(BOTH_PRICES, "price_eur_mwh")
    elif job.kind == "imbalance_prices" and (missing := [name for name in BOTH_PRICES if name not in given]):
        job.reading.warn(f"the file is taken to have no {missing[0]}")
    return {name: role for name, role in roles.items() if name in job.layout.values}


def _meter_roles(frame: pd.DataFrame, roles: set[str]) -> dict[str, str]:
    """Load and PV where the file has both, else a grid meter's import and export."""

    def first(*choices: str) -> str | None:
        return next((role for role in choices if role in roles), None)

    used, made = first("load_kw", "consumption"), first("pv_kw", "production")
    drawn, fed = first("import_kw", "net"), first("export_kw")
    # Utilities call export production. But their consumption stops while a home produces, and its load does not.
    never_idle = used and made and (frame.loc[frame[made] > 0, used] > 0).mean() > 0.98
    own_load = used == "load_kw" or drawn is not None or (fed is None and (made == "pv_kw" or never_idle))
    if used and own_load and (made or not (drawn or fed)):
        columns = {"load_kw": used, "pv_kw": made}
    elif made == "pv_kw" and not (used or drawn or fed):
        columns = {"pv_kw": made}
    else:
        columns = {"import_kw": drawn or used, "export_kw": fed or ("net" if drawn == "net" else first("production"))}
        if drawn == "net" and fed:
            columns["import_kw"] = used or drawn
    return {name: role for name, role in (columns | {"hot_water_kw": first("hot_water_kw")}).items() if role}


def with_lone_flow_named(job: Job, table: Table, flows: list[Flow], hour: Array, step_s: float) -> list[Flow]:
    """A file with nothing but production, or nothing but `energy`. `hour` is each interval's hour of the day."""
    roles = {flow.role for flow in flows}
    if roles not in ({"production"}, {"energy"}):
        return flows
    headers = [*(column.header for column in table.columns), *table.titled()]
    at_the_grid = any(map(words.CONNECTION.are, headers)) or job.likely_role == "export_kw"
    sunlit = job.likely_role == "pv_kw" if step_s > 7200 else _follows_the_sun(flows, hour)
    if roles == {"energy"} and not sunlit:
        role, taken, other = "consumption", "import", "export_kw"
    elif at_the_grid:
        role, taken, other = "export_kw", "a grid meter's export", "pv_kw"
    else:
        role, taken, other = "pv_kw", "PV production", "export_kw"
    remedy = {"columns": {other: [reference(table, flow.channel) for flow in flows]}}
    why = " is zero at night, so it" if roles == {"energy"} and sunlit else ""
    job.reading.doubt(f"{listed([flow.name for flow in flows])}{why} is taken as {taken}", [remedy])
    return [flow.in_role(role) for flow in flows]


def _follows_the_sun(flows: list[Flow], hour: Array) -> bool:
    """Nothing all night, and something around every noon. A home always draws a little."""
    power = np.abs(np.nansum([flow.values for flow in flows], axis=0))
    known = np.isfinite(power) & np.any([np.isfinite(flow.values) for flow in flows], axis=0)
    night, noon = power[known & ((hour >= 23) | (hour < 3))], power[known & (hour >= 10) & (hour < 14)]
    if len(np.unique(noon)) < 3 or (noon > 0).mean() <= 0.9:
        return False
    if len(night):
        return len(night) >= 3 and night.mean() < 0.005 * noon.mean()
    # An inverter that sleeps reports nothing at night.
    day = power[known]
    return len(day) >= 8 and max(day[0], day[-1]) < 0.4 * noon.mean() and day.mean() < 0.8 * noon.mean()
