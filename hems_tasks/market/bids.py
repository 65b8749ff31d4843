"""Bid curves as they are published, and how they clear."""

import numpy as np
import pandas as pd

from hems_tasks.clock import Day
from hems_tasks.layout import Array
from hems_tasks.market.settings import MarketSettings
from hems_tasks.optimize.problem import Curves


def bid_table(day: Day, curves: Curves, market: MarketSettings) -> pd.DataFrame:
    """`time, price_eur_mwh, quantity_kwh`. Each curve runs from one price limit to the other, flat at its ends."""
    limits = [market.min_price_eur_mwh, market.max_price_eur_mwh]
    steps, prices, quantities = [], [], []
    for t, (fitted, power_kw) in enumerate(zip(curves.price_eur_kwh * 1000, curves.power_kw, strict=True)):
        corners = on_ticks(fitted, market) if np.ptp(power_kw) > 1e-9 else np.empty(0)
        price = np.unique([*limits, *corners])
        price, power_kw = _thinned(price, np.interp(price, fitted, power_kw), market.max_curve_points)
        steps += [t] * len(price)
        prices.append(price)
        quantities.append(power_kw * day.step_hours)
    return pd.DataFrame(
        {"time": day.times[steps], "price_eur_mwh": np.concatenate(prices), "quantity_kwh": np.concatenate(quantities)}
    )


def on_ticks(price_eur_mwh: Array, market: MarketSettings) -> Array:
    """The nearest prices that the exchange takes."""
    tick = market.price_tick_eur_mwh
    rounded = ((price_eur_mwh / tick).round() * tick).round(9) + 0.0
    return rounded.clip(market.min_price_eur_mwh, market.max_price_eur_mwh)


def _thinned(price: Array, power_kw: Array, most: int) -> tuple[Array, Array]:
    """Drops the corners that change the curve least. A slope takes four points, so fewer make it flat."""
    if len(price) > most and most < 4:
        middle = (price[1] + price[-2]) / 2
        return price[[0, -1]], np.full(2, np.interp(middle, price, power_kw))
    while len(price) > most:
        chord_kw = power_kw[:-2] + (power_kw[2:] - power_kw[:-2]) * (price[1:-1] - price[:-2]) / (
            price[2:] - price[:-2]
        )
        area = np.abs(chord_kw - power_kw[1:-1]) * (price[2:] - price[:-2])
        drop = 2 + area[1:-1].argmin()  # the outer corners stay, or the slope would run to the price limits
        price, power_kw = np.delete(price, drop), np.delete(power_kw, drop)
    return price, power_kw


def curves_by_step(bids: pd.DataFrame) -> list[tuple[Array, Array]]:
    """Each step's prices and quantities, in order of time and price."""
    ordered = bids.sort_values(["time", "price_eur_mwh"])
    starts = np.flatnonzero(~ordered["time"].duplicated())[1:]
    prices, quantities = (np.split(ordered[name].to_numpy(), starts) for name in ("price_eur_mwh", "quantity_kwh"))
    return list(zip(prices, quantities, strict=True))


def cleared_kwh(curves: list[tuple[Array, Array]], price_eur_mwh: Array) -> Array:
    return np.array([np.interp(price, *curve) for price, curve in zip(price_eur_mwh, curves, strict=True)])
