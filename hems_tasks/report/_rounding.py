"""Rounds amounts to the cent so that those shown together add up."""

from collections.abc import Mapping

import numpy as np


def rounded_eur(eur: float) -> float:
    """The amount as words.eur shows it."""
    return round(float(eur), 2)


def adding_up(parts_eur: Mapping[str, float], total_eur: float) -> dict[str, float]:
    """Rounds the parts so that their sum is the rounded total.

    An odd cent goes to the part that rounding moved furthest the other way. A part of exactly zero stays zero.
    """
    exact = 100 * np.array(list(parts_eur.values()), dtype=float)
    cents = exact.round()
    if np.isfinite([*exact, total_eur]).all() and exact.any():
        missing = round(100 * rounded_eur(total_eur) - cents.sum())
        order = np.argsort(np.sign(missing) * (cents - exact), kind="stable")
        takers = order[exact[order] != 0][: abs(missing)]
        cents[takers] += np.sign(missing)
    return dict(zip(parts_eur, (cents / 100).tolist(), strict=True))
