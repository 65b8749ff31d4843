"""Optimises each home's stores by stochastic dynamic programming, in loops that Numba compiles.

A backward pass computes each store's cost to go, and a forward pass gives the homes' response.

A store's cost to go V(level) is convex, and is held at evenly spaced levels between the step's floor and ceiling:

    V_before(level) = mean over the home's net loads n of [meter cost(n + p) + wear(p) + V_after(level after p)]
    p = clip(-n, low, high)
    level after p = kept * level + drift + p * (in_hours if p > 0 else out_hours)
    meter cost(n + p) = hours * (sell * p + (buy - sell) * max(n + p, 0)), leaving out sell * n, which p cannot change

`low` is the best power if the home is buying and `high` if it is selling. A device that cannot follow its meter has
low = high. Where the price may still swing, V_before is also the mean over those swings, each with its own band.

Power is positive when charging. `rent` is the opportunity cost of a home's PV surplus, and `terms` holds the constants
and penalty prices.

Numba caches compiled code by file, so all that is compiled stays in this one.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numba import njit

from hems_tasks.layout import Array

_Function = TypeVar("_Function", bound=Callable[..., Any])


def _record(numbers: str, indices: str = "", **lists: int) -> np.dtype:
    fields = [*((name, float) for name in numbers.split()), *((name, np.int64) for name in indices.split())]
    return np.dtype([*fields, *((name, float, length) for name, length in lists.items())])


STORE = _record(
    "level_kwh kept out_hours wear_eur_kwh bottom_kwh empty_kwh end_eur_kwh least_share",
    indices="follows sun_only home_only first_row row_stride",
)
"""A store. Its row of STORE_STEP for step i is `first_row + i * row_stride`."""
STORE_STEP = _record("drift_kwh in_hours most_in_kw most_out_kw need_kwh floor_kwh ceiling_kwh")
HOME = _record("max_import_kw max_export_kw peak_kw likely_kw cap_kw", indices="first_store end_store")
"""A home and its stores, in turn. `cap_kw` is the peak that it plans to stay under."""
STEP = _record(
    "buy_eur_kwh sell_eur_kwh shadow_eur_kwh spread_share base_kw position_kw doubt_kw low_kw high_kw ramp_kw",
    indices="slot",
    swings_eur_kwh=3,
)
"""A step. `base_kw` is the fleet's power without the stores, and `doubt_kw` how far that may be off. Its price will
have moved by one of the rising `swings_eur_kwh` when it begins."""
TERMS = _record(
    "hours limit_eur_kwh fuse_eur_kwh reserve_eur_kwh need_eur_kwh peak_eur_kw likely_eur_kw spread_eur_kwh "
    "own_use_eur_kwh previous_kw"
)
"""What holds for all homes and steps: the step's length, the penalty prices, and the power before the horizon."""
RESPONSE = _record("power_kw low_kw high_kw level_kwh own_eur")
"""What a store is expected to do in a step.

`own_eur` is its wear. For a home's first store it also holds the cost of what all the home's stores add to imports, at
the difference between the buying and the selling price.
"""

_MOST_EDGES = 24
_CURVE = _record("", "count", **dict.fromkeys(("edge_kw", "jump_eur_kwh", "goal_kwh", "per_hour"), _MOST_EDGES))
"""A store's marginal cost of power, which is constant between two edges. At each price the store has a goal level."""
_LOW, _HIGH, _FIXED = range(3)
_TRACK, _AT_MOST, _AT_LEAST = range(3)
_LEAST_MARGIN_EUR_KWH = 1e-4
_PEAK_SEARCHES = 7
_GOLDEN = 0.618
_BISECTIONS = 6
_FIRST_SHADOW_EUR_KWH = 0.02


def _compiler(**options: Any) -> Callable[[_Function], _Function]:
    def compile_(function: _Function) -> _Function:
        try:
            return njit(cache=True, nogil=True, error_model="numpy", **options)(function)
        except RuntimeError:  # no folder can be written to, so each process compiles for itself
            return njit(nogil=True, error_model="numpy", **options)(function)

    return compile_


_entry = _compiler()
# These allocate nothing. Counting references to their arrays would take longer than their arithmetic.
_inner = _compiler(_nrt=False)
_inlined = _compiler(_nrt=False, forceinline=True)


@_inlined
def _cost_to_go(value: Array, step: Any, terms: Any, per_kwh: float, level_kwh: float) -> float:
    """Returns V(level), interpolated linearly. Below the floor it rises at least by the penalty on the reserve."""
    last = len(value) - 1
    if level_kwh < step.floor_kwh:
        slope = max(terms.reserve_eur_kwh, (value[0] - value[1]) * per_kwh)
        needed_eur = max(terms.need_eur_kwh - slope, 0.0) * max(step.need_kwh - level_kwh, 0.0)
        return value[0] + slope * (step.floor_kwh - level_kwh) + needed_eur
    place = min((level_kwh - step.floor_kwh) * per_kwh, last)
    below = min(int(place), last - 1)
    return value[below] + (place - below) * (value[below + 1] - value[below])


