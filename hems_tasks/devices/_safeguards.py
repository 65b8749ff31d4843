"""Makes a last pass over any set-points, to enforce required power, the hardware's rules and the homes' limits."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hems_tasks.devices._hardware import NOTHING_KW, Requiring, Rounding, Switched, has_rules
from hems_tasks.devices._homes import SetPoints, Simulator
from hems_tasks.devices.fleet import Fleet
from hems_tasks.devices.tank import Tanks
from hems_tasks.layout import Array


@dataclass(frozen=True)
class HomeRange:
    """Each home's load less PV, [home, step of the day], and its limits, [import or export, home]."""

    home_id: pd.Index
    expected_kw: Array
    lowest_kw: Array
    highest_kw: Array
    limits_kw: Array


def is_needed(fleet: Fleet, limits_kw: Array, tops_up: bool) -> bool:
    """Whether `safeguarded` could change anything."""
    has_limits = bool(np.isfinite(limits_kw).any())
    return bool(fleet) and (has_limits or any(map(has_rules, fleet)) or bool(_requiring(fleet, tops_up)))


def safeguarded(
    fleet: Fleet, setpoints: SetPoints, steps: range, hours: float, homes: HomeRange, tops_up: bool
) -> SetPoints:
    """Returns the set-points, [device, step of `steps`], corrected by the safeguards. The homes' limits come last.

    With `tops_up`, cars also get the charge for their next trip and batteries their reserve. An optimiser's plan
    already provides those.
    """
    simulator, found = Simulator(fleet, homes.home_id, hours, homes.limits_kw), setpoints.copy()
    roundings, requiring = {name: Rounding(hours) for name in fleet.kinds}, _requiring(fleet, tops_up)
    spare_kw = homes.limits_kw[0] - homes.highest_kw[:, steps.start :].max(axis=1)
    spare_kw = spare_kw[homes.home_id.get_indexer(fleet.home_id)]
    for i, t in enumerate(steps):
        now = SetPoints(found.power_kw[:, i], found.min_kw[:, i], found.max_kw[:, i])
        for name, devices, rows in fleet.with_rows():
            if name in requiring and isinstance(devices, Requiring):
                required_kw = devices._required_kw(t, hours, spare_kw[rows])
                _raise(now, rows, devices.setpoint_kw(required_kw[:, None], range(t, t + 1))[:, 0])
            if isinstance(devices, Switched) and has_rules(devices):
                _round(now, rows, roundings[name](devices, t, now.power_kw[rows]), devices._least_kw())
        if np.isfinite(homes.limits_kw).any():
            for net_kw in (homes.highest_kw[:, t], homes.lowest_kw[:, t]):
                _turn_down(now, *simulator.managed_kw(fleet, t, now, net_kw))
        fleet = simulator.step(fleet, t, now, homes.expected_kw[:, t]).fleet
    return found


def _requiring(fleet: Fleet, tops_up: bool) -> Collection[str]:
    return [
        name
        for name, devices in fleet.kinds.items()
        if (devices._has_full_heating() if isinstance(devices, Tanks) else tops_up and isinstance(devices, Requiring))
    ]


def _raise(now: SetPoints, rows: slice, least_kw: Array) -> None:
    for kw in (now.power_kw, now.min_kw, now.max_kw):
        kw[rows] = np.where(least_kw > kw[rows] + NOTHING_KW, least_kw, kw[rows])


def _round(now: SetPoints, rows: slice, rounded_kw: Array, least_kw: Array) -> None:
    """Writes rounded power into the set-points, keeping a band only if it contains that power.

    An end of a band that lies between zero and the minimum power moves to one of the two.
    """
    keeps_band = (now.min_kw[rows] <= rounded_kw) & (rounded_kw <= now.max_kw[rows])
    now.power_kw[rows] = rounded_kw
    for kw in (now.min_kw, now.max_kw):
        is_too_little = (kw[rows] > 0) & (kw[rows] < least_kw)
        kw[rows] = np.where(keeps_band, np.where(is_too_little, least_kw * (rounded_kw > 0), kw[rows]), rounded_kw)


def _turn_down(now: SetPoints, asked_kw: Array, allowed_kw: Array) -> None:
    """Limits the set-points to `allowed_kw`. Of a band, only the end that could force a breach moves."""
    has_band = now.min_kw < now.max_kw
    is_lower, is_higher = allowed_kw < asked_kw - NOTHING_KW, allowed_kw > asked_kw + NOTHING_KW
    now.power_kw[:] = now.power_kw.clip(
        np.where(is_higher, allowed_kw, -np.inf), np.where(is_lower, allowed_kw, np.inf)
    )
    now.min_kw[:] = np.where(has_band, np.where(is_lower, np.minimum(now.min_kw, allowed_kw), now.min_kw), now.power_kw)
    now.max_kw[:] = np.where(
        has_band, np.where(is_higher, np.maximum(now.max_kw, allowed_kw), now.max_kw), now.power_kw
    )
