"""Runs whole homes step by step, so that devices can follow their home's meter within a band."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hems_tasks.devices._hardware import MeterBound, is_meter_bound
from hems_tasks.devices._load_management import LoadManagement
from hems_tasks.devices._obedience import Verdict, can_be_judged, judge
from hems_tasks.devices.base import Devices, Step, Trace
from hems_tasks.devices.columns import columns
from hems_tasks.devices.fleet import Dispatch, Fleet
from hems_tasks.devices.simulate import _advance, _measurements, _prefer
from hems_tasks.layout import Array, Panel

BAND = ("min_kw", "max_kw")
_Measured = dict[str, dict[str, Array]]
"""By kind and column, [device, step]."""


@dataclass(frozen=True)
class SetPoints:
    """The devices' set-points and bands, as [device, step].

    A device follows its home's meter where `min_kw` is below `max_kw`, and otherwise takes `power_kw`.
    """

    power_kw: Array
    min_kw: Array
    max_kw: Array

    @classmethod
    def of(cls, power_kw: Array, band_kw: Array) -> "SetPoints":
        """Builds set-points from a power and a band, [min or max, device, step]."""
        return cls(power_kw, *band_kw)

    @property
    def band_kw(self) -> Array:
        return np.array([self.min_kw, self.max_kw])

    @property
    def range_kw(self) -> Array:
        """The band, and `power_kw` for both ends where there is none."""
        return np.where(self.min_kw < self.max_kw, self.band_kw, self.power_kw)

    def copy(self) -> "SetPoints":
        return SetPoints.of(self.power_kw.copy(), self.band_kw)

    def replace_from(self, t: int, power_kw: Array, band_kw: Array | None) -> None:
        """Overwrites the set-points from step `t` on, for as many steps as the new ones cover."""
        steps = slice(t, t + power_kw.shape[1])
        self.power_kw[:, steps] = power_kw
        band_kw = power_kw if band_kw is None else np.where(band_kw[0] < band_kw[1], band_kw, power_kw)
        self.min_kw[:, steps], self.max_kw[:, steps] = np.broadcast_to(band_kw, (2, *power_kw.shape))


class _Done(NamedTuple):
    """One step that has been run."""

    fleet: Fleet
    results: Array
    """[field of Step, device]"""
    asked_kw: Array
    verdicts: Array | None = None
    """[device]: what its measured power says of whether it follows its set-points."""
    turned_down_kw: Array | None = None
    """[device]: how far load management moved it from its set-point."""


class Simulator:
    """Simulates whole homes. It remembers its steps, and reruns only from the first whose inputs have changed.

    Within a step, each device with a band begins at the power nearest zero. Then each in turn takes up what is left on
    the meter, as far as its band and its physics allow. If the home then breaks `limits_kw`, [import or export, home],
    the devices are turned down in the opposite order.
    """

    def __init__(self, fleet: Fleet, home_id: pd.Index, hours: float, limits_kw: Array | None = None) -> None:
        self._hours, self._home, self._homes = hours, home_id.get_indexer(fleet.home_id), len(home_id)
        self._rows = {name: rows for name, _, rows in fleet.with_rows()}
        self._turns = [(name, some) for name, _ in fleet.in_turn() for some in self._one_to_a_home(name)]
        self._management = None
        if limits_kw is not None and np.isfinite(limits_kw).any() and fleet:
            self._management = LoadManagement(limits_kw, self._home, self._turns[::-1], hours)
        self._sun_only, self._home_only = np.zeros((2, len(fleet)), bool)
        for _, devices, rows in fleet.with_rows():
            if isinstance(devices, MeterBound):
                self._sun_only[rows], self._home_only[rows] = devices.grid_charging == 0, devices.grid_export == 0
        self._is_meter_bound = any(map(is_meter_bound, fleet))
        self._start: tuple[int, list[Array]] = -1, []
        self._inputs: list[Array] = []
        self._done: list[_Done] = []

    def run(
        self, fleet: Fleet, setpoints: SetPoints, net_kw: Array, steps: range, telemetry: Panel | None = None
    ) -> Dispatch:
        """Runs the homes through `steps`. Telemetry replaces what is simulated.

        `net_kw` is each home's load less PV, [home, step].
        """
        measured = {name: _measurements(devices, telemetry) for name, devices in fleet.kinds.items()}
        del self._done[self._unchanged_steps(fleet, setpoints, net_kw, steps, measured) :]
        now = _in_state_of(fleet, self._done[-1].fleet) if self._done else fleet
        for t in steps[len(self._done) :]:
            chosen = (kw[:, t] for kw in (setpoints.power_kw, setpoints.min_kw, setpoints.max_kw))
            self._done.append(self.step(now, t, SetPoints(*chosen), net_kw[:, t], measured))
            now = self._done[-1].fleet
        return self.dispatch(now, self._done, steps, measured)

    @property
    def asked_kw(self) -> Array:
        """[device, step of the last run]: the power that the set-points and bands asked for, at the net load."""
        return np.array([done.asked_kw for done in self._done]).T

    @property
    def verdicts(self) -> list[tuple[Array, Array]]:
        """For each step of the last run that had telemetry: the devices' `Verdict` and their power."""
        return [(done.verdicts, done.results[0]) for done in self._done if done.verdicts is not None]

    @property
    def turned_down_kw(self) -> Array | None:
        """[device, step of the last run]: how far load management moved each. None without load management."""
        return np.array([done.turned_down_kw for done in self._done]).T if self._management else None

    def managed_kw(
        self, fleet: Fleet, t: int, now: SetPoints, net_kw: Array, measured: _Measured | None = None
    ) -> tuple[Array, Array]:
        """Returns the power that a step's set-points ask for at that net load, before and after load management."""
        measured, now = measured or {name: {} for name in fleet.kinds}, self._off_grid(now)
        asked_kw = now.power_kw.copy()
        if (now.min_kw < now.max_kw).any():
            asked_kw = self._following_kw(fleet, t, now, net_kw, measured)
        if self._management is None:
            return asked_kw, asked_kw
        return asked_kw, self._management.turned_down_kw(fleet, t, asked_kw, net_kw, self._real_kw(t, measured))

    def step(self, fleet: Fleet, t: int, now: SetPoints, net_kw: Array, measured: _Measured | None = None) -> _Done:
        """Runs one step. `now` and `net_kw` hold that step's values only."""
        measured = measured or {name: {} for name in fleet.kinds}
        unmanaged_kw, asked_kw = self.managed_kw(fleet, t, now, net_kw, measured)
        kinds, results = {}, np.empty((len(Step._fields), len(asked_kw)))
        for name, devices in fleet.kinds.items():
            rows = self._rows[name]
            kinds[name], step = _advance(devices, t, asked_kw[rows], self._hours, measured[name])
            for result, value in zip(results, step, strict=True):
                result[rows] = value
        verdicts = self._verdicts(fleet, t, now, net_kw, results[0], measured) if any(measured.values()) else None
        return _Done(
            Fleet(kinds), results, asked_kw, verdicts, np.abs(asked_kw - unmanaged_kw) if self._management else None
        )

    def _verdicts(
        self, fleet: Fleet, t: int, now: SetPoints, net_kw: Array, power_kw: Array, measured: _Measured
    ) -> Array:
        real_kw, (low_kw, high_kw) = self._real_kw(t, measured), self._off_grid(now).range_kw
        verdicts, miss_kw = np.full(len(fleet), Verdict.UNKNOWN), np.zeros(len(fleet))
        for _, devices, rows in fleet.with_rows():
            if can_be_judged(devices):
                band_kw = low_kw[rows], high_kw[rows]
                verdicts[rows], miss_kw[rows] = judge(devices, t, self._hours, band_kw, real_kw[rows])
        if self._management is not None:  # a device that gave way to its home's limit did right
            beyond_kw = self._management.beyond_kw(net_kw, power_kw + np.nan_to_num(miss_kw))
            verdicts[beyond_kw[self._home] * miss_kw > 0] = Verdict.UNKNOWN
        return verdicts

    def _real_kw(self, t: int, measured: _Measured) -> Array:
        real_kw = np.full(len(self._home), np.nan)
        for name, rows in self._rows.items():
            if measured[name]:
                real_kw[rows] = measured[name]["power_kw"][:, t]
        return real_kw

    def _off_grid(self, now: SetPoints) -> SetPoints:
        """Gives a band from zero to its set-point to each inverter that may not use the grid."""
        if not self._is_meter_bound:
            return now
        low_kw, high_kw = now.range_kw
        low_kw = np.where(self._sun_only, np.minimum(low_kw, 0), low_kw)
        return SetPoints(now.power_kw, low_kw, np.where(self._home_only, np.maximum(high_kw, 0), high_kw))

    def dispatch(self, end: Fleet, done: list[_Done], steps: range, measured: _Measured | None = None) -> Dispatch:
        shape = len(done), len(Step._fields), len(self._home)
        results, traces = np.array([one.results for one in done]).reshape(shape).transpose(1, 2, 0), {}
        for name, rows in self._rows.items():
            measured_kw = measured[name].get("power_kw") if measured else None
            heard = np.zeros(results[0, rows].shape, bool) if measured_kw is None else ~np.isnan(measured_kw[:, steps])
            power_kw, stored_kwh, unserved_kwh, cost_eur = results[:, rows]
            traces[name] = Trace(end.kinds[name], power_kw, stored_kwh, unserved_kwh, cost_eur, heard)
        return Dispatch.of(traces, len(steps))

    def _following_kw(self, fleet: Fleet, t: int, now: SetPoints, net_kw: Array, measured: _Measured) -> Array:
        follows = now.min_kw < now.max_kw
        asked_kw = np.where(follows, np.minimum(np.maximum(now.min_kw, 0), now.max_kw), now.power_kw)
        power_kw = np.empty(len(asked_kw))

        def take(name: str) -> None:
            rows = self._rows[name]
            power_kw[rows] = fleet.kinds[name].step(t, asked_kw[rows], self._hours)[1].power_kw
            if "power_kw" in measured[name]:
                power_kw[rows] = _prefer(measured[name]["power_kw"][:, t], power_kw[rows])

        for name in fleet.kinds:
            take(name)
        for turn, (name, some) in enumerate(self._turns, start=1):
            if len(some := some[follows[some]]):
                meter_kw = net_kw + np.bincount(self._home, power_kw, self._homes)
                wanted_kw = power_kw[some] - meter_kw[self._home[some]]
                asked_kw[some] = np.minimum(np.maximum(wanted_kw, now.min_kw[some]), now.max_kw[some])
                if turn < len(self._turns):
                    take(name)
        return asked_kw

    def _one_to_a_home(self, name: str) -> list[Array]:
        """Splits a kind's rows of the fleet into groups: each home's first device, each home's second, and so on."""
        rows = self._rows[name]
        home = pd.Series(self._home[rows])
        rank = home.groupby(home).cumcount().to_numpy() if home.duplicated().any() else np.zeros(len(home), int)
        return [rows.start + np.flatnonzero(rank == place) for place in range(rank.max(initial=-1) + 1)]

    def _unchanged_steps(
        self, fleet: Fleet, setpoints: SetPoints, net_kw: Array, steps: range, measured: _Measured
    ) -> int:
        states = [getattr(devices, name) for devices in fleet for name in columns(type(devices), "state")]
        inputs = [setpoints.power_kw, setpoints.min_kw, setpoints.max_kw, net_kw]
        inputs += [values[:, 0] for devices in fleet for values in devices._drivers().values()]
        inputs += [values for kind in measured.values() for values in kind.values()]
        inputs = [values[:, steps.start : steps.stop].copy() for values in inputs]
        (first, earlier_states), earlier = self._start, self._inputs
        self._start, self._inputs = (steps.start, states), inputs
        same_start = first == steps.start and all(map(np.array_equal, states, earlier_states))
        if not same_start or len(inputs) != len(earlier):
            return 0
        count = min(len(self._done), len(steps))
        changed = np.zeros(count + 1, bool)
        changed[count] = True
        for new, old in zip(inputs, earlier, strict=True):
            new, old = new[:, :count], old[:, :count]
            changed[:count] |= ((new != old) & ~(np.isnan(new) & np.isnan(old))).any(axis=0)
        return int(changed.argmax())


def _in_state_of(fleet: Fleet, other: Fleet) -> Fleet:
    def moved(devices: Devices, like: Devices) -> Devices:
        states: dict[str, Any] = {name: getattr(like, name) for name in columns(type(devices), "state")}
        return replace(devices, **states)

    return Fleet({name: moved(devices, other.kinds[name]) for name, devices in fleet.kinds.items()})


def band_columns(band_kw: Array | None) -> dict[str, Array]:
    """Returns the band's columns for a table of set-points. There are none if no device follows its meter."""
    return {} if band_kw is None else dict(zip(BAND, band_kw, strict=True))