@_inlined
def _levels_per_kwh(value: Array, step: Any) -> float:
    return (len(value) - 1) / max(step.ceiling_kwh - step.floor_kwh, 1e-6)


@_inlined
def _goal_kwh(value: Array, step: Any, terms: Any, eur_kwh: float) -> float:
    """Returns the level at which one more stored kWh is worth `eur_kwh`: -dV/dlevel = eur_kwh."""
    per_kwh = _levels_per_kwh(value, step)
    wanted = eur_kwh / per_kwh
    before = value[0] - value[1]
    if wanted >= before:
        if eur_kwh < terms.reserve_eur_kwh:
            return step.floor_kwh
        return step.need_kwh if eur_kwh < terms.need_eur_kwh else -np.inf
    for level in range(1, len(value) - 1):
        worth = value[level] - value[level + 1]
        if wanted >= worth:
            return step.floor_kwh + (level - 0.5 + (before - wanted) / (before - worth)) / per_kwh
        before = worth
    return step.ceiling_kwh


@_inlined
def _add_edge(curve: Any, step: Any, at_kw: float, jump_eur_kwh: float) -> None:
    """Adds a step to a marginal cost curve: above `at_kw`, a kWh costs `jump_eur_kwh` more."""
    if at_kw <= -step.most_out_kw:
        curve.jump_eur_kwh[0] += jump_eur_kwh
    elif at_kw < step.most_in_kw:
        j = curve.count
        while curve.edge_kw[j - 1] > at_kw:
            curve.edge_kw[j] = curve.edge_kw[j - 1]
            curve.jump_eur_kwh[j] = curve.jump_eur_kwh[j - 1]
            j -= 1
        curve.edge_kw[j] = at_kw
        curve.jump_eur_kwh[j] = jump_eur_kwh
        curve.count += 1


@_inner
def _fit_curve(
    curve: Any,
    side: int,
    store: Any,
    step: Any,
    home: Any,
    terms: Any,
    value: Array,
    net_kw: Array,
    buy: float,
    sell: float,
) -> None:
    """Fills `curve` with the marginal cost of the store's power, and the goal level for each of its pieces.

        charging:     -dV/dlevel at the goal = price * hours / in_hours
        discharging:  -dV/dlevel at the goal = (price - wear) * hours / out_hours

    The price steps up where the home's limits or its peak are reached. `net_kw` holds the home's equally likely net
    loads in rising order, and then the load that its peak is planned for.
    """
    draws = len(net_kw) - 1
    is_band = store.follows and buy >= sell
    curve.count = 1
    curve.edge_kw[0] = -step.most_out_kw
    curve.jump_eur_kwh[0] = buy + terms.own_use_eur_kwh if side == _LOW else sell - terms.own_use_eur_kwh
    _add_edge(curve, step, 0.0, 0.0)
    if side == _FIXED:
        for k in range(draws):
            _add_edge(curve, step, -net_kw[k], (buy - sell + 2 * terms.own_use_eur_kwh) / draws)
    if home.max_export_kw < np.inf and not (is_band and side == _LOW):
        curve.jump_eur_kwh[0] -= terms.fuse_eur_kwh
        _add_edge(curve, step, -home.max_export_kw - net_kw[0], terms.fuse_eur_kwh)
    if not (is_band and side == _HIGH):
        _add_edge(curve, step, home.max_import_kw - net_kw[draws - 1], terms.fuse_eur_kwh)
        if terms.peak_eur_kw:
            _add_edge(curve, step, home.cap_kw - net_kw[draws], terms.likely_eur_kw / terms.hours)
            beyond_eur_kwh = (terms.peak_eur_kw - terms.likely_eur_kw) / terms.hours
            _add_edge(curve, step, max(home.cap_kw, home.likely_kw) - net_kw[draws], beyond_eur_kwh)
    curve.edge_kw[curve.count] = step.most_in_kw
    eur_kwh = 0.0
    for j in range(curve.count):
        eur_kwh += curve.jump_eur_kwh[j]
        is_charging = curve.edge_kw[j] >= 0
        curve.per_hour[j] = 1 / (step.in_hours if is_charging else store.out_hours)
        paid_eur_kwh = eur_kwh if is_charging else eur_kwh - store.wear_eur_kwh
        goal_kwh = _goal_kwh(value, step, terms, paid_eur_kwh * terms.hours * curve.per_hour[j])
        curve.goal_kwh[j] = goal_kwh if is_charging else max(goal_kwh, store.bottom_kwh)


@_inlined
def _fit_curves(
    curves: Array, store: Any, step: Any, home: Any, terms: Any, value: Array, net_kw: Array, buy: float, sell: float
) -> None:
    if store.follows or buy < sell:
        _fit_curve(curves[0], _LOW, store, step, home, terms, value, net_kw, buy, sell)
        _fit_curve(curves[1], _HIGH, store, step, home, terms, value, net_kw, buy, sell)
    else:
        _fit_curve(curves[0], _FIXED, store, step, home, terms, value, net_kw, buy, sell)


