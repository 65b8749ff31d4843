"""The sources of a saving. With the worth of stored energy, they add up to it."""

from collections.abc import Mapping

GAINS: Mapping[str, str] = {
    "self_consumption_gain_eur": "Self-consumption",
    "day_ahead_gain_eur": "Day-ahead",
    "real_time_gain_eur": "Real time",
    "wear_gain_eur": "Wear",
}
"""The settlement's column for each, and its name on the pages."""
EXPLAINED = (
    "Self-consumption is the fees and taxes avoided. Day-ahead is energy moved to cheaper steps, at the day-ahead "
    "price. Real time is what imbalance earned against that price. Trading in real time costs fees and wear, which "
    "show in their own parts."
)
