"""Random numbers that are functions of where they are used, so any range of any fleet gives the same values."""

from dataclasses import dataclass

import numpy as np

from hems_tasks import clock
from hems_tasks.layout import Array


@dataclass(frozen=True)
class Noise:
    seed: int

    def uniform(self, purpose: str, *indices: Array) -> Array:
        """Between 0 and 1, one value for each combination of the broadcast whole-number indices."""
        state = np.array([clock.seed(self.seed, purpose)], np.uint64)
        for index in indices:
            state = _scramble(state + np.asarray(index).astype(np.int64).view(np.uint64))
        return ((state >> np.uint64(12)) + 0.5) / 2.0**52

    def between(self, purpose: str, low: float, high: float, *indices: Array) -> Array:
        return low + (high - low) * self.uniform(purpose, *indices)

    def bell(self, purpose: str, *indices: Array) -> Array:
        """Mean 0 and variance 1, with tails a little heavier than normal ones."""
        uniform = self.uniform(purpose, *indices)
        return np.log(uniform / (1 - uniform)) * (np.sqrt(3) / np.pi)

    def drift(self, purpose: str, position: Array, *indices: Array) -> Array:
        """Like `bell`, but smooth along the last axis: values one unit of position apart are nearly independent."""
        knots, left = np.unique(np.floor(position), return_inverse=True)
        angle = (position - np.floor(position)) * np.pi / 2
        before, after = (self.bell(purpose, *indices, knots + side)[..., left] for side in (0, 1))
        return before * np.cos(angle) + after * np.sin(angle)


def _scramble(state: Array) -> Array:
    """The SplitMix64 step (Steele, Lea and Flood, 2014)."""
    state = state + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        state = (state ^ (state >> np.uint64(shift))) * np.uint64(factor)
    return state ^ (state >> np.uint64(31))
