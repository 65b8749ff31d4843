"""The check that a bid and its schedule pass before they are published. It uses nothing of the optimiser's model."""

import numpy as np
import pandas as pd

from hems_tasks.clock import Day
from hems_tasks.devices.fleet import Fleet
from hems_tasks.devices.simulate import follow
from hems_tasks.layout import Array
from hems_tasks.market.bids import curves_by_step
from hems_tasks.market.limits import nearest_allowed_kw
from hems_tasks.market.settings import MarketSettings
from hems_tasks.optimize.problem import GridLimits

_TOLERANCE = 1e-4  # kW or kWh


def bid_faults(
    bids: pd.DataFrame, day: Day, market: MarketSettings, grid: GridLimits, range_kw: tuple[Array, Array]
) -> list[str]:
    """What is wrong with the curves, at whatever prices they clear."""
    if set(bids["time"]) != set(day.times):
        return ["the bid curves do not cover exactly the steps of the day"]
    if not np.isfinite(bids[["price_eur_mwh", "quantity_kwh"]]).all(axis=None):
        return ["a bid curve holds a value that is not a number"]
    curves = curves_by_step(bids)
    most_kw, least_kw = (np.array([quantity[end] for _, quantity in curves]) / day.step_hours for end in (0, -1))
    low_kw, high_kw = grid.position_range_kw(range_kw)
    # A request beyond the fleet's reach is kept as far as that goes, and a whole lot may lie just outside the reach.
    low_kw, high_kw = low_kw - (market.lot_kw or 0), high_kw + (market.lot_kw or 0)
    least_allowed_kw, most_allowed_kw = grid.connection_kw or (-np.inf, np.inf)
    floor_kw = np.where(range_kw[1] < grid.low_kw, np.maximum(low_kw, least_allowed_kw), grid.low_kw)
    ceiling_kw = np.where(range_kw[0] > grid.high_kw, np.minimum(high_kw, most_allowed_kw), grid.high_kw)
    limits = (market.min_price_eur_mwh, market.max_price_eur_mwh)
    broken = {
        "repeats a price": [(np.diff(price) <= 0).any() for price, _ in curves],
        "rises with price": [(np.diff(quantity) > 1e-9).any() for _, quantity in curves],
        "does not span the price limits": [(price[0], price[-1]) != limits for price, _ in curves],
        "has more points than market.max_curve_points": [len(price) > market.max_curve_points for price, _ in curves],
        "has a price between ticks": [not _whole(price / market.price_tick_eur_mwh) for price, _ in curves],
        "breaks a grid limit": (most_kw > ceiling_kw + _TOLERANCE) | (least_kw < floor_kw - _TOLERANCE),
        "is outside what the fleet can deliver": (most_kw > high_kw + _TOLERANCE) | (least_kw < low_kw - _TOLERANCE),
    }
    possible_kw = nearest_allowed_kw(most_kw, grid, range_kw)
    if not _too_steep(possible_kw, possible_kw, grid).any():
        broken["breaks the ramp limit"] = _too_steep(least_kw, most_kw, grid)
    return [f"the bid curve at {day.times[np.argmax(at)]} {what}" for what, at in broken.items() if np.any(at)]


def schedule_faults(fleet: Fleet, day: Day, power_kw: Array, stored_kwh: Array) -> list[str]:
    """Runs the schedule through the simulator, which must be able to follow it to the same stored energy."""
    real, faults = follow(fleet, power_kw, range(len(day)), day.step_hours), []
    for what, error in (("power", power_kw - real.power_kw), ("stored energy", stored_kwh - real.stored_kwh)):
        for device, t in np.argwhere(~(np.abs(error) <= _TOLERANCE))[:1]:
            faults.append(f"{fleet.device_id[device]} cannot keep its scheduled {what} at {day.times[t]}")
    return faults


def _whole(counts: Array) -> bool:
    return bool(np.abs(counts - counts.round()).max() < 1e-3)


def _too_steep(least_kw: Array, most_kw: Array, grid: GridLimits) -> Array:
    first_kw = np.nan if grid.previous_position_kw is None else grid.previous_position_kw
    up_kw, down_kw = most_kw - np.r_[first_kw, least_kw[:-1]], np.r_[first_kw, most_kw[:-1]] - least_kw
    return np.maximum(up_kw, down_kw) > grid.ramp_kw + _TOLERANCE