@_inlined
def _best_kw(curve: Any, idle_kwh: float) -> float:
    """Returns the cheapest power on a fitted curve. `idle_kwh` is the level at the step's end with no power."""
    for j in range(curve.count):
        wanted_kw = (curve.goal_kwh[j] - idle_kwh) * curve.per_hour[j]
        if wanted_kw < curve.edge_kw[j + 1]:
            return max(wanted_kw, curve.edge_kw[j])
    return curve.edge_kw[curve.count]


@_inlined
def _gain_kwh(store: Any, step: Any, power_kw: float) -> float:
    return power_kw * (step.in_hours if power_kw > 0 else store.out_hours)


@_inlined
def _within(power_kw: float, low_kw: float, high_kw: float) -> float:
    return min(max(power_kw, low_kw), high_kw)


@_inlined
def _limits_eur(home: Any, terms: Any, net_kw: Array, low_kw: float, high_kw: float) -> float:
    """Returns the cost of broken connection limits and new peaks, at the home's extreme loads."""
    draws = len(net_kw) - 1
    most_kw = net_kw[draws - 1] + _within(-net_kw[draws - 1], low_kw, high_kw)
    least_kw = net_kw[0] + _within(-net_kw[0], low_kw, high_kw)
    beyond_kw = max(most_kw - home.max_import_kw, 0.0) + max(-least_kw - home.max_export_kw, 0.0)
    worst_kw = net_kw[draws] + _within(-net_kw[draws], low_kw, high_kw)
    return terms.fuse_eur_kwh * terms.hours * beyond_kw + _peak_eur(home, terms, home.cap_kw, worst_kw)


@_inlined
def _peak_eur(home: Any, terms: Any, from_kw: float, to_kw: float) -> float:
    """Returns the cost of raising a home's peak: `likely_eur_kw` up to its likely peak, `peak_eur_kw` beyond."""
    beyond_eur = (terms.peak_eur_kw - terms.likely_eur_kw) * max(to_kw - max(from_kw, home.likely_kw), 0.0)
    return terms.likely_eur_kw * max(to_kw - from_kw, 0.0) + beyond_eur


@_inlined
def _band_eur(
    store: Any,
    step: Any,
    home: Any,
    terms: Any,
    value: Array,
    net_kw: Array,
    buy: float,
    sell: float,
    idle_kwh: float,
    low_kw: float,
    high_kw: float,
) -> float:
    """Returns the expected cost of this step and all later ones under a band.

    mean over n of [hours * (sell * p + (buy - sell) * (n + p)+ + wear * (-p)+) + V(level after p)] + limits, peak
    """
    draws, per_kwh = len(net_kw) - 1, _levels_per_kwh(value, step)
    total_eur, drawn_kw, last_kw, last_eur = 0.0, 0.0, np.nan, 0.0
    for k in range(draws):
        power_kw = _within(-net_kw[k], low_kw, high_kw)
        if power_kw != last_kw:
            last_kw = power_kw
            last_eur = terms.hours * (sell * power_kw + store.wear_eur_kwh * max(-power_kw, 0.0))
            last_eur += _cost_to_go(value, step, terms, per_kwh, idle_kwh + _gain_kwh(store, step, power_kw))
        total_eur += last_eur
        drawn_kw += max(net_kw[k] + power_kw, 0.0)
    total_eur = (total_eur + terms.hours * (buy - sell) * drawn_kw) * (1 / draws)
    if terms.peak_eur_kw or home.max_import_kw < np.inf or home.max_export_kw < np.inf:
        total_eur += _limits_eur(home, terms, net_kw, low_kw, high_kw)
    return total_eur


@_inner
def _cheaper_kw(
    store: Any,
    step: Any,
    home: Any,
    terms: Any,
    value: Array,
    net_kw: Array,
    buy: float,
    sell: float,
    idle_kwh: float,
    one_kw: float,
    other_kw: float,
) -> float:
    """Returns the cheaper of two powers, for a step in which selling pays more than buying.

    The meter's cost is then concave, so the home either buys or sells, and does not hold its meter at zero.
    """
    one_eur = _band_eur(store, step, home, terms, value, net_kw, buy, sell, idle_kwh, one_kw, one_kw)
    other_eur = _band_eur(store, step, home, terms, value, net_kw, buy, sell, idle_kwh, other_kw, other_kw)
    return one_kw if one_eur <= other_eur else other_kw


