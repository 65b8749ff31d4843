"""Works back from the level at which a store is to end."""

import numpy as np

from hems_tasks.layout import Array


def worked_back(end: Array, gain: Array, kept: Array | float = 1.0) -> Array:
    """Returns the levels that lead to `end`. They and `gain` are [device, step].

    level[t] = kept * level[t - 1] + gain[t],  level[last] = end
    """
    level = np.empty(gain.shape)
    level[:, -1] = end
    for i in range(gain.shape[1] - 1, 0, -1):
        level[:, i - 1] = (level[:, i] - gain[:, i]) / kept
    return level
