"""A day's bid as a curve order for Nord Pool's Auction API. Volumes are MW, and buying is positive."""

from typing import Any

import numpy as np
import pandas as pd

from hems_tasks.clock import Day
from hems_tasks.market._exchange_settings import NordPool
from hems_tasks.market.bids import _thinned, curves_by_step

_AUCTION_TIMEZONE = "Europe/Brussels"
_MOST_POINTS = 200


def curve_order(settings: NordPool, day: Day, bids: pd.DataFrame, comment: str) -> tuple[dict[str, Any], int]:
    """Also returns how many of the day's steps belong to another auction, as outside Central European time."""
    auction, curves = Day(day.date, _AUCTION_TIMEZONE, settings.contract_minutes), curves_by_step(bids)
    order, covered = [], set[int]()
    for number, start in enumerate(auction.times, 1):
        steps = np.flatnonzero((day.times < start + auction.step) & (day.times + day.step > start)).tolist()
        if not steps:
            continue
        covered.update(steps)
        # A contract that spans several steps gets the mean of their curves.
        price = np.unique(np.concatenate([curves[t][0] for t in steps]))
        mean_mw = np.mean([np.interp(price, *curves[t]) for t in steps], axis=0) / day.step_hours / 1000
        price, mean_mw = _thinned(price, mean_mw, _MOST_POINTS)
        name = settings.contract_id.replace("{day}", f"{day.date:%Y%m%d}").replace("{number}", f"{number:02d}")
        points = [
            {"Price": p, "Volume": round(mw, 6) + 0.0} for p, mw in zip(price.tolist(), mean_mw.tolist(), strict=True)
        ]
        order.append({"ContractId": name.replace("{product}", settings.product), "CurvePoints": points})
    head = {"AuctionId": f"{settings.product}-{day.shifted(-1).date:%Y%m%d}", "Portfolio": settings.portfolio}
    return head | {"AreaCode": settings.area_code, "Comment": comment, "Curves": order}, len(day) - len(covered)