@_inlined
def _band_kw(
    curves: Array,
    store: Any,
    step: Any,
    home: Any,
    terms: Any,
    value: Array,
    net_kw: Array,
    buy: float,
    sell: float,
    idle_kwh: float,
) -> tuple[float, float]:
    """Returns the best band (low, high), within which the store holds its home's meter at zero."""
    low_kw = high_kw = _best_kw(curves[0], idle_kwh)
    if store.follows or buy < sell:
        high_kw = _best_kw(curves[1], idle_kwh)
    if buy < sell:
        low_kw = high_kw = _cheaper_kw(store, step, home, terms, value, net_kw, buy, sell, idle_kwh, low_kw, high_kw)
    high_kw = max(low_kw, high_kw)
    # An inverter that keeps off the grid follows the meter between zero and its set-point.
    if store.sun_only and low_kw > 0:
        low_kw = 0.0
        high_kw = high_kw if store.follows else _within(-net_kw[0], 0.0, high_kw)
    if store.home_only and high_kw < 0:
        high_kw = 0.0
        low_kw = low_kw if store.follows else _within(-net_kw[len(net_kw) - 2], low_kw, 0.0)
    return low_kw, high_kw


@_inner
def _rounded_band_kw(
    store: Any,
    step: Any,
    home: Any,
    terms: Any,
    value: Array,
    net_kw: Array,
    buy: float,
    sell: float,
    idle_kwh: float,
    low_kw: float,
    high_kw: float,
) -> tuple[float, float]:
    """Rounds a band that lies between off and the store's minimum power to the cheaper of the two.

    Only the response is rounded. The cost to go is not, so that it stays convex.
    """
    least_kw = min(store.least_share * step.most_in_kw, (step.ceiling_kwh - idle_kwh) / step.in_hours)
    off_kw = high_kw if high_kw >= least_kw else min(high_kw, 0.0)
    if not 0 < low_kw < least_kw:
        return low_kw, off_kw
    on_kw = max(high_kw, least_kw)
    off_eur = _band_eur(store, step, home, terms, value, net_kw, buy, sell, idle_kwh, 0.0, off_kw)
    on_eur = _band_eur(store, step, home, terms, value, net_kw, buy, sell, idle_kwh, least_kw, on_kw)
    return (0.0, off_kw) if off_eur <= on_eur else (least_kw, on_kw)


@_inlined
def _fill_net(net_kw: Array, h: int, i: int, when: Any, mean_kw: Array, offsets_kw: Array, worst_kw: Array) -> None:
    draws = len(net_kw) - 1
    for k in range(draws):
        net_kw[k] = mean_kw[h, i] + when.spread_share * offsets_kw[h, when.slot, k]
    net_kw[draws] = max(worst_kw[h, i], net_kw[draws - 1]) if len(worst_kw) else net_kw[draws - 1]


@_inner
def _work_back(
    store: Any,
    rows: Array,
    home: Any,
    steps: Array,
    terms: Any,
    net_kw: Array,
    value: Array,
    curves: Array,
    rent: Array,
) -> float:
    """Runs the backward pass for one store, and returns the cost to go from its present level.

    Fills `value`, [step, level], with the cost to go at each step's end. After the last step, V(level) = -end_eur_kwh *
    level. `rent`, [step], is what the store pays for the home's surplus on top of the selling price.
    """
    count, levels = value.shape
    step = rows[store.first_row + (count - 1) * store.row_stride]
    for level in range(levels):
        value[-1, level] = -store.end_eur_kwh * (step.floor_kwh + level / _levels_per_kwh(value[-1], step))
    cost_eur = 0.0
    for i in range(count - 1, -1, -1):
        step, when = rows[store.first_row + i * store.row_stride], steps[i]
        after, net = value[i], net_kw[i]
        before = rows[store.first_row + max(i - 1, 0) * store.row_stride]
        apart_kwh = 1 / _levels_per_kwh(after, before)
        swings = len(when.swings_eur_kwh) if i and when.swings_eur_kwh[0] < when.swings_eur_kwh[-1] else 1
        for swing in range(swings):
            extra_eur_kwh = when.shadow_eur_kwh + when.swings_eur_kwh[swing]
            buy, sell = when.buy_eur_kwh + extra_eur_kwh, when.sell_eur_kwh + extra_eur_kwh + rent[i]
            _fit_curves(curves, store, step, home, terms, after, net, buy, sell)
            for level in range(levels if i else 1):
                start_kwh = before.floor_kwh + level * apart_kwh if i else store.level_kwh
                idle_kwh = store.kept * start_kwh + step.drift_kwh
                low_kw, high_kw = _band_kw(curves, store, step, home, terms, after, net, buy, sell, idle_kwh)
                cost_eur = _band_eur(store, step, home, terms, after, net, buy, sell, idle_kwh, low_kw, high_kw)
                if i:
                    value[i - 1, level] = cost_eur / swings + (value[i - 1, level] if swing else 0.0)
    return cost_eur


