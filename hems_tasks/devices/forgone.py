"""Generation that may be spilled, or load that may be shed, at a price for each kWh forgone."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
from pyomo.core import Block, Var, quicksum

from hems_tasks.devices import windows
from hems_tasks.devices.base import Devices, Flows, Horizon, Leeway, Step, Trace
from hems_tasks.devices.columns import driver, parameter
from hems_tasks.layout import Array

_KWH_PER_EUR = 1e4
"""Makes a cent of difference in price outweigh whatever else orders a pool's members."""


@dataclass(frozen=True, kw_only=True)
class Forgoable(Devices):
    """The base of curtailable generation and sheddable load.

    The device's power is the change at the home's meter: positive for spill and negative for shedding.
    """

    sign: ClassVar[int] = 1
    cost_column: ClassVar[str] = "spill_cost_eur"
    turn: ClassVar[int] = 3

    hourly_eur_kwh: Array = parameter(
        "Other prices by time of day, such as `07:00-09:00=4; 17:00-21:00=6`.", text=True, pooling="first", default=""
    )
    available_kw: Array = driver("What may be forgone.")
    price_eur_kwh: Array = driver("The price of forgoing it.", pooling="mean", best="min")

    def faults(self) -> Iterator[tuple[Array, str, str]]:
        yield from windows.window_faults(self.hourly_eur_kwh, "hourly_eur_kwh", priced=True)

    def block(self, b: Block, horizon: Horizon) -> Flows:
        """Adds the power that is spilled or shed.

        0 <= forgone[t] <= available[t],  power[t] = sign * forgone[t],  cost = h * sum(price[t] * forgone[t])
        """
        some = [t for t in horizon.steps if self.available_kw[t] > 0]
        forgone = b.forgone_kw = Var(some, bounds=lambda _, t: (0, self.available_kw[t]))
        return Flows(
            power_kw=[self.sign * forgone[t] if self.available_kw[t] > 0 else 0.0 for t in horizon.steps],
            cost_eur=quicksum(self.price_eur_kwh[t] * horizon.step_hours * forgone[t] for t in some),
            shortfall_kwh=horizon.step_hours * quicksum(forgone.values()) if self.sign < 0 else 0.0,
        )

    def step(self, t: int, setpoint_kw: Array, hours: float) -> tuple[Self, Step]:
        forgone_kw = np.minimum(np.maximum(self.sign * setpoint_kw, 0), self.available_kw[:, 0, t])
        unserved_kwh = forgone_kw * hours * (self.sign < 0)
        return self, Step(self.sign * forgone_kw, 0.0, unserved_kwh, self.price_eur_kwh[:, 0, t] * forgone_kw * hours)

    def leeway(self, t: int, hours: float) -> Leeway:
        """Ranks the devices in merit order. Those of equal price give up the same fraction."""
        most_kw, weight = self.sign * self.available_kw[:, 0, t], self.available_kw[:, 0, t] + 1e-6
        level_kw = -self.sign * _KWH_PER_EUR * self.price_eur_kwh[:, 0, t] * weight
        return Leeway(np.minimum(most_kw, 0), np.maximum(most_kw, 0), level_kw, weight)

    def likeness(self) -> Array:
        return 20 * windows.outline(self.price_eur_kwh)

    def plan_cost_eur(self, trace: Trace, horizon: Horizon) -> float:
        return float(trace.cost_eur.sum())


def in_scenarios(own_kw: Array, expected_kw: Array, fleet_kw: Array) -> Array:
    """Scales each device's expected power as the fleet's total varies by scenario: [device, scenario, step]."""
    total_kw = np.maximum(expected_kw, 0).sum(axis=0)
    return np.maximum(own_kw, 0)[:, None] * np.maximum(fleet_kw, 0) / np.maximum(total_kw, 1e-6)
