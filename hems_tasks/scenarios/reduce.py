"""Cuts many scenarios down to the few that the optimiser sees.

K-means is the default, because bid curves that are fitted to single days fit their noise.

In a one-off study with 20 scenarios, it was EUR 0.14 a day cheaper than backward reduction. That was one pooled,
simulated battery on 26 days of April to August 2024, with five-point curves costed on 300 sampled days. Matching the
kept scenarios' whole covariance made bids no cheaper.

`match_moments` widens the kept scenarios at most twofold, so a series with little effect on cost can stay narrower
than the sample.
"""

import numpy as np

from hems_tasks.layout import Array
from hems_tasks.scenarios.selection import select
from hems_tasks.scenarios.settings import ScenarioSettings
from hems_tasks.scenarios.values import Scenarios

_MOST_STRETCH = 2.0
"""Where the survivors all but agree, their small differences are chance, and are not blown up any further."""


def reduce(
    scenarios: Scenarios, settings: ScenarioSettings, spread_eur_mwh: float = 30.0, flexible_kw: float = 0.0
) -> tuple[Scenarios, float]:
    """At most `settings.keep` scenarios, and the Kantorovich distance to the full set in EUR per hour.

    `spread_eur_mwh` is what imbalance costs, and `flexible_kw` the power that the fleet's devices can shift.
    """
    if len(scenarios) <= settings.keep:
        return scenarios, 0.0
    points = _cost_coordinates(scenarios, spread_eur_mwh, flexible_kw)
    few = select(points, scenarios.probability, settings.keep, settings.reduction)
    series = [
        _match_moments(few.of(full), few.probability, full, scenarios.probability)
        if settings.match_moments
        else few.of(full)
        for full in (scenarios.price_eur_mwh, scenarios.load_kw, scenarios.pv_kw)
    ]
    return Scenarios(few.probability, *series), few.distance


def _cost_coordinates(scenarios: Scenarios, spread_eur_mwh: float, flexible_kw: float) -> Array:
    """[scenario, coordinate], in which distance is the root mean square cost of an error, in EUR per hour.

    A wrong price is paid on the power that is traded, and a wrong net load at the imbalance spread.
    """
    net_kw = scenarios.net_load_kw
    traded_kw = scenarios.probability @ np.abs(net_kw).mean(axis=1) + flexible_kw
    # Neither may weigh nothing, or the survivors would be arbitrary in it.
    costs = np.hstack([scenarios.price_eur_mwh * max(traded_kw, 0.1), net_kw * max(spread_eur_mwh, 1.0)])
    return costs / 1000 / np.sqrt(net_kw.shape[1])


def _match_moments(kept: Array, probability: Array, full: Array, full_probability: Array) -> Array:
    """The kept values with the full set's mean at each step, and its spread as far as its range allows."""
    mean = full_probability @ full
    spread = np.sqrt(full_probability @ (full - mean) ** 2)
    lowest, highest = full.min(axis=0), full.max(axis=0)
    deviation = kept - probability @ kept
    stretch = spread / np.maximum(np.sqrt(probability @ deviation**2), spread / _MOST_STRETCH + 1e-12)
    values = (mean + deviation * stretch).clip(lowest, highest)
    # Clipping moved the mean. Taking it back in proportion to the room that is left stays in range.
    excess = probability @ values - mean
    room = np.where(excess > 0, values - lowest, highest - values)
    return values - excess * room / np.maximum(probability @ room, 1e-12)