@_inner
def _add_to_net(
    store: Any,
    rows: Array,
    home: Any,
    steps: Array,
    terms: Any,
    net_kw: Array,
    value: Array,
    curves: Array,
    rent: Array,
) -> float:
    """Adds a store's planned power to the home's net load, for the next store to plan around.

    Returns what must come off the home's cost: the store's rent, and the meter costs that the next store counts again.
    """
    level_kwh, draws, shared_eur = store.level_kwh, net_kw.shape[1] - 1, 0.0
    for i in range(len(steps)):
        step, when, net = rows[store.first_row + i * store.row_stride], steps[i], net_kw[i]
        buy, sell = when.buy_eur_kwh + when.shadow_eur_kwh, when.sell_eur_kwh + when.shadow_eur_kwh + rent[i]
        level_kwh = store.kept * level_kwh + step.drift_kwh
        _fit_curves(curves, store, step, home, terms, value[i], net, buy, sell)
        low_kw, high_kw = _band_kw(curves, store, step, home, terms, value[i], net, buy, sell, level_kwh)
        shared_eur += _limits_eur(home, terms, net, low_kw, high_kw)
        for k in range(draws + 1):
            power_kw = _within(-net[k], low_kw, high_kw)
            net[k] += power_kw
            if k < draws:
                level_kwh += _gain_kwh(store, step, power_kw) / draws
                shared_eur += terms.hours * ((buy - sell) * max(net[k], 0.0) + rent[i] * power_kw) / draws
        level_kwh = max(level_kwh, store.empty_kwh)
    return shared_eur


