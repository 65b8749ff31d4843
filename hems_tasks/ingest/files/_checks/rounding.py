"""How closely numbers can be expected to agree, given how they were rounded."""

import numpy as np

from hems_tasks.layout import Array

_SAMPLE = 2000


def resolution(values: Array) -> float:
    """The last decimal place in use, such as 0.01; at most 1."""
    known = values[np.isfinite(values)]
    known = known[known != 0]
    known = known[:: len(known) // _SAMPLE + 1]
    if not len(known):
        return 0.0
    return next((10.0**-places for places in range(7) if np.allclose(known, known.round(places), 0, 1e-8)), 1e-7)


def adds_up(total: Array, summed: Array, count: Array, total_step: Array | float, part_step: float) -> Array:
    """Whether each total is the sum of its `count` parts. The steps are the last decimal places of both."""
    return np.abs(total - summed) <= 0.51 * total_step + np.sqrt(count) * min(part_step, 0.1) + 0.005 * np.abs(total)
