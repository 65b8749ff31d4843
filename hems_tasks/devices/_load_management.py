"""Turns devices down so that none causes, or adds to, a breach of its home's own limits."""

from collections.abc import Sequence

import numpy as np

from hems_tasks.devices._hardware import NOTHING_KW, Switched
from hems_tasks.devices.curtailable_pv import CurtailablePv
from hems_tasks.devices.fleet import Fleet
from hems_tasks.layout import Array


class LoadManagement:
    """Keeps homes within their connection limits by turning their devices down.

    `limits_kw` is [import or export, home], and `home` gives each device's home. `turns` lists the devices in the order
    in which they give way: each entry is a kind's name and rows of the fleet, with no home twice.
    """

    def __init__(self, limits_kw: Array, home: Array, turns: Sequence[tuple[str, Array]], hours: float) -> None:
        self._limits_kw, self._home, self._turns, self._hours = limits_kw, home, turns, hours

    def beyond_kw(self, net_kw: Array, power_kw: Array) -> Array:
        """Returns each home's excess power: positive beyond its import limit, negative beyond its export limit."""
        meter_kw = net_kw + np.bincount(self._home, power_kw, len(net_kw))
        return meter_kw - meter_kw.clip(-self._limits_kw[1], self._limits_kw[0])

    def turned_down_kw(
        self, fleet: Fleet, t: int, asked_kw: Array, net_kw: Array, real_kw: Array | None = None
    ) -> Array:
        """Moves the set-points towards zero as far as the homes' limits need, and then curtails PV if it must.

        `real_kw` is the power that devices are known to have taken, and NaN for those that can still give way.
        """
        asked_kw, kinds = asked_kw.copy(), {name: (devices, rows) for name, devices, rows in fleet.with_rows()}
        real_kw = np.full(len(asked_kw), np.nan) if real_kw is None else real_kw

        def taken_kw(name: str) -> Array:
            devices, rows = kinds[name]
            simulated_kw = devices.step(t, asked_kw[rows], self._hours)[1].power_kw
            return np.where(np.isnan(real_kw[rows]), simulated_kw, real_kw[rows])

        power_kw = np.concatenate([taken_kw(name) for name in kinds])
        spilling = [(name, some) for name, some in self._turns if isinstance(kinds[name][0], CurtailablePv)]
        for name, some in self._turns:
            devices, rows = kinds[name]
            beyond_kw = self.beyond_kw(net_kw, power_kw)[self._home[some]]
            adds = (beyond_kw * np.sign(power_kw[some]) > NOTHING_KW) & np.isnan(real_kw[some])
            if not adds.any():
                continue
            some, before_kw = some[adds], power_kw[some[adds]]
            allowed_kw = np.sign(before_kw) * np.maximum(np.abs(before_kw) - np.abs(beyond_kw[adds]), 0)
            if isinstance(devices, Switched):
                allowed_kw[(allowed_kw > 0) & (allowed_kw < devices._least_kw()[some - rows.start])] = 0
            asked_kw[some] = allowed_kw
            has_no_part_load = np.abs(taken_kw(name)[some - rows.start]) > np.abs(allowed_kw) + NOTHING_KW
            asked_kw[some[has_no_part_load]] = 0
            power_kw[rows] = taken_kw(name)
            # What is off, or in a cycle that cannot be stopped, is told just that.
            asked_kw[some] = power_kw[some]
        for name, some in spilling:
            beyond_kw = self.beyond_kw(net_kw, power_kw)[self._home[some]]
            asked_kw[some] = np.where(beyond_kw < -NOTHING_KW, power_kw[some] - beyond_kw, asked_kw[some])
            power_kw[kinds[name][1]] = taken_kw(name)
        return asked_kw
