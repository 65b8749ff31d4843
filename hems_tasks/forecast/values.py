"""What a forecaster is given."""

from dataclasses import dataclass

import pandas as pd

from hems_tasks.clock import Day


@dataclass(frozen=True)
class History:
    """One series and the weather, as known at `known_at`. Both are on the day's step, in UTC, with NaN for gaps."""

    day: Day
    """The delivery day to forecast."""
    known_at: pd.Timestamp
    values: pd.Series
    """The fleet's load or PV in kW, or the price in EUR/MWh, from whole local days back up to the day's start."""
    weather: pd.DataFrame
    """From the first of `values` to the day's end. Holds only the columns that have data, which may be none."""
    latitude: float | None
    longitude: float | None
    zone: str | None
    """The bidding zone, such as NL or DE_LU, which also gives the country for holidays."""
