"""Optional abilities for real hardware: on/off rules, required power, and limits set by the home's meter."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from hems_tasks.devices.base import Devices
from hems_tasks.layout import Array

NOTHING_KW = 1e-6


class OnOff(NamedTuple):
    """Each device's on-off rules in a step: it is off, or takes from `least_kw` to `most_kw`.

    A `least_kw` of 0 means that the device has no such rule.
    """

    least_kw: Array
    most_kw: Array
    must_run: Array
    may_run: Array
    needed_kw: Array
    """The power below which comfort is lost. If it is positive, a planned power is rounded up, not down."""


class Switched:
    """A kind with a minimum power or run time. Its linear equations relax those, and plans are rounded."""

    def _least_kw(self) -> Array:
        """Returns each device's minimum power while on, or 0 if it has no such rule."""
        raise NotImplementedError

    def _on_off(self, t: int, hours: float) -> OnOff:
        raise NotImplementedError

    def _without_rules(self) -> Self:
        raise NotImplementedError


class Requiring:
    """A kind that at times must get power, whatever a schedule made earlier says."""

    def _required_kw(self, t: int, hours: float, most_kw: Array) -> Array:
        """Returns each device's lowest allowed set-point, or minus infinity if there is none.

        `most_kw` is the power that its home can spare in later steps.
        """
        raise NotImplementedError


class MeterBound:
    """A kind whose inverter may refuse to charge from the grid, or to feed into it."""

    grid_charging: Array
    grid_export: Array


def has_rules(devices: Devices) -> bool:
    return isinstance(devices, Switched) and bool(devices._least_kw().any())


def is_meter_bound(devices: Devices) -> bool:
    return isinstance(devices, MeterBound) and not (devices.grid_charging.all() and devices.grid_export.all())


def raised_to_least_kw(power_kw: Array, least_kw: Array) -> Array:
    """Raises positive set-points, [device, step], to the minimum power.

    A device that fills up within a step averages less than that, but must still be told at least its minimum.
    """
    return np.where(power_kw > NOTHING_KW, np.maximum(power_kw, least_kw[:, None]), power_kw)


class Rounding:
    """Rounds one kind's set-points to its on-off rules, step by step. The rounding error carries to the next step."""

    def __init__(self, hours: float) -> None:
        self._hours = hours
        self._owed_kw: Array | float = 0.0

    def __call__(self, devices: Devices, t: int, planned_kw: Array) -> Array:
        if not (isinstance(devices, Switched) and has_rules(devices)):
            return planned_kw
        rules = devices._on_off(t, self._hours)
        is_ruled = (rules.least_kw > 0) & ((planned_kw > -NOTHING_KW) | rules.must_run)
        wanted_kw = planned_kw + self._owed_kw
        is_wanted = is_ruled & rules.may_run & (wanted_kw > NOTHING_KW)
        is_enough = (rules.needed_kw > NOTHING_KW) | (wanted_kw >= rules.least_kw - NOTHING_KW)
        is_on = rules.must_run | (is_wanted & is_enough)
        is_on[_nearest_in_total(np.flatnonzero(is_wanted & ~is_on), wanted_kw, rules.least_kw)] = True
        on_kw = np.minimum(np.maximum(planned_kw, rules.needed_kw), wanted_kw)
        on_kw = np.maximum(np.minimum(on_kw, rules.most_kw), rules.least_kw)
        rounded_kw = np.where(is_ruled, is_on * on_kw, planned_kw)
        taken_kw = devices.step(t, rounded_kw, self._hours)[1].power_kw
        possible_kw = devices._without_rules().step(t, planned_kw, self._hours)[1].power_kw
        # A pump has no part load to simulate, so its plan counts as it stands.
        counted_kw = np.where(rules.least_kw >= devices.reach_kw()[1], planned_kw * rules.may_run, possible_kw)
        self._owed_kw = np.where(is_ruled, self._owed_kw + counted_kw - taken_kw, 0.0)
        return rounded_kw


def keeping_rules(controller: Callable[[Devices, int], Array], hours: float) -> Callable[[Devices, int], Array]:
    """Wraps a controller so that its set-points are rounded. The result serves one run through the steps."""
    rounding = Rounding(hours)
    return lambda devices, t: rounding(devices, t, controller(devices, t))


def _nearest_in_total(rows: Array, wanted_kw: Array, least_kw: Array) -> Array:
    """Picks the rows to switch on, the most wanted first, so that their total is nearest to what all want."""
    rows = rows[np.argsort(-wanted_kw[rows] / least_kw[rows], kind="stable")]
    reached_kw = np.concatenate([[0], least_kw[rows].cumsum()])
    return rows[: np.abs(reached_kw - wanted_kw[rows].sum() - NOTHING_KW).argmin()]
