"""Flexibility offers and demand curves as they are published."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from hems_tasks.clock import Day
from hems_tasks.layout import Array
from hems_tasks.market.bids import on_ticks
from hems_tasks.market.settings import MarketSettings
from hems_tasks.optimize.flexibility import Offer

_FINEST_KW = 0.001
_NOISE = 1e-6
_NUMBERS = ["baseline_kw", "power_kw", "payment_eur", "price_eur_mwh"]


def offer_table(day: Day, offers: Iterable[Offer], market: MarketSettings) -> pd.DataFrame:
    """Every curve starts at the origin. Power is rounded down and price up, so a payment still covers its cost."""
    rows = [
        (offer.step, offer.direction, round(offer.baseline_kw, 3) + 0.0, *point)
        for offer in sorted(offers, key=lambda offer: (offer.step, offer.direction))
        for point in zip(*_rounded(offer, day.step_hours, market), strict=True)
    ]
    table = pd.DataFrame(rows, columns=["time", "direction", *_NUMBERS])
    return table.assign(time=day.times[table["time"]])


def demand_table(day: Day, price_eur_mwh: Array, power_kw: Array, market: MarketSettings) -> pd.DataFrame:
    """From arrays of [step, point]. Prices that fall on one tick give one point."""
    lot_kw = market.lot_kw or _FINEST_KW
    table = pd.DataFrame(
        {
            "time": day.times.repeat(power_kw.shape[1]),
            "price_eur_mwh": price_eur_mwh.ravel(),
            "quantity_kwh": ((power_kw.ravel() / lot_kw).round() * lot_kw * day.step_hours).round(9) + 0.0,
        }
    )
    return table.drop_duplicates(["time", "price_eur_mwh"], ignore_index=True)


def swept_prices_eur_mwh(low_eur_mwh: Array, high_eur_mwh: Array, points: int, market: MarketSettings) -> Array:
    """[step, point], evenly spaced and on ticks."""
    return on_ticks(np.linspace(low_eur_mwh, high_eur_mwh, points, axis=1), market)


def _rounded(offer: Offer, hours: float, market: MarketSettings) -> tuple[Array, Array, Array]:
    lot_kw, tick = market.lot_kw or _FINEST_KW, market.price_tick_eur_mwh
    power_kw = np.unique((np.floor(offer.power_kw / lot_kw + _NOISE) * lot_kw).round(9))
    power_kw = power_kw[power_kw > 0]
    cost_eur = np.interp(power_kw, np.r_[0, offer.power_kw], np.r_[0, offer.payment_eur])
    ticks = np.ceil(cost_eur / (power_kw * hours) * 1000 / tick - _NOISE)
    price_eur_mwh = (np.maximum.accumulate(ticks) * tick).round(9) + 0.0
    allowed = price_eur_mwh <= market.max_price_eur_mwh
    power_kw, price_eur_mwh = np.r_[0, power_kw[allowed]], np.r_[0, price_eur_mwh[allowed]]
    return power_kw, (price_eur_mwh * power_kw * hours / 1000).round(9), price_eur_mwh
