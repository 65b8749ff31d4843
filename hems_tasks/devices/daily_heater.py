"""A water heater that needs a fixed amount of energy each day, at any time."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from pyomo.core import Block, Constraint, NonNegativeReals, Var, quicksum

from hems_tasks.devices import storage, windows
from hems_tasks.devices.base import Devices, Flows, Horizon, Leeway, Step, Trace
from hems_tasks.devices.columns import driver, parameter, planned, state
from hems_tasks.devices.surroundings import Outlook
from hems_tasks.layout import Array


@dataclass(frozen=True, kw_only=True)
class DailyHeaters(Devices):
    power_kw: Array = parameter("The heating element's power.", at_least=0)
    daily_kwh: Array = parameter("The energy it needs each day.", at_least=0)
    allowed_hours: Array = parameter("When it may heat. Empty means always.", text=True, pooling="first", default="")
    unserved_eur_kwh: Array = parameter(
        "The price at which the household goes without, if below `comfort.shortfall_eur_kwh`.",
        at_least=0,
        default=np.inf,
    )
    heated_kwh: Array = state("What it has taken since midnight.")
    allowed: Array = driver("1 in the steps in which it may heat.")
    limit_kw: Array = planned("The power that it may take.")
    due_kwh: Array = planned("What it still needs and can take.")
    unreachable_kwh: Array = planned("What it needs and has no time left for.")
    price_eur_kwh: Array = planned("The price of going without.", pooling="mean", best="min")

    def faults(self) -> Iterator[tuple[Array, str, str]]:
        yield from windows.window_faults(self.allowed_hours, "allowed_hours")

    def foresee(self, outlook: Outlook) -> Self:
        return replace(self, allowed=windows.allowed_steps(self.allowed_hours, outlook.day))

    def plannable(self, horizon: Horizon) -> Self:
        needed_kwh = self._needed_kwh()
        due_kwh = np.minimum(needed_kwh, self._room_kwh(horizon.steps[0], horizon.step_hours))
        return replace(
            self,
            limit_kw=self.allowed * np.minimum(self.power_kw, due_kwh / horizon.step_hours)[:, None, None],
            due_kwh=due_kwh,
            unreachable_kwh=needed_kwh - due_kwh,
            price_eur_kwh=np.minimum(self.unserved_eur_kwh, horizon.shortfall_eur_kwh),
        )

    def block(self, b: Block, horizon: Horizon) -> Flows:
        """Adds the daily energy need.

        h * sum(heat[t]) + unserved = due_kwh,  0 <= heat[t] <= limit[t],  cost = price_eur_kwh * unserved
        """
        heat = b.heat_kw = Var(horizon.steps, bounds=lambda _, t: (0, self.limit_kw[t]))
        unserved = b.unserved_kwh = Var(domain=NonNegativeReals)
        b.daily_need = Constraint(expr=horizon.step_hours * quicksum(heat.values()) + unserved == self.due_kwh)
        return Flows(list(heat.values()), self.price_eur_kwh * unserved, unserved + self.unreachable_kwh)

    def step(self, t: int, setpoint_kw: Array, hours: float) -> tuple[Self, Step]:
        power_kw = np.minimum(np.maximum(setpoint_kw, 0), np.minimum(self.power_kw, self._needed_kwh() / hours))
        heated_kwh = self.heated_kwh + power_kw * hours
        if t + 1 < self.allowed.shape[2]:
            return replace(self, heated_kwh=heated_kwh), Step(power_kw)
        missed_kwh = self.daily_kwh - heated_kwh
        done = Step(power_kw, unserved_kwh=np.where(missed_kwh > 1e-6, missed_kwh, 0))
        return replace(self, heated_kwh=np.zeros(len(self))), done

    def leeway(self, t: int, hours: float) -> Leeway:
        """Returns each heater's power range, with priority for those that can wait least."""
        high_kw = self.uncontrolled_kw(t, hours)
        spare_kwh = self._room_kwh(t + 1, hours) - self._needed_kwh()
        low_kw = np.minimum(np.maximum(-spare_kwh / hours, 0), high_kw) * np.isinf(self.unserved_eur_kwh)
        return storage.levelling(low_kw, high_kw, spare_kwh, self.power_kw * hours, hours)

    def reach_kw(self) -> tuple[Array, Array]:
        return np.zeros(len(self)), self.power_kw

    def uncontrolled_kw(self, t: int, hours: float) -> Array:
        return np.minimum(self.power_kw, self._needed_kwh() / hours) * self.allowed[:, 0, t]

    def by_rule_kw(self, t: int, hours: float, surplus_kw: Array) -> Array:
        latest_kw = (self._needed_kwh() - self._room_kwh(t + 1, hours)) / hours
        return np.maximum(latest_kw, surplus_kw) * self.allowed[:, 0, t]

    def likeness(self) -> Array:
        hours_needed = (self._needed_kwh() + 0.1) / (self.power_kw + 1e-6)
        price = 10 * np.minimum(self.unserved_eur_kwh, 1)
        return np.column_stack([np.log(hours_needed), price, 3 * windows.outline(self.allowed)])

    def plan_cost_eur(self, trace: Trace, horizon: Horizon) -> float:
        missed_kwh = self.due_kwh - trace.power_kw.sum(axis=1) * horizon.step_hours
        return float(self.price_eur_kwh @ np.maximum(missed_kwh, 0))

    def _needed_kwh(self) -> Array:
        return np.maximum(self.daily_kwh - self.heated_kwh, 0)

    def _room_kwh(self, first_step: int, hours: float) -> Array:
        return self.allowed[:, 0, first_step:].sum(axis=1) * self.power_kw * hours
