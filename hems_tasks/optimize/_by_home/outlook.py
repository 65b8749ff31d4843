"""The inputs that steering home by home needs besides the fleet's problem."""

from dataclasses import dataclass

import pandas as pd

from hems_tasks.devices.fleet import Fleet
from hems_tasks.layout import Array


@dataclass(frozen=True)
class Tomorrow:
    """The look-ahead day after the problem's day, laid out on the same number of steps."""

    fleet: Fleet
    """The fleet with a typical day's weather and usage."""
    price_eur_kwh: Array
    import_eur_kwh: Array
    """What a home pays for imports on top of that price."""
    export_eur_kwh: Array


@dataclass(frozen=True)
class RealTimePrices:
    """The imbalance price forecast, for a re-solve that follows it. Steps run through its day and the next."""

    gap_eur_kwh: Array
    """[step]: the forecast less the day-ahead price. The problem's prices include it, `Tomorrow`'s do not."""
    swings_eur_kwh: Array
    """[step, swing]: equally likely changes of that forecast by the time that the step begins."""
    curve_eur_kwh: Array
    """[point]: the changes of the first step's price to give set-points for."""


@dataclass(frozen=True)
class CycleBudget:
    """What is left of each device's cycle limit. Arrays are by device of the fleet."""

    left_kwh: Array
    """The energy that may still be discharged today."""
    worth_eur_kwh: Array
    """The opportunity cost of discharging a kWh of that now."""


@dataclass(frozen=True)
class HomeOutlook:
    """The probabilistic forecast of each home's net load. Steps run through the problem's day and the next."""

    home_id: pd.Index
    net_kw: Array
    """[home, step]: the expected value."""
    offsets_kw: Array
    """[home, slot, draw]: equally likely errors, rising."""
    slot: Array
    """[step]: which of the offsets hold."""
    spread_share: Array
    """[step]: the factor on the offsets, for the part of the error that is still uncertain."""
    follow_meter: bool
    tomorrow: Tomorrow | None = None
    """Without it, the horizon ends at midnight."""
    real_time: RealTimePrices | None = None
    cycles: CycleBudget | None = None
