"""The Dutch imbalance prices as they form, estimated from TenneT's balance delta."""

import json

import numpy as np
import pandas as pd

from hems_tasks.errors import HemsError
from hems_tasks.ingest.services.client import Client
from hems_tasks.ingest.services.settings import TOKEN_VARIABLES, Tennet

_PRICES = {"up": "max_upw_regulation_price", "down": "min_downw_regulation_price", "mid": "mid_price"}
_PERIOD = "15min"


class TennetSignal:
    title = "TenneT"

    def __init__(self, settings: Tennet) -> None:
        variable = TOKEN_VARIABLES["tennet"]
        self.client = Client(settings.endpoint, settings.timeout_s, variable, "apikey", token_in_header=True)

    def latest(self) -> pd.DataFrame:
        if not self.client.has_token:
            raise HemsError(f"there is no key; set {self.client.token_variable}, or the Airflow connection `tennet`")
        return _by_minute(_points(self.client.get({}).body))


def _points(body: bytes) -> pd.DataFrame:
    try:
        reply = json.loads(body)
        if "Response" not in reply and "error" in reply:
            raise HemsError(f"it answered: {str(reply['error'])[:200]}")
        periods = [period for series in reply["Response"]["TimeSeries"] for period in series["Period"]]
        points = [point for period in periods for point in period["points"]]
        starts = pd.to_datetime([point["timeInterval_start"] for point in points], utc=True, format="ISO8601")
        prices = {name: [point[field] for point in points] for name, field in _PRICES.items()}
        return pd.DataFrame(prices, starts.as_unit("ns")).replace("", None).astype(float).sort_index()
    except (ValueError, KeyError, TypeError):
        raise HemsError("the reply is not a balance delta with regulation prices") from None


def _by_minute(points: pd.DataFrame) -> pd.DataFrame:
    """The prices that the quarter-hour would have if it ended with that minute.

    Regulation in one direction sets both prices at its most extreme bid. With both directions, a shortage pays the
    upward price and a surplus earns the downward one, neither better than the mid price. With none, both are the mid.
    """
    if len(points):  # a quarter-hour whose start is cut off may have had more extreme bids
        points = points[points.index >= points.index[0].ceil(_PERIOD)]
    period = points.index.floor(_PERIOD)
    so_far = pd.DataFrame(
        {
            "up": points["up"].groupby(period).cummax(),
            "down": points["down"].groupby(period).cummin(),
            "mid": points["mid"],
        }
    )
    minutes = so_far.groupby(period).ffill().groupby(points.index.floor("min")).last()
    up, down, mid = (minutes[name].to_numpy() for name in _PRICES)
    single = np.where(np.isnan(up), np.where(np.isnan(down), mid, down), up)
    is_dual = ~np.isnan(up + down)
    prices = {
        "long_eur_mwh": np.where(is_dual, np.fmin(down, mid), single),
        "short_eur_mwh": np.where(is_dual, np.fmax(up, mid), single),
    }
    return pd.DataFrame({"time": minutes.index, "minutes": 1, **prices}).dropna()
