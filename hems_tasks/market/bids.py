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
        corners = fitted.round(2).clip(*limits) if np.ptp(power_kw) > 1e-9 else []
        price = np.unique([*limits, *corners])
        steps += [t] * len(price)
        prices.append(price)
        quantities.append(np.interp(price, fitted, power_kw) * day.step_hours)
    return pd.DataFrame(
        {"time": day.times[steps], "price_eur_mwh": np.concatenate(prices), "quantity_kwh": np.concatenate(quantities)}
    )


def curves_by_step(bids: pd.DataFrame) -> list[tuple[Array, Array]]:
    """Each step's prices and quantities, in order of time and price."""
    ordered = bids.sort_values(["time", "price_eur_mwh"])
    starts = np.flatnonzero(~ordered["time"].duplicated())[1:]
    prices, quantities = (np.split(ordered[name].to_numpy(), starts) for name in ("price_eur_mwh", "quantity_kwh"))
    return list(zip(prices, quantities, strict=True))


def cleared_kwh(curves: list[tuple[Array, Array]], price_eur_mwh: Array) -> Array:
    return np.array([np.interp(price, *curve) for price, curve in zip(price_eur_mwh, curves, strict=True)])
