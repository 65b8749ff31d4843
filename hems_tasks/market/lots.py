"""Rounds bid curves to whole lots, without breaking a limit that they kept."""

import numpy as np
import pandas as pd

from hems_tasks.layout import Array
from hems_tasks.market.bids import curves_by_step
from hems_tasks.optimize.problem import GridLimits

_Span = tuple[float, float]
_NOISE = 1e-7  # lots


def in_lots(
    bids: pd.DataFrame, lot_kw: float | None, hours: float, grid: GridLimits, range_kw: tuple[Array, Array]
) -> pd.DataFrame:
    """A step in which no whole lot keeps the grid limits stays off the lot; `off_lot` finds those.

    Each curve is rounded and then clipped to one interval, and neither can make it rise.
    """
    if lot_kw is None:
        return bids
    curves = [quantity / hours / lot_kw for _, quantity in curves_by_step(bids)]
    most, least = (np.array([curve[end] for curve in curves]) for end in (0, -1))
    first = np.nan if grid.previous_position_kw is None else grid.previous_position_kw / lot_kw
    # A limit that could not be kept before rounding is widened to what was bid.
    steepest = np.fmax(most - np.r_[first, least[:-1]], np.r_[first, most[:-1]] - least)
    ramp = np.r_[np.fmax(grid.ramp_kw / lot_kw, steepest), np.inf]
    caps = _caps(grid, lot_kw, least, most)
    before = (-np.inf, np.inf) if np.isnan(first) else (first - ramp[0], first + ramp[0])
    reach = [
        _whole((low / lot_kw, high / lot_kw), otherwise=(-np.inf, np.inf)) for low, high in zip(*range_kw, strict=True)
    ]
    wanted = [curve.round().clip(*span) for curve, span in zip(curves, reach, strict=True)]
    # One path that keeps every limit; a curve that stays within a ramp of its next point leaves the next curve room.
    path = [*_path([np.median(curve) for curve in wanted], caps, ramp, before), 0.0]
    rounded = []
    for t, curve in enumerate(wanted):
        window = _overlap(_overlap(caps[t], before), _widened((path[t + 1], path[t + 1]), ramp[t + 1]))
        rounded.append(curve.clip(*_whole(window, otherwise=(path[t], path[t]))))
        before = (rounded[-1][0] - ramp[t + 1], rounded[-1][-1] + ramp[t + 1])
    ordered = bids.sort_values(["time", "price_eur_mwh"], ignore_index=True)
    return ordered.assign(quantity_kwh=(np.concatenate(rounded) * lot_kw * hours).round(9) + 0.0)


def off_lot(bids: pd.DataFrame, lot_kw: float | None, hours: float) -> pd.DatetimeIndex:
    lots = bids["quantity_kwh"] / hours / lot_kw if lot_kw else 0 * bids["quantity_kwh"]
    return pd.DatetimeIndex(bids["time"][(lots - lots.round()).abs() > 1e-4].unique())


def _caps(grid: GridLimits, lot_kw: float, least: Array, most: Array) -> list[_Span]:
    """A request that is beyond the fleet's reach gives way to the next whole lot; the connection never does."""
    low, high = grid.low_kw / lot_kw, grid.high_kw / lot_kw
    floor, ceiling = np.array(grid.connection_kw or (-np.inf, np.inf)) / lot_kw
    low = np.where(least < low - _NOISE, np.minimum(np.maximum(np.floor(least), floor), least), low)
    high = np.where(most > high + _NOISE, np.maximum(np.minimum(np.ceil(most), ceiling), most), high)
    return list(zip(low, high, strict=True))


def _path(wanted: list[float], caps: list[_Span], ramp: Array, first: _Span) -> list[float]:
    """Near `wanted`, within the caps and ramps, and in whole lots wherever those allow."""
    spans, span = [], first
    for t, cap in enumerate(caps):  # what can be reached from the start
        spans.append(_overlap(cap, span))
        span = _widened(spans[-1], ramp[t + 1])
    span = (-np.inf, np.inf)
    for t in reversed(range(len(caps))):  # and can still reach the end
        found = _overlap(spans[t], span)
        spans[t] = _whole(found, otherwise=found)
        span = _widened(spans[t], ramp[t])
    path, span = [], first
    for t, lots in enumerate(wanted):
        found = _overlap(spans[t], span)
        path.append(float(np.clip(round(lots), *_whole(found, otherwise=found))))
        span = _widened((path[-1], path[-1]), ramp[t + 1])
    return path


def _whole(span: _Span, otherwise: _Span) -> _Span:
    low, high = np.ceil(span[0] - _NOISE), np.floor(span[1] + _NOISE)
    return (low, high) if low <= high else otherwise


def _overlap(span: _Span, other: _Span) -> _Span:
    """Never empty: spans that miss each other by a rounding error give the nearest end of the first."""
    return min(max(other[0], span[0]), span[1]), max(min(other[1], span[1]), span[0])


def _widened(span: _Span, by: float) -> _Span:
    return span[0] - by, span[1] + by
