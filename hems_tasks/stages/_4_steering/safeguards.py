"""Applies the devices' safeguards to a run's set-points, with what that run knows of its homes."""

import numpy as np

from hems_tasks.devices import _safeguards
from hems_tasks.devices._homes import SetPoints
from hems_tasks.devices.fleet import Fleet
from hems_tasks.layout import Array
from hems_tasks.optimize._by_home.outlook import HomeOutlook
from hems_tasks.stages.context import Context


def safeguarded(
    context: Context,
    fleet: Fleet,
    power_kw: Array,
    band_kw: Array | None,
    steps: range,
    expected_kw: Array,
    outlook: HomeOutlook | None,
    tops_up: bool,
) -> tuple[Array, Array | None]:
    """Returns safe set-points and bands, [device, step of `steps`]. `expected_kw` is each home's net load.

    A home that has a forecast of its own is held to its limits at the highest and the lowest load of that forecast.
    """
    limits_kw, home_id = context.home_limits_kw, context.homes.home_id
    if not context._has_safeguards or not _safeguards.is_needed(fleet, limits_kw, tops_up):
        return power_kw, band_kw
    expected_kw, lowest_kw, highest_kw = np.array([expected_kw] * 3)
    if outlook is not None:
        rows, day = home_id.get_indexer(outlook.home_id), slice(expected_kw.shape[1])
        expected_kw[rows] = outlook.net_kw[:, day]
        for end, kw in ((0, lowest_kw), (-1, highest_kw)):
            kw[rows] = expected_kw[rows] + outlook.spread_share[day] * outlook.offsets_kw[:, outlook.slot[day], end]
    homes = _safeguards.HomeRange(home_id, expected_kw, lowest_kw, highest_kw, limits_kw)
    given = SetPoints.of(power_kw, np.array([power_kw, power_kw]) if band_kw is None else band_kw)
    found = _safeguards.safeguarded(fleet, given, steps, context.day.step_hours, homes, tops_up)
    return found.power_kw, None if band_kw is None else found.band_kw