@_inner
def _find_rent(
    store: Any,
    rows: Array,
    home: Any,
    steps: Array,
    terms: Any,
    net_kw: Array,
    value: Array,
    curves: Array,
    rent: Array,
) -> None:
    """Fills `rent`, [step], with the opportunity cost of the home's surplus: its extra value to this store.

        rent = (min(-dV/dlevel * in_hours / hours, buy) - sell)+, in the steps where the store could take more

    The stores planned before it pay that, so that a tank does not take PV energy that a battery would use better.
    """
    _work_back(store, rows, home, steps, terms, net_kw, value, curves, rent)
    level_kwh, draws = store.level_kwh, net_kw.shape[1] - 1
    for i in range(len(steps)):
        step, when, net = rows[store.first_row + i * store.row_stride], steps[i], net_kw[i]
        buy, sell = when.buy_eur_kwh + when.shadow_eur_kwh, when.sell_eur_kwh + when.shadow_eur_kwh
        level_kwh = store.kept * level_kwh + step.drift_kwh
        _fit_curves(curves, store, step, home, terms, value[i], net, buy, sell)
        low_kw, high_kw = _band_kw(curves, store, step, home, terms, value[i], net, buy, sell, level_kwh)
        for k in range(draws):
            level_kwh += _gain_kwh(store, step, _within(-net[k], low_kw, high_kw)) / draws
        level_kwh, per_kwh = max(level_kwh, store.empty_kwh), _levels_per_kwh(value[i], step)
        if step.most_in_kw > max(-net[draws // 2], 0.0) and level_kwh < step.ceiling_kwh - 1e-6:
            less_kwh = _within(level_kwh - 0.5 / per_kwh, step.floor_kwh, step.ceiling_kwh - 1 / per_kwh)
            worth_eur = _cost_to_go(value[i], step, terms, per_kwh, less_kwh)
            worth_eur -= _cost_to_go(value[i], step, terms, per_kwh, less_kwh + 1 / per_kwh)
            worth_eur_kwh = worth_eur * per_kwh * step.in_hours / terms.hours
            rent[i] = max(min(worth_eur_kwh, buy - _LEAST_MARGIN_EUR_KWH) - sell, 0.0)


@_inner
def _value_home(h: int, model: tuple, kept: Array, net_kw: Array, value: Array, curves: Array, rent: Array) -> float:
    """Plans a home's stores in turn, each around those before it. Returns the home's cost under its `cap_kw`."""
    stores, rows, homes, steps, all_terms, mean_kw, offsets_kw, worst_kw, kept_rent = model
    home, terms, has_fee = homes[h], all_terms[0], False
    for i in range(len(steps)):
        _fill_net(net_kw[i], h, i, steps[i], mean_kw, offsets_kw, worst_kw)
        rent[i] = 0.0
        has_fee |= steps[i].buy_eur_kwh > steps[i].sell_eur_kwh
    if len(kept) and has_fee and home.end_store > home.first_store + 1:
        _find_rent(stores[home.end_store - 1], rows, home, steps, terms, net_kw, value, curves, rent)
        for i in range(len(kept)):
            kept_rent[i, h] = rent[i]
    cost_eur = _peak_eur(home, terms, home.peak_kw, home.cap_kw)
    for d in range(home.first_store, home.end_store):
        if d + 1 == home.end_store:
            for i in range(len(steps)):
                rent[i] = 0.0
        cost_eur += _work_back(stores[d], rows, home, steps, terms, net_kw, value, curves, rent)
        for i in range(kept.shape[0]):
            for level in range(value.shape[1]):
                kept[i, d, level] = value[i, level] - value[i, -1]
        if d + 1 < home.end_store:
            cost_eur -= _add_to_net(stores[d], rows, home, steps, terms, net_kw, value, curves, rent)
    return cost_eur


@_inner
def _choose_cap(h: int, model: tuple, kept: Array, net_kw: Array, value: Array, curves: Array, rent: Array) -> None:
    """Finds the peak that a home should stay under, by golden-section search.

        peak <= cap + sum over steps of (power - cap)+, with equality at the best cap

    With the cap fixed, the peak charge is thus a sum over steps, which the dynamic programme can handle.
    """
    stores, rows, homes, steps, _, mean_kw, offsets_kw, worst_kw, _ = model
    home, most_kw = homes[h], 0.0
    for i in range(len(steps)):
        _fill_net(net_kw[i], h, i, steps[i], mean_kw, offsets_kw, worst_kw)
        total_kw = net_kw[i, -1]
        for d in range(home.first_store, home.end_store):
            total_kw += rows[stores[d].first_row + i * stores[d].row_stride].most_in_kw
        most_kw = max(most_kw, total_kw)
    home.cap_kw = home.peak_kw
    if most_kw <= home.peak_kw:
        return
    unraised_eur = _value_home(h, model, kept, net_kw, value, curves, rent)
    near_kw, far_kw = home.peak_kw, most_kw
    home.cap_kw = best_kw = near_kw + (1 - _GOLDEN) * (far_kw - near_kw)
    best_eur = _value_home(h, model, kept, net_kw, value, curves, rent)
    for _ in range(_PEAK_SEARCHES):
        home.cap_kw = tried_kw = near_kw + _GOLDEN * (far_kw - near_kw)
        tried_eur = _value_home(h, model, kept, net_kw, value, curves, rent)
        if tried_eur < best_eur:
            near_kw, best_kw, best_eur = best_kw, tried_kw, tried_eur
        else:
            near_kw, far_kw = tried_kw, near_kw
    home.cap_kw = best_kw if best_eur < unraised_eur else home.peak_kw


@_entry
def value_homes(model: tuple, kept: Array) -> float:
    """Fills `kept`, [first steps, store, level], with each store's cost to go. Returns the homes' summed cost."""
    homes, steps, all_terms, offsets_kw = model[2], model[3], model[4], model[6]
    net_kw = np.empty((len(steps), offsets_kw.shape[2] + 1))
    value, curves = np.empty((len(steps), kept.shape[2])), np.empty(2, _CURVE)
    rent, cost_eur = np.empty(len(steps)), 0.0
    for h in range(len(homes)):
        if all_terms[0].peak_eur_kw:
            _choose_cap(h, model, kept[:0], net_kw, value, curves, rent)
        cost_eur += _value_home(h, model, kept, net_kw, value, curves, rent)
    return cost_eur


@_inner
def _bands_at(shadow_eur_kwh: float, i: int, model: tuple, work: tuple, found: Array) -> float:
    """Fills in each store's band in step `i` at a shadow price. Returns the fleet's expected power."""
    stores, rows, homes, steps, all_terms, mean_kw, offsets_kw, worst_kw, rent = model
    values, level_kwh, net_kw, value, curves = work
    when, terms = steps[i], all_terms[0]
    buy = when.buy_eur_kwh + shadow_eur_kwh
    for h in range(len(homes)):
        home = homes[h]
        _fill_net(net_kw, h, i, when, mean_kw, offsets_kw, worst_kw)
        for d in range(home.first_store, home.end_store):
            store = stores[d]
            sell = when.sell_eur_kwh + shadow_eur_kwh + (rent[i, h] if d + 1 < home.end_store else 0.0)
            step = rows[store.first_row + i * store.row_stride]
            for level in range(len(value)):
                value[level] = values[i, d, level]
            idle_kwh = store.kept * level_kwh[d] + step.drift_kwh
            _fit_curves(curves, store, step, home, terms, value, net_kw, buy, sell)
            low_kw, high_kw = _band_kw(curves, store, step, home, terms, value, net_kw, buy, sell, idle_kwh)
            if store.least_share > 0:
                low_kw, high_kw = _rounded_band_kw(
                    store, step, home, terms, value, net_kw, buy, sell, idle_kwh, low_kw, high_kw
                )
            found[d].low_kw, found[d].high_kw = low_kw, high_kw
            for k in range(len(net_kw)):
                net_kw[k] += _within(-net_kw[k], low_kw, high_kw)
    return _expect(i, model, work, found)


@_inner
def _expect(i: int, model: tuple, work: tuple, found: Array) -> float:
    """Fills in what the stores are expected to do within their bands, as the simulator would have them follow."""
    stores, rows, homes, steps, all_terms, mean_kw, offsets_kw, worst_kw, _ = model
    _, level_kwh, net_kw, _, _ = work
    when, hours, draws = steps[i], all_terms[0].hours, len(net_kw) - 1
    fleet_kw = when.base_kw
    for h in range(len(homes)):
        home = homes[h]
        _fill_net(net_kw, h, i, when, mean_kw, offsets_kw, worst_kw)
        drawn_kw = 0.0
        for k in range(draws):
            drawn_kw -= max(net_kw[k], 0.0)
            for d in range(home.first_store, home.end_store):
                net_kw[k] += _within(0.0, found[d].low_kw, found[d].high_kw)
        for d in range(home.first_store, home.end_store):
            store, one = stores[d], found[d]
            step = rows[store.first_row + i * store.row_stride]
            rest_kw = _within(0.0, one.low_kw, one.high_kw)
            total_kw, gain_kwh, given_kw = 0.0, 0.0, 0.0
            for k in range(draws):
                power_kw = _within(rest_kw - net_kw[k], one.low_kw, one.high_kw)
                if max(one.low_kw, 0.0) < power_kw < min(one.high_kw, store.least_share * step.most_in_kw):
                    power_kw = rest_kw  # too little surplus to start on
                net_kw[k] += power_kw - rest_kw
                total_kw += power_kw
                gain_kwh += _gain_kwh(store, step, power_kw)
                given_kw += max(-power_kw, 0.0)
            one.power_kw = total_kw / draws
            one.level_kwh = max(store.kept * level_kwh[d] + step.drift_kwh + gain_kwh / draws, store.empty_kwh)
            one.own_eur = hours * store.wear_eur_kwh * given_kw / draws
            fleet_kw += one.power_kw
        for k in range(draws):
            drawn_kw += max(net_kw[k], 0.0)
        found[home.first_store].own_eur += hours * (when.buy_eur_kwh - when.sell_eur_kwh) * drawn_kw / draws
    return fleet_kw


@_inlined
def _overshoot(aim: int, target_kw: float, when: Any, terms: Any, shadow_eur_kwh: float, fleet_kw: float) -> float:
    """Returns a number that is positive while the shadow price is too low for `aim`, and falls as it rises.

    tracking the position:  spread * clip((fleet - target) / doubt, -1, 1) - shadow
    keeping a limit:        fleet - target
    """
    if aim != _TRACK:
        return fleet_kw - target_kw
    chance = _within((fleet_kw - target_kw) / max(when.doubt_kw, 1e-3), -1.0, 1.0)
    return terms.spread_eur_kwh * chance - shadow_eur_kwh


@_inner
def _settle_between(
    aim: int, target_kw: float, cheap: float, dear: float, i: int, model: tuple, work: tuple, found: Array, spare: Array
) -> tuple[float, float]:
    """Bisects for the shadow price that meets `aim`, and returns it with the fleet's power.

    Similar stores all switch at the same price, so the bands on either side of that price are blended.
    """
    when, terms = model[3][i], model[4][0]
    for _ in range(_BISECTIONS):
        middle = (cheap + dear) / 2
        if _overshoot(aim, target_kw, when, terms, middle, _bands_at(middle, i, model, work, found)) > 0:
            cheap = middle
        else:
            dear = middle
    cheap_kw, dear_kw = _bands_at(cheap, i, model, work, spare), _bands_at(dear, i, model, work, found)
    # Following the meter bends the power between the two, so the share is searched for too.
    share, shadow_eur_kwh, fleet_kw, mixed = 0.5, dear, dear_kw, 0.0
    if cheap_kw - dear_kw < 1e-9:
        return (cheap + dear) / 2, dear_kw
    low, high = 0.0, 1.0
    for _ in range(2 * _BISECTIONS):
        share = (low + high) / 2
        for d in range(len(found)):
            towards = (share - mixed) / (1 - mixed)
            found[d].low_kw += towards * (spare[d].low_kw - found[d].low_kw)
            found[d].high_kw += towards * (spare[d].high_kw - found[d].high_kw)
        mixed, shadow_eur_kwh, fleet_kw = share, dear + share * (cheap - dear), _expect(i, model, work, found)
        if _overshoot(aim, target_kw, when, terms, shadow_eur_kwh, fleet_kw) > 0:
            high = share
        else:
            low = share
    return shadow_eur_kwh, fleet_kw


@_inner
def _clear(i: int, previous_kw: float, model: tuple, work: tuple, found: Array, spare: Array) -> tuple[float, float]:
    """Finds step `i`'s shadow price, and returns it with the fleet's power.

    The price first matches the expected cost of imbalance. If the fleet then breaks a cap or ramp, the price moves
    until the limit holds, by at most `limit_eur_kwh`.
    """
    when, terms = model[3][i], model[4][0]
    if terms.spread_eur_kwh > 0 and not np.isnan(when.position_kw):
        spread = terms.spread_eur_kwh
        shadow, fleet_kw = _settle_between(_TRACK, when.position_kw, -spread, spread, i, model, work, found, spare)
    else:
        shadow, fleet_kw = 0.0, _bands_at(0.0, i, model, work, found)
    low_kw, high_kw = when.low_kw, when.high_kw
    if not np.isnan(previous_kw):
        low_kw = _within(previous_kw - when.ramp_kw, when.low_kw, when.high_kw)
        high_kw = _within(previous_kw + when.ramp_kw, when.low_kw, when.high_kw)
    if low_kw <= fleet_kw <= high_kw:
        return shadow, fleet_kw
    aim, sign, target_kw = (_AT_MOST, 1.0, high_kw) if fleet_kw > high_kw else (_AT_LEAST, -1.0, low_kw)
    start, near, stride = shadow, shadow, _FIRST_SHADOW_EUR_KWH
    while True:
        far = start + sign * min(stride, terms.limit_eur_kwh)
        fleet_kw = _bands_at(far, i, model, work, found)
        if sign * (fleet_kw - target_kw) <= 0:
            return _settle_between(aim, target_kw, min(near, far), max(near, far), i, model, work, found, spare)
        if stride >= terms.limit_eur_kwh:
            return far, fleet_kw
        near, stride = far, 3 * stride


@_inner
def _open_band(
    found: Any, store: Any, step: Any, when: Any, hours: float, value: Array, level_kwh: float, shadow_eur_kwh: float
) -> None:
    """Widens a band to full power where only an empty or full store limited it, as the level may be an estimate."""
    if when.buy_eur_kwh < when.sell_eur_kwh:
        return
    idle_kwh, per_kwh = store.kept * level_kwh + step.drift_kwh, _levels_per_kwh(value, step)
    runs_empty = idle_kwh + _gain_kwh(store, step, found.low_kw) <= store.bottom_kwh + 1e-6
    saved_eur_kwh = (when.buy_eur_kwh + shadow_eur_kwh - store.wear_eur_kwh) * hours / store.out_hours
    if runs_empty and found.low_kw <= 0 and saved_eur_kwh >= (value[0] - value[1]) * per_kwh:
        found.low_kw = -step.most_out_kw
    runs_full = idle_kwh + _gain_kwh(store, step, found.high_kw) >= step.ceiling_kwh - 1e-6
    lost_eur_kwh = (when.sell_eur_kwh + shadow_eur_kwh) * hours / step.in_hours
    if runs_full and found.high_kw >= 0 and lost_eur_kwh <= (value[-2] - value[-1]) * per_kwh:
        found.high_kw = step.most_in_kw


@_inner
def _decide(i: int, previous_kw: float, model: tuple, work: tuple, found: Array, spare: Array) -> tuple[float, float]:
    """Fills in each store's band in step `i`. Returns the shadow price and the fleet's power."""
    stores, rows, when, hours = model[0], model[1], model[3][i], model[4][0].hours
    values, level_kwh = work[0], work[1]
    shadow_eur_kwh, fleet_kw = _clear(i, previous_kw, model, work, found, spare)
    for d in range(len(stores)):
        if stores[d].follows:
            step = rows[stores[d].first_row + i * stores[d].row_stride]
            _open_band(found[d], stores[d], step, when, hours, values[i, d], level_kwh[d], shadow_eur_kwh)
    return shadow_eur_kwh, fleet_kw


@_entry
def run_forward(
    model: tuple, values: Array, found: Array, shadow_eur_kwh: Array, change_eur_kwh: Array, curve: Array
) -> None:
    """Runs the forward pass from the present levels. Fills `found`, [step, store], and each step's shadow price.

    Also fills `curve`, [point, store], with the first step at each of those changes to its price.
    """
    stores, first, previous_kw = model[0], model[3][0], model[4][0].previous_kw
    level_kwh, spare = np.empty(len(stores)), found[0].copy()
    for d in range(len(stores)):
        level_kwh[d] = stores[d].level_kwh
    work = values, level_kwh, np.empty(model[6].shape[2] + 1), np.empty(values.shape[2]), np.empty(2, _CURVE)
    now: Any = np.int64(0)  # a plain 0 would have all that is called compiled once more
    buy, sell = first.buy_eur_kwh, first.sell_eur_kwh
    for point in range(len(curve)):
        first.buy_eur_kwh, first.sell_eur_kwh = buy + change_eur_kwh[point], sell + change_eur_kwh[point]
        _decide(now, previous_kw, model, work, curve[point], spare)
    first.buy_eur_kwh, first.sell_eur_kwh = buy, sell
    for i in range(len(found)):
        shadow_eur_kwh[i], previous_kw = _decide(i, previous_kw, model, work, found[i], spare)
        for d in range(len(stores)):
            level_kwh[d] = found[i, d].level_kwh


@_entry
def raise_floors(rows: Array, kept: Array) -> None:
    """Raises each floor and need in `rows`, [store, step], to the level from which full power reaches the next.

    floor[i] = min(max(floor[i], (floor[i + 1] - drift - in_hours * most_in_kw) / kept), ceiling[i])
    """
    for d in range(rows.shape[0]):
        for i in range(rows.shape[1] - 1, -1, -1):
            step = rows[d, i]
            if i + 1 < rows.shape[1]:
                after = rows[d, i + 1]
                gain_kwh = after.drift_kwh + after.in_hours * after.most_in_kw
                step.floor_kwh = max(step.floor_kwh, (after.floor_kwh - gain_kwh) / kept[d])
                step.need_kwh = max(step.need_kwh, (after.need_kwh - gain_kwh) / kept[d])
            step.floor_kwh = min(step.floor_kwh, step.ceiling_kwh)
            step.need_kwh = min(step.need_kwh, step.ceiling_kwh)
