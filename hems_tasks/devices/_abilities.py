"""Optional abilities of a kind of device: to be steered as a linear store, and to follow its home's meter."""

from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from hems_tasks.devices.base import Devices
from hems_tasks.devices.columns import _flag
from hems_tasks.devices.fleet import Fleet
from hems_tasks.layout import Array


@dataclass(frozen=True, kw_only=True)
class LinearStore:
    """Describes devices whose state is one level in kWh, for dynamic programming.

        level after = kept * level + drift_kwh + power * (in_hours if power > 0 else out_hours)

    Values are [device], or [device, step of the day] from `drift_kwh` on.
    """

    level_kwh: Array
    initial_kwh: Array
    kept: Array | float = 1.0
    out_hours: Array | float = 1.0
    wear_eur_kwh: Array | float = 0.0
    """The cost of each kWh discharged to the home."""
    bottom_kwh: Array | float = 0.0
    """It does not discharge below this level."""
    empty_kwh: float = 0.0
    """Use that would take it below this goes unserved."""
    worth: Array | float = 1.0
    """The share of the level that is of use after the horizon."""
    replaces: Array | float = 1.0
    """The kWh at the meter that one kWh of the level saves later."""
    least_share: Array | float = 0.0
    """While on, it takes at least this share of `most_in_kw`."""
    sun_only: Array | bool = False
    """Whether it charges only from its home's surplus."""
    home_only: Array | bool = False
    """Whether it discharges only to cover its home's load."""
    drift_kwh: Array | float = 0.0
    in_hours: Array
    most_in_kw: Array
    most_out_kw: Array | float = 0.0
    need_kwh: Array | float = -np.inf
    """Below this at a step's end, comfort is lost."""
    reserve_kwh: Array | float = -np.inf
    """Below this, comfort is only at risk."""
    ceiling_kwh: Array
    """It takes no power that would end the step above this."""


@runtime_checkable
class Storing(Protocol):
    """A kind that each home can steer by itself, with dynamic programming."""

    def as_store(self, hours: float) -> LinearStore:
        """Returns the physics of `step` as a linear store, in the first scenario."""


def follows_meter_column(default: int) -> Any:
    return _flag("Whether it can follow its home's meter within a band.", bool(default), is_extra=False)


def can_follow(devices: Devices) -> Array:
    """Returns, by device, whether it can hold its home's meter at zero."""
    column = getattr(devices, "follows_meter", ())
    return np.asarray(column) > 0 if len(column) else np.zeros(len(devices), bool)


def without_stores(fleet: Fleet) -> Fleet:
    return Fleet({name: devices for name, devices in fleet.kinds.items() if not isinstance(devices, Storing)})


def homes_with_stores(fleet: Fleet) -> pd.Index:
    """Returns the sorted ids of the homes that have a store."""
    home_id = [devices.home_id for devices in fleet if isinstance(devices, Storing)]
    return pd.Index(np.unique(np.concatenate([np.empty(0, str), *home_id])), dtype="str")
