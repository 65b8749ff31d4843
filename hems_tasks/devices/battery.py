"""A home battery with losses and wear."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from pyomo.core import Block, Constraint, Var, quicksum

from hems_tasks.devices import storage
from hems_tasks.devices._abilities import LinearStore, follows_meter_column
from hems_tasks.devices._closing import worked_back
from hems_tasks.devices._corners import between_corners
from hems_tasks.devices.base import Bracket, Devices, Flows, Horizon, Leeway, Step, Trace
from hems_tasks.devices.columns import columns, parameter, state
from hems_tasks.layout import Array

EFFICIENCY: dict[str, Any] = {"pooling": "mean", "best": "max", "above": 0, "at_most": 1, "default": 0.95}


@dataclass(frozen=True, kw_only=True)
class Batteries(Devices):
    turn: ClassVar[int] = 2
    trades_energy: ClassVar[bool] = True

    capacity_kwh: Array = parameter("The most it may hold.", above=0)
    power_kw: Array = parameter("The limit on charging and on discharging, on the house side.", at_least=0)
    charge_efficiency: Array = parameter("The share of charged energy that is stored.", **EFFICIENCY)
    discharge_efficiency: Array = parameter("The share of released energy that reaches the house.", **EFFICIENCY)
    min_kwh: Array = parameter("The least it may hold.", at_least=0, default=0)
    initial_kwh: Array = parameter("What it holds when there is no earlier state.", at_least=0)
    wear_eur_per_kwh: Array = parameter("Wear per kWh discharged.", pooling="mean", best="min", at_least=0, default=0)
    ramp_kwh_per_h: Array = parameter("How fast what it holds may change.", above=0, default=np.inf)
    follows_meter: Array = follows_meter_column(default=1)
    stored_kwh: Array = state("What it holds.", starts_at="initial_kwh")

    def faults(self) -> Iterator[tuple[Array, str, str]]:
        yield self.min_kwh > self.capacity_kwh, "min_kwh", "is above capacity_kwh; give kWh, not a percentage"
        yield self.initial_kwh > self.capacity_kwh, "initial_kwh", "is above capacity_kwh; give kWh, not a percentage"

    def block(self, b: Block, horizon: Horizon) -> Flows:
        steps, hours = horizon.steps, horizon.step_hours
        ramp_in_kw = self.ramp_kwh_per_h / (self.worst or self).charge_efficiency
        ramp_out_kw = self.ramp_kwh_per_h * self.discharge_efficiency
        charge = b.charge_kw = Var(steps, bounds=(0, min(self.power_kw, ramp_in_kw)))
        discharge = b.discharge_kw = Var(steps, bounds=(0, min(self.power_kw, ramp_out_kw)))
        b.stored_kwh = Var(steps, bounds=(self.min_kwh, self.capacity_kwh))

        def stored_after(unit: Self, before: Any, t: int) -> Any:
            return (
                before + hours * unit.charge_efficiency * charge[t] - hours / unit.discharge_efficiency * discharge[t]
            )

        storage.keep_balance(b, self, horizon, b.stored_kwh, self.stored_kwh, stored_after)
        # The tightest linear form of "never both", which leaves few steps in need of a binary.
        b.one_inverter = Constraint(steps, rule=lambda _, t: charge[t] + discharge[t] <= self.power_kw)
        wear_eur = quicksum(self.wear_eur_per_kwh * hours * discharge[t] for t in steps)
        return Flows(
            power_kw=[charge[t] - discharge[t] for t in steps],
            cost_eur=wear_eur + storage.close_day(b, horizon, b.stored_kwh, self.stored_kwh, self.initial_kwh),
            either_or=[(charge[t], discharge[t]) for t in steps],
            held_kwh=b.stored_kwh[steps[-1]],
        )

    def step(self, t: int, setpoint_kw: Array, hours: float) -> tuple[Self, Step]:
        low_kw, high_kw = self._limits_kw(hours)
        power_kw = np.minimum(np.maximum(setpoint_kw, low_kw), high_kw)
        gain_kw = np.where(power_kw > 0, power_kw * self.charge_efficiency, power_kw / self.discharge_efficiency)
        stored_kwh = self.stored_kwh + gain_kw * hours
        wear_eur = self.wear_eur_per_kwh * np.maximum(-power_kw, 0) * hours
        return replace(self, stored_kwh=stored_kwh), Step(power_kw, stored_kwh, cost_eur=wear_eur)

    def as_store(self, hours: float) -> LinearStore:
        return LinearStore(
            level_kwh=self.stored_kwh,
            initial_kwh=self.initial_kwh,
            out_hours=hours / self.discharge_efficiency,
            wear_eur_kwh=self.wear_eur_per_kwh,
            bottom_kwh=self.min_kwh,
            replaces=self.discharge_efficiency,
            in_hours=hours * self.charge_efficiency[:, None],
            most_in_kw=np.minimum(self.power_kw, self.ramp_kwh_per_h / self.charge_efficiency)[:, None],
            most_out_kw=np.minimum(self.power_kw, self.ramp_kwh_per_h * self.discharge_efficiency)[:, None],
            reserve_kwh=self.min_kwh[:, None],
            ceiling_kwh=self.capacity_kwh[:, None],
        )

    def leeway_for(self, t: int, hours: float, pool_kw: Array) -> Leeway:
        # Those that would take longest to empty, or to fill, go first, so that the pool keeps its full power longest.
        available_kwh = (self.stored_kwh - self.min_kwh) * self.discharge_efficiency
        room_kwh = (self.capacity_kwh - self.stored_kwh) / self.charge_efficiency
        level_kw = np.where(pool_kw > 0, room_kwh, -available_kwh) / hours
        return Leeway(*self._limits_kw(hours), level_kw, np.maximum(self.power_kw, 1e-6))

    def closing_kwh(self, horizon: Horizon, power_share: float) -> Array:
        gain_kw = power_share * np.minimum(self.power_kw * self.charge_efficiency, self.ramp_kwh_per_h)
        return worked_back(self.initial_kwh, np.outer(gain_kw, np.full(len(horizon.steps), horizon.step_hours)))

    def reach_kw(self) -> tuple[Array, Array]:
        return -self.power_kw, self.power_kw

    def by_rule_kw(self, t: int, hours: float, surplus_kw: Array) -> Array:
        return surplus_kw

    def likeness(self) -> Array:
        # Speed weighs most: a pool promises a power that its slower members cannot keep up.
        hours_to_fill = (self.capacity_kwh - self.min_kwh + 1e-6) / (self.power_kw + 1e-6)
        round_trip = self.charge_efficiency * self.discharge_efficiency
        return np.column_stack([8 * np.log(hours_to_fill), 5 * round_trip, 40 * self.wear_eur_per_kwh])

    def bracketed(self, pools: int) -> Bracket:
        """Counted inside the battery, a schedule's cost is linear in three numbers: the kWh bought for each one stored,
        the kWh sold for each one released, and the wear of that. A battery thus pays what its parts would on the same
        schedule, if the parts' numbers average to its own. On schedules of their own they can only pay less.
        """
        bought, sold = 1 / self.charge_efficiency, self.discharge_efficiency
        numbers = np.column_stack([bought, self.wear_eur_per_kwh * sold])
        row, share, corner, at = between_corners(numbers, round(pools ** (1 / 3)))
        # The efficiencies mostly go together, so the second follows the first and needs no corners of its own.
        slope = np.polyfit(bought, sold, 1)[0] if np.ptp(bought) > 1e-6 else 0.0
        part_sold = sold[row] + np.clip(slope, -0.5 * sold.min() / (np.ptp(bought) + 1e-9), 0) * (
            at[:, 0] - bought[row]
        )
        whole = self.take(row)
        sizes: dict[str, Any] = {
            name: share * getattr(whole, name)
            for name, column in columns(type(self)).items()
            if column.pooling == "sum"
        }
        sizes["power_kw"] *= np.maximum(at[:, 0] / bought[row], part_sold / sold[row])  # to move as much inside
        parts = replace(
            whole,
            charge_efficiency=1 / at[:, 0],
            discharge_efficiency=part_sold,
            wear_eur_per_kwh=at[:, 1] / part_sold,
            **sizes,
        )
        return Bracket(parts, row, corner)

    def plannable(self, horizon: Horizon) -> Self:
        return replace(
            self,
            min_kwh=np.minimum(self.min_kwh, self.stored_kwh),
            capacity_kwh=np.maximum(self.capacity_kwh, self.stored_kwh),
        )

    def offered(self, share: float) -> Self:
        def narrowed(kwh: Array) -> Array:
            return self.stored_kwh + share * (kwh - self.stored_kwh)

        return replace(
            self,
            capacity_kwh=narrowed(self.capacity_kwh),
            min_kwh=narrowed(self.min_kwh),
            initial_kwh=narrowed(self.initial_kwh),
            power_kw=share * self.power_kw,
            ramp_kwh_per_h=max(share, 1e-9) * self.ramp_kwh_per_h,
        )

    def plan_cost_eur(self, trace: Trace, horizon: Horizon) -> float:
        closing_eur = storage.closing_cost_eur(horizon, trace.stored_kwh[:, -1], self.stored_kwh, self.initial_kwh)
        return float(trace.cost_eur.sum()) + closing_eur

    def _limits_kw(self, hours: float) -> tuple[Array, Array]:
        ramp_kwh = self.ramp_kwh_per_h * hours
        available_kwh = np.minimum(np.maximum(self.stored_kwh - self.min_kwh, 0), ramp_kwh) * self.discharge_efficiency
        room_kwh = np.minimum(np.maximum(self.capacity_kwh - self.stored_kwh, 0), ramp_kwh) / self.charge_efficiency
        return -np.minimum(self.power_kw, available_kwh / hours), np.minimum(self.power_kw, room_kwh / hours)
