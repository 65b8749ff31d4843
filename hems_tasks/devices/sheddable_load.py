"""A part of a home's load that may be switched off, at its value of lost load."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from hems_tasks.devices import windows
from hems_tasks.devices.columns import parameter
from hems_tasks.devices.forgone import Forgoable, in_scenarios
from hems_tasks.devices.surroundings import Outlook, Readings
from hems_tasks.layout import Array


@dataclass(frozen=True, kw_only=True)
class SheddableLoads(Forgoable):
    sign: ClassVar[int] = -1
    cost_column: ClassVar[str] = "shedding_cost_eur"

    power_kw: Array = parameter("The most that may be shed.", at_least=0)
    load_share: Array = parameter("The share of the home's load that may be shed.", above=0, at_most=1, default=1)
    lost_load_eur_kwh: Array = parameter("The value of lost load.", at_least=0)

    def faults(self) -> Iterator[tuple[Array, str, str]]:
        yield from super().faults()
        total = self.load_share / self.share_of_home(self.load_share)
        yield total > 1 + 1e-9, "load_share", "adds up to more than 1 over the home's rows; lower the shares"

    def foresee(self, outlook: Outlook) -> Self:
        homes = outlook.homes
        load_kw = in_scenarios(homes.load_kw[homes.home_id.get_indexer(self.home_id)], homes.load_kw, outlook.load_kw)
        price_eur_kwh = windows.prices_by_step(self.hourly_eur_kwh, self.lost_load_eur_kwh, outlook.day)
        return replace(self, available_kw=self._own_kw(load_kw), price_eur_kwh=price_eur_kwh)

    def observe(self, readings: Readings) -> Self:
        metered_kw = self._own_kw(readings.meters.of("load_kw", self.home_id)[:, None])
        return replace(self, available_kw=np.where(np.isnan(metered_kw), self.available_kw, metered_kw))

    def reach_kw(self) -> tuple[Array, Array]:
        return -self.power_kw, np.zeros(len(self))

    def _own_kw(self, home_kw: Array) -> Array:
        return np.clip(home_kw * self.load_share[:, None, None], 0, self.power_kw[:, None, None])
