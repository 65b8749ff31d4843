"""By how much each home's meter went beyond that home's own limits."""

import numpy as np
import pandas as pd

from hems_tasks.ingest.quality import some_of
from hems_tasks.layout import Array
from hems_tasks.market.limits import unlimited
from hems_tasks.stages.context import Context

_TOLERANCE_KW = 0.01


def excess_kw(context: Context, home_id: pd.Index, meter_kw: Array) -> Array | None:
    """[home, step], or None if no home has a limit. A home that joined after the bid has the usual ones."""
    grid, known = context.config.grid, context.homes.home_id.get_indexer(home_id)
    usual_kw = [[unlimited(grid.home_max_import_kw)], [unlimited(grid.home_max_export_kw)]]
    import_kw, export_kw = limits_kw = np.where(known >= 0, context.home_limits_kw[:, known], usual_kw)
    if np.isinf(limits_kw).all():
        return None
    return np.maximum(meter_kw - import_kw[:, None], -meter_kw - export_kw[:, None]).clip(min=0)


def breach_alerts(home_id: pd.Index, beyond_kw: Array | None) -> list[str]:
    if beyond_kw is None or not (is_over := beyond_kw > _TOLERANCE_KW).any():
        return []
    worst_first = home_id[np.argsort(-beyond_kw.max(axis=1), kind="stable")[: is_over.any(axis=1).sum()]]
    steps = is_over.any(axis=0).sum()
    return [
        f"homes exceeded their own limit in {steps} steps, by up to {beyond_kw.max():.2f} kW: {some_of(worst_first)}"
    ]
