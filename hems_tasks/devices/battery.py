"""A home battery with losses, wear, and the limits of its inverter."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from pyomo.core import Block, Constraint, NonNegativeReals, Var, quicksum

from hems_tasks.devices import storage
from hems_tasks.devices._abilities import LinearStore, follows_meter_column
from hems_tasks.devices._closing import worked_back
from hems_tasks.devices._corners import between_corners
from hems_tasks.devices._hardware import MeterBound, Requiring, is_meter_bound
from hems_tasks.devices.base import Bracket, Devices, Flows, Horizon, Leeway, Step, Trace
from hems_tasks.devices.columns import _extra, _flag, columns, driver, parameter, planned, state
from hems_tasks.devices.forgone import in_scenarios
from hems_tasks.devices.surroundings import Outlook, Readings
from hems_tasks.layout import Array

EFFICIENCY: dict[str, Any] = {"pooling": "mean", "best": "max", "above": 0, "at_most": 1, "default": 0.95}
_NOTHING_KWH = 1e-6


@dataclass(frozen=True, kw_only=True)
class Batteries(Devices, MeterBound, Requiring):
    """Home batteries, which charge and discharge with losses and wear.

    The planned columns stay empty unless some battery needs them, which keeps a plain fleet's model small.
    """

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
    charge_power_kw: Array = _extra("The limit on charging, if not `power_kw`.", at_least=0, default=np.inf)
    discharge_power_kw: Array = _extra("The limit on discharging, if not `power_kw`.", at_least=0, default=np.inf)
    inverter_kw: Array = _extra("The rating of an inverter that it shares with the PV.", above=0, default=np.inf)
    grid_charging: Array = _flag("Whether it may charge with more than its home's surplus.", True)
    grid_export: Array = _flag("Whether it may discharge more than its home uses.", True)
    standby_kw: Array = _extra("What it loses from its cells at all times.", at_least=0, default=0)
    stored_kwh: Array = state("What it holds.", starts_at="initial_kwh")
    pv_kw: Array = driver("The PV on its inverter.", is_extra=True)
    net_kw: Array = driver("Its share of its home's load less PV.", is_extra=True)
    charge_limit_kw: Array = planned("The limit on charging, at the expected PV and load.")
    discharge_limit_kw: Array = planned("The limit on discharging, at the expected PV and load.")
    drain_kwh: Array = planned("Its standby loss, as far as it has energy to lose.")
    lowest_kwh: Array = planned("The level that it is at below `min_kwh`, or may sink to by that loss.")
    floor_kwh: Array = planned("`min_kwh`, or as near as charging comes.")

    def faults(self) -> Iterator[tuple[Array, str, str]]:
        yield self.min_kwh > self.capacity_kwh, "min_kwh", "is above capacity_kwh; give kWh, not a percentage"
        yield self.initial_kwh > self.capacity_kwh, "initial_kwh", "is above capacity_kwh; give kWh, not a percentage"
        yield self.standby_kw * 24 > self.capacity_kwh, "standby_kw", "would empty it within a day; give kW, not W"

    def foresee(self, outlook: Outlook) -> Self:
        if not self._depends_on_home():
            return self
        homes, own = outlook.homes, outlook.homes.home_id.get_indexer(self.home_id)
        load_kw, pv_kw = (
            in_scenarios(home_kw[own], home_kw, fleet_kw.mean(axis=0, keepdims=True))
            for home_kw, fleet_kw in ((homes.load_kw, outlook.load_kw), (homes.pv_kw, outlook.pv_kw))
        )
        return self._in_home(load_kw, pv_kw)

    def observe(self, readings: Readings) -> Self:
        if not self._depends_on_home():
            return self
        read = self._in_home(*(readings.meters.of(name, self.home_id)[:, None] for name in ("load_kw", "pv_kw")))
        expected = self._drivers()
        drivers: dict[str, Any] = {
            name: np.where(np.isnan(kw), expected.get(name, 0.0), kw) for name, kw in read._drivers().items()
        }
        return replace(self, **drivers)

    def block(self, b: Block, horizon: Horizon) -> Flows:
        """Adds a battery's energy balance and limits.

            gain[t] = h * (charge_efficiency * charge[t] - discharge[t] / discharge_efficiency)
            stored[t] = stored[t - 1] + gain[t] - drain[t]
            min_kwh <= stored[t] <= capacity_kwh,  charge[t] + discharge[t] <= power_kw,  one of the two is zero
            power[t] = charge[t] - discharge[t],  cost = wear_eur_per_kwh * h * sum(discharge[t]) + terminal cost

        `drain` is the standby loss. If a battery has one, or starts below `min_kwh`, that limit is soft: each kWh below
        it costs the reserve price for each hour.
        """
        steps, hours, count = horizon.steps, horizon.step_hours, horizon.steps.stop
        most_in_kw = min(self.power_kw, self.ramp_kwh_per_h / (self.worst or self).charge_efficiency)
        most_out_kw = min(self.power_kw, self.ramp_kwh_per_h * self.discharge_efficiency)
        in_kw = self.charge_limit_kw if len(self.charge_limit_kw) else [most_in_kw] * count
        out_kw = self.discharge_limit_kw if len(self.discharge_limit_kw) else [most_out_kw] * count
        drain_kwh = self.drain_kwh if len(self.drain_kwh) else [0.0] * count
        lowest_kwh = self.lowest_kwh if len(self.lowest_kwh) else [self.min_kwh] * count
        charge = b.charge_kw = Var(steps, bounds=lambda _, t: (0, in_kw[t]))
        discharge = b.discharge_kw = Var(steps, bounds=lambda _, t: (0, out_kw[t]))
        stored = b.stored_kwh = Var(steps, bounds=lambda _, t: (lowest_kwh[t], self.capacity_kwh))

        def stored_after(unit: Self, before: Any, t: int) -> Any:
            gain_kwh = hours * unit.charge_efficiency * charge[t] - hours / unit.discharge_efficiency * discharge[t]
            return before + gain_kwh - drain_kwh[t]

        storage.keep_balance(b, self, horizon, stored, self.stored_kwh, stored_after)
        # The tightest linear form of "never both", which leaves few steps in need of a binary.
        b.one_inverter = Constraint(steps, rule=lambda _, t: charge[t] + discharge[t] <= self.power_kw)
        cost_eur = quicksum(self.wear_eur_per_kwh * hours * discharge[t] for t in steps)
        if len(self.floor_kwh):
            low = b.below_reserve_kwh = Var(steps, domain=NonNegativeReals)
            b.reserve = Constraint(steps, rule=lambda _, t: stored[t] + low[t] >= self.floor_kwh[t])
            cost_eur += storage.reserve_eur_kwh(horizon) * hours * quicksum(low.values())
        return Flows(
            power_kw=[charge[t] - discharge[t] for t in steps],
            cost_eur=cost_eur + storage.close_day(b, horizon, stored, self.stored_kwh, self.initial_kwh),
            either_or=[(charge[t], discharge[t]) for t in steps],
            held_kwh=stored[steps[-1]],
        )

    def step(self, t: int, setpoint_kw: Array, hours: float) -> tuple[Self, Step]:
        """Simulates one step.

        `grid_charging` and `grid_export` need the meter, so the home's simulator applies them.
        """
        low_kw, high_kw = self._limits_kw(t, hours)
        power_kw = np.minimum(np.maximum(setpoint_kw, low_kw), high_kw)
        gain_kw = np.where(power_kw > 0, power_kw * self.charge_efficiency, power_kw / self.discharge_efficiency)
        stored_kwh = self._idle_kwh(hours) + gain_kw * hours
        wear_eur = self.wear_eur_per_kwh * np.maximum(-power_kw, 0) * hours
        return replace(self, stored_kwh=stored_kwh), Step(power_kw, stored_kwh, cost_eur=wear_eur)

    def as_store(self, hours: float) -> LinearStore:
        most_in_kw, most_out_kw = self._rated_by_step_kw()
        return LinearStore(
            level_kwh=self.stored_kwh,
            initial_kwh=self.initial_kwh,
            out_hours=hours / self.discharge_efficiency,
            wear_eur_kwh=self.wear_eur_per_kwh,
            bottom_kwh=self.min_kwh,
            replaces=self.discharge_efficiency,
            sun_only=self.grid_charging == 0,
            home_only=self.grid_export == 0,
            drift_kwh=-hours * self.standby_kw[:, None],
            in_hours=hours * self.charge_efficiency[:, None],
            most_in_kw=most_in_kw,
            most_out_kw=most_out_kw,
            reserve_kwh=self.min_kwh[:, None],
            ceiling_kwh=self.capacity_kwh[:, None],
        )

    def leeway_for(self, t: int, hours: float, pool_kw: Array) -> Leeway:
        # Those that would take longest to empty, or to fill, go first, so that the pool keeps its full power longest.
        available_kwh = (self.stored_kwh - self.min_kwh) * self.discharge_efficiency
        room_kwh = (self.capacity_kwh - self.stored_kwh) / self.charge_efficiency
        level_kw = np.where(pool_kw > 0, room_kwh, -available_kwh) / hours
        low_kw, high_kw = self._limits_kw(t, hours)
        if self.net_kw.size:
            high_kw, most_out_kw = self._at_meter_kw(high_kw, -low_kw, self.net_kw[:, 0, t])
            low_kw = -most_out_kw
        low_kw = np.maximum(low_kw, np.minimum(self._required_kw(t, hours, high_kw), high_kw))
        return Leeway(low_kw, high_kw, level_kw, np.maximum(self.power_kw, 1e-6))

    def closing_kwh(self, horizon: Horizon, power_share: float) -> Array:
        gain_kw = power_share * self._rated_kw()[0] * self.charge_efficiency - self.standby_kw
        return worked_back(self.initial_kwh, np.outer(gain_kw, np.full(len(horizon.steps), horizon.step_hours)))

    def reach_kw(self) -> tuple[Array, Array]:
        return -np.minimum(self.power_kw, self.discharge_power_kw), np.minimum(self.power_kw, self.charge_power_kw)

    def by_rule_kw(self, t: int, hours: float, surplus_kw: Array) -> Array:
        return np.maximum(surplus_kw, self._required_kw(t, hours, surplus_kw))

    def likeness(self) -> Array:
        # Speed weighs most: a pool promises a power that its slower members cannot keep up.
        hours_to_fill = (self.capacity_kwh - self.min_kwh + 1e-6) / (self.power_kw + 1e-6)
        round_trip = self.charge_efficiency * self.discharge_efficiency
        features = [8 * np.log(hours_to_fill), 5 * round_trip, 40 * self.wear_eur_per_kwh]
        if self._has_own_limits():
            features += [8 * kw / (self.power_kw + 1e-6) for kw in self.reach_kw()]
            features += [8 * self.grid_charging, 8 * self.grid_export, 4 * np.isfinite(self.inverter_kw)]
        return np.column_stack(features)

    def bracketed(self, pools: int) -> Bracket | None:
        """Cuts each battery into parts on a coarse grid of efficiency and wear.

        For a given flow into and out of the cells, the cost is linear in three numbers: the kWh bought for each one
        stored, the kWh sold for each one released, and the wear of that. If the parts' numbers average to the
        battery's, they pay the same on the same schedule. On schedules of their own they can only pay less.
        """
        if self._has_own_limits() or len(self.floor_kwh):
            return None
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
            if column.pooling == "sum" and not column.is_extra and column.role != "planned"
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
        filled: dict[str, Any] = {}
        shape = len(self), horizon.steps.stop
        most_in_kw, most_out_kw = (np.broadcast_to(kw[:, : shape[1]], shape) for kw in self._rated_by_step_kw())
        if self.net_kw.size:
            found_kw = self._at_meter_kw(most_in_kw.T, most_out_kw.T, self.net_kw[:, 0, : shape[1]].T)
            most_in_kw, most_out_kw = (kw.T for kw in found_kw)
        if self._has_own_limits():
            low_kw, high_kw = self.reach_kw()
            filled |= {"charge_limit_kw": most_in_kw[:, None], "discharge_limit_kw": most_out_kw[:, None]}
            filled |= {"charge_power_kw": high_kw, "discharge_power_kw": -low_kw}
        if (self.standby_kw > 0).any() or (self.stored_kwh < self.min_kwh - _NOTHING_KWH).any():
            filled |= self._reserve_kwh(horizon, most_in_kw)
        return replace(
            self,
            min_kwh=np.minimum(self.min_kwh, self.stored_kwh),
            capacity_kwh=np.maximum(self.capacity_kwh, self.stored_kwh),
            **filled,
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
            charge_power_kw=max(share, 1e-9) * self.charge_power_kw,
            discharge_power_kw=max(share, 1e-9) * self.discharge_power_kw,
            ramp_kwh_per_h=max(share, 1e-9) * self.ramp_kwh_per_h,
        )

    def plan_cost_eur(self, trace: Trace, horizon: Horizon) -> float:
        closing_eur = storage.closing_cost_eur(horizon, trace.stored_kwh[:, -1], self.stored_kwh, self.initial_kwh)
        low_kwh = np.maximum(self.floor_kwh[:, 0, horizon.steps] - trace.stored_kwh, 0) if len(self.floor_kwh) else 0
        reserve_eur = storage.reserve_eur_kwh(horizon) * horizon.step_hours * np.sum(low_kwh)
        return float(trace.cost_eur.sum() + reserve_eur) + closing_eur

    def _as_read(self) -> Self:
        """Raises `power_kw` to a higher limit for one direction. The other direction keeps the old limit."""
        own_kw = np.array([self.charge_power_kw, self.discharge_power_kw])
        limits_kw = np.where(np.isinf(own_kw), self.power_kw, own_kw)
        is_raised = limits_kw.max(axis=0) > self.power_kw
        in_kw, out_kw = np.where(is_raised, limits_kw, own_kw)
        power_kw = np.where(is_raised, limits_kw.max(axis=0), self.power_kw)
        return replace(self, power_kw=power_kw, charge_power_kw=in_kw, discharge_power_kw=out_kw)

    def _required_kw(self, t: int, hours: float, most_kw: Array) -> Array:
        """Returns the power that brings a battery back to `min_kwh`, if it may charge from the grid."""
        lacking_kwh = self.min_kwh - self._idle_kwh(hours)
        needed_kw = np.minimum(lacking_kwh / self.charge_efficiency / hours, self._rated_kw()[0])
        return np.where((lacking_kwh > _NOTHING_KWH) & (self.grid_charging > 0), needed_kw, -np.inf)

    def _depends_on_home(self) -> bool:
        return is_meter_bound(self) or bool(np.isfinite(self.inverter_kw).any())

    def _has_own_limits(self) -> bool:
        return self._depends_on_home() or bool(np.isfinite([self.charge_power_kw, self.discharge_power_kw]).any())

    def _in_home(self, load_kw: Array, pv_kw: Array) -> Self:
        """Sets the drivers from the homes' load and PV, [device, 1, step]. Hybrid inverters share PV by rating."""
        rating_kw = np.where(np.isfinite(self.inverter_kw), self.inverter_kw, 1e-9)
        return replace(
            self,
            pv_kw=np.maximum(pv_kw, 0) * self.share_of_home(rating_kw)[:, None, None],
            net_kw=(load_kw - pv_kw) * self.share_of_home(self.power_kw + 1e-9)[:, None, None],
        )

    def _idle_kwh(self, hours: float) -> Array:
        return self.stored_kwh - np.minimum(self.standby_kw * hours, np.maximum(self.stored_kwh, 0))

    def _rated_kw(self, pv_kw: Array | float = 0.0) -> tuple[Array, Array]:
        """Returns the limits on charging and discharging beside that PV, [..., device], at any state of charge."""
        low_kw, high_kw = self.reach_kw()
        in_kw = np.minimum(np.minimum(high_kw, self.ramp_kwh_per_h / self.charge_efficiency), self.inverter_kw + pv_kw)
        out_kw = np.minimum(-low_kw, self.ramp_kwh_per_h * self.discharge_efficiency)
        return in_kw, np.minimum(out_kw, np.maximum(self.inverter_kw - pv_kw, 0))

    def _rated_by_step_kw(self) -> tuple[Array, Array]:
        """Returns `_rated_kw` as [device, step], or as [device, 1] if no battery shares its inverter with PV."""
        is_hybrid = self.pv_kw.size and np.isfinite(self.inverter_kw).any()
        in_kw, out_kw = self._rated_kw(self.pv_kw[:, 0].T if is_hybrid else np.zeros((1, 1)))
        return in_kw.T, out_kw.T

    def _at_meter_kw(self, in_kw: Array, out_kw: Array, net_kw: Array) -> tuple[Array, Array]:
        """Narrows the limits, [..., device], of batteries that may not use the grid to their home's net load."""
        return (
            np.where(self.grid_charging > 0, in_kw, np.minimum(in_kw, np.maximum(-net_kw, 0))),
            np.where(self.grid_export > 0, out_kw, np.minimum(out_kw, np.maximum(net_kw, 0))),
        )

    def _reserve_kwh(self, horizon: Horizon, most_in_kw: Array) -> dict[str, Array]:
        """Returns the planned columns for batteries that are below `min_kwh` or have a standby loss."""
        drain_kwh, lowest_kwh, floor_kwh = np.zeros((3, len(self), 1, horizon.steps.stop))
        fullest_kwh, emptiest_kwh = self.stored_kwh, np.minimum(self.min_kwh, self.stored_kwh)
        for t in horizon.steps:
            drain_kwh[:, 0, t] = lost_kwh = np.minimum(self.standby_kw * horizon.step_hours, fullest_kwh)
            gain_kwh = most_in_kw[:, t] * self.charge_efficiency * horizon.step_hours
            fullest_kwh = np.minimum(fullest_kwh - lost_kwh + gain_kwh, self.capacity_kwh)
            lowest_kwh[:, 0, t] = emptiest_kwh = np.maximum(emptiest_kwh - lost_kwh, 0)
            floor_kwh[:, 0, t] = np.minimum(self.min_kwh, fullest_kwh)
        return {"drain_kwh": drain_kwh, "lowest_kwh": lowest_kwh, "floor_kwh": floor_kwh}

    def _limits_kw(self, t: int, hours: float) -> tuple[Array, Array]:
        in_kw, out_kw = self._rated_kw(self.pv_kw[:, 0, t] if self.pv_kw.size else 0.0)
        idle_kwh = self._idle_kwh(hours)
        available_kwh = np.maximum(idle_kwh - self.min_kwh, 0) * self.discharge_efficiency
        room_kwh = np.maximum(self.capacity_kwh - idle_kwh, 0) / self.charge_efficiency
        return -np.minimum(out_kw, available_kwh / hours), np.minimum(in_kw, room_kwh / hours)
