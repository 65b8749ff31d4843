"""Hands the community's gain on to the homes, over a month. All amounts are whole cents."""

import numpy as np

from hems_tasks.layout import Array


def month_credits(cash_gain: Array, stored_gain: Array, moved_kwh: Array, margin_gain: int, share: float) -> Array:
    """[home]: what each is owed for the month so far.

    A home is first made whole, both in cash and with its stored energy counted. Of what the aggregator has then still
    gained, the homes get `share`, by the energy that steering has moved in each.
    """
    made_whole = np.maximum(-cash_gain - np.minimum(stored_gain, 0), 0)
    handed_on = int(round(share * max(margin_gain - made_whole.sum(), 0), 6))
    return made_whole + _apportioned(handed_on, moved_kwh)


def _apportioned(cents: int, weights: Array) -> Array:
    """Whole cents that add up exactly. The largest remainders get the odd ones."""
    if weights.sum() <= 0:
        return np.zeros(len(weights), np.int64)
    exact = cents * weights / weights.sum()
    whole = np.floor(exact).astype(np.int64)
    whole[np.argsort(whole - exact, kind="stable")[: cents - whole.sum()]] += 1
    return whole
