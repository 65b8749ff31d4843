"""Judges from measured power whether devices follow their set-points."""

from enum import IntEnum

import numpy as np

from hems_tasks.devices._abilities import Storing
from hems_tasks.devices.base import Devices
from hems_tasks.devices.daily_heater import DailyHeaters
from hems_tasks.devices.pool_pump import PoolPumps
from hems_tasks.layout import Array

_TOLERANCE_KW = 0.3
_TOLERANCE = 0.4
"""A device misses its set-point if it is off by more than that many kW, and by more than this share."""
_LEAST_PROBE_KW = 1.0


class Verdict(IntEnum):
    UNKNOWN = 0
    """It was not measured, or was rightly idle."""
    MISSED = 1
    AGREED = 2
    """It kept its set-point, but would have done the same by itself."""
    FOLLOWED = 3


def can_be_judged(devices: Devices) -> bool:
    """Whether a kind's measured power shows if it follows its set-points.

    The power of the other kinds follows the weather, the household or a cycle's programme.
    """
    return isinstance(devices, Storing | PoolPumps | DailyHeaters)


def judge(devices: Devices, t: int, hours: float, band_kw: tuple[Array, Array], real_kw: Array) -> tuple[Array, Array]:
    """Returns each device's `Verdict`, and the power that it could have taken as told but did not."""
    low_kw, high_kw, own_kw = (
        devices.step(t, kw, hours)[1].power_kw for kw in (*band_kw, devices.uncontrolled_kw(t, hours))
    )
    nearest_kw = real_kw.clip(low_kw, high_kw)
    is_off = np.abs(real_kw - nearest_kw) > np.maximum(_TOLERANCE_KW, _TOLERANCE * np.abs(nearest_kw))
    is_active, is_own = np.abs(real_kw) > _TOLERANCE_KW, np.abs(real_kw - own_kw) <= _TOLERANCE_KW
    verdicts = [Verdict.MISSED, Verdict.AGREED, Verdict.FOLLOWED]
    return np.select([is_off, is_active & is_own, is_active], verdicts, Verdict.UNKNOWN), (
        nearest_kw - real_kw
    ) * is_off


def probe_kw(devices: Devices, t: int, hours: float) -> Array:
    """Returns set-points that test whether devices follow again. A battery gets 1 kW, and a load half its power."""
    if not devices.trades_energy:
        return devices.setpoint_kw(devices.reach_kw()[1][:, None] / 2, range(t, t + 1))[:, 0]
    sides_kw = (np.full(len(devices), kw) for kw in (-_LEAST_PROBE_KW, _LEAST_PROBE_KW))
    out_kw, in_kw = (devices.step(t, kw, hours)[1].power_kw for kw in sides_kw)
    return np.where(-out_kw > in_kw, out_kw, in_kw)
