"""Disaggregates each pool's power among its members by water-filling."""

import numpy as np

from hems_tasks.layout import Array


def share_in_pools(leeway: tuple[Array, Array, Array, Array], label: Array, pool_kw: Array) -> Array:
    """Returns each device's `level_kw + x * weight` within its limits, for the x nearest to its pool's power."""
    low_kw, high_kw, level_kw, weight = leeway
    # A pool's sum is piecewise linear in x, with a corner wherever a member leaves or meets a limit.
    corners = np.concatenate([(low_kw - level_kw) / weight, (high_kw - level_kw) / weight])
    order = np.argsort(corners)
    order = order[np.argsort(np.tile(label.astype(np.min_scalar_type(len(pool_kw))), 2)[order], kind="stable")]
    members = np.bincount(label, minlength=len(pool_kw))
    last = 2 * members.cumsum() - 1
    first = last + 1 - 2 * members
    corners, slope = corners[order], np.maximum(np.concatenate([weight, -weight])[order].cumsum(), 0)
    slope[last] = 0
    # The pools' sums follow one another on one rising line, so that one search serves them all.
    sum_kw = np.concatenate([[0], (slope[:-1] * np.diff(corners)).cumsum()])
    wanted_kw = np.clip(pool_kw - np.bincount(label, low_kw, len(pool_kw)) + sum_kw[first], sum_kw[first], sum_kw[last])
    at = np.clip(np.searchsorted(sum_kw, wanted_kw, side="right") - 1, first, last)
    x = corners[at] + (wanted_kw - sum_kw[at]) / np.where(slope[at] > 0, slope[at], np.inf)
    return np.minimum(np.maximum(level_kw + x[label] * weight, low_kw), high_kw)
