"""What steering home by home needs to know besides the fleet's problem."""

from dataclasses import dataclass

import pandas as pd

from hems_tasks.devices.fleet import Fleet
from hems_tasks.layout import Array


@dataclass(frozen=True)
class Tomorrow:
    """The day after the problem's, laid out on the same number of steps."""

    fleet: Fleet
    """With the drivers that are usual for a day."""
    price_eur_kwh: Array
    import_eur_kwh: Array
    """What a home's import costs beside that price."""
    export_eur_kwh: Array


@dataclass(frozen=True)
class RealTimePrices:
    """What a re-solve that follows the imbalance price expects of it. Steps run through its day and the next."""

    gap_eur_kwh: Array
    """[step]: to the day-ahead price. The problem's prices include it, and `Tomorrow`'s do not."""
    swings_eur_kwh: Array
    """[step, swing]: equally likely changes of that forecast by the time that the step begins."""
    curve_eur_kwh: Array
    """[point]: the changes of the first step's price to give set-points for."""


@dataclass(frozen=True)
class CycleBudget:
    """By device of the fleet."""

    left_kwh: Array
    """What may still be taken out of it today."""
    worth_eur_kwh: Array
    """What using a kWh of that costs in later chances."""


@dataclass(frozen=True)
class HomeOutlook:
    """Each home's own net load, in kW. Steps run through the problem's day and the next."""

    home_id: pd.Index
    net_kw: Array
    """[home, step]: the expected value."""
    offsets_kw: Array
    """[home, slot, draw]: equally likely errors, rising."""
    slot: Array
    """[step]: which of the offsets hold."""
    spread_share: Array
    """[step]: the share of them that is still uncertain."""
    follow_meter: bool
    tomorrow: Tomorrow | None = None
    """Without it, the horizon ends at midnight."""
    real_time: RealTimePrices | None = None
    cycles: CycleBudget | None = None
