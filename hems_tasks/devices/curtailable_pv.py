"""A PV inverter that can be curtailed. The meters give the uncurtailed output, and the device's power is the spill."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from hems_tasks.devices import windows
from hems_tasks.devices.columns import parameter
from hems_tasks.devices.forgone import Forgoable, in_scenarios
from hems_tasks.devices.surroundings import Outlook, Readings
from hems_tasks.layout import Array

_NOTHING_KW = 1e-6


@dataclass(frozen=True, kw_only=True)
class CurtailablePv(Forgoable):
    power_kw: Array = parameter("The inverter's rating. Inverters in one home share its PV by this.", above=0)
    spill_eur_kwh: Array = parameter("What spilling costs besides the lost sale, such as a lost subsidy.", default=0)

    def foresee(self, outlook: Outlook) -> Self:
        homes = outlook.homes
        pv_kw = in_scenarios(homes.pv_kw[homes.home_id.get_indexer(self.home_id)], homes.pv_kw, outlook.pv_kw)
        price_eur_kwh = windows.prices_by_step(self.hourly_eur_kwh, self.spill_eur_kwh, outlook.day)
        return replace(self, available_kw=self._own_kw(pv_kw), price_eur_kwh=price_eur_kwh)

    def observe(self, readings: Readings) -> Self:
        metered_kw = self._own_kw(readings.meters.of("pv_kw", self.home_id)[:, None])
        return replace(self, available_kw=np.where(np.isnan(metered_kw), self.available_kw, metered_kw))

    def setpoint_kw(self, power_kw: Array, steps: range) -> Array:
        """Returns the spill to ask for. A full stop asks for the whole rating, as the sun may beat its forecast."""
        stops = (power_kw > _NOTHING_KW) & (power_kw > self.available_kw[:, 0, steps] - _NOTHING_KW)
        return np.where(stops, self.power_kw[:, None], power_kw)

    def reach_kw(self) -> tuple[Array, Array]:
        return np.zeros(len(self)), self.power_kw

    def _own_kw(self, home_kw: Array) -> Array:
        share = self.share_of_home(self.power_kw)
        return np.clip(home_kw * share[:, None, None], 0, self.power_kw[:, None, None])
