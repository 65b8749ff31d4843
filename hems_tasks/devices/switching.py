"""Disaggregates a pool's power among members that are either on or off."""

import numpy as np

from hems_tasks.devices.base import Leeway
from hems_tasks.layout import Array


def choice(may: Array, must: Array, on_kw: Array, urgency: Array) -> Leeway:
    """Returns a `Leeway` in which the members that may run are ranked by `urgency`, in hours."""
    weight = np.maximum(on_kw, 1e-9)
    return Leeway(on_kw * (may & must), on_kw * may, urgency * weight, weight)


def switch_on(leeway: Leeway, total_kw: float) -> Array:
    """Switches on the members that must run, and then others by rank until the total is nearest to `total_kw`."""
    on_kw = leeway.weight
    # A home's connection may have narrowed the leeway to part of a member's power, which it cannot take.
    fits = leeway.high_kw >= on_kw - 1e-9
    on = fits & (leeway.low_kw > 0)
    free = np.flatnonzero(fits & ~on)
    free = free[np.argsort(-leeway.level_kw[free] / on_kw[free], kind="stable")]
    reached_kw = on_kw[on].sum() + np.concatenate([[0], on_kw[free].cumsum()])
    on[free[: np.abs(reached_kw - total_kw).argmin()]] = True
    return on_kw * on
