"""An electric car, which may feed back, and which comes and goes at uncertain times.

A plug-in or plug-out becomes known when its step ends, and decisions do not foresee a simulated car's trip. Each
scenario of a bid draws its own trips. A re-solve plans for the mean of up to 16 draws.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from pyomo.core import Block, Constraint, NonNegativeReals, Var, quicksum

from hems_tasks import clock
from hems_tasks.devices import mobility, storage, windows
from hems_tasks.devices._abilities import LinearStore, follows_meter_column
from hems_tasks.devices._closing import worked_back
from hems_tasks.devices._hardware import NOTHING_KW, OnOff, Requiring, Switched, raised_to_least_kw
from hems_tasks.devices.base import Devices, Flows, Horizon, Leeway, Step, Trace
from hems_tasks.devices.battery import EFFICIENCY
from hems_tasks.devices.columns import _extra, driver, parameter, planned, state
from hems_tasks.devices.mobility import Habits, Routine, Trips
from hems_tasks.devices.surroundings import Outlook, Readings
from hems_tasks.layout import Array

_NIGHT_SHARE = 0.5
"""The share of its power that a car may count on after midnight, when limits and prices are still unknown."""
_HEAD_START_HOURS = 8
"""In its pool, a car that lacks charge for its trip counts as that much slower to fill."""
_MOST_FUTURES = 16
_FUTURES_IN_ALL = 4000
"""A re-solve plans for the mean of several futures of each car. A large fleet averages itself, and needs fewer."""


@dataclass(frozen=True, kw_only=True)
class Cars(Devices, Switched, Requiring):
    """Electric cars, modelled as an envelope of power and energy in each step.

    The envelope adds up over cars and averages over scenarios. A car that is away keeps the charge that it left with,
    and its trip's energy is subtracted when it returns.
    """

    turn: ClassVar[int] = 1

    capacity_kwh: Array = parameter("The most it may be charged to.", above=0)
    power_kw: Array = parameter("The limit on charging, on the house side.", at_least=0)
    feed_back_kw: Array = parameter("The limit on discharging. 0 for a car that cannot.", at_least=0, default=0)
    charge_efficiency: Array = parameter("The share of charged energy that is stored.", **EFFICIENCY)
    discharge_efficiency: Array = parameter("The share of released energy that reaches the house.", **EFFICIENCY)
    departure_kwh: Array = parameter("What it should hold when it leaves.", at_least=0)
    min_kwh: Array = parameter("Below this it charges at once, and does not feed back.", at_least=0, default=0)
    initial_kwh: Array = parameter("What it holds when there is no earlier state.", at_least=0)
    wear_eur_per_kwh: Array = parameter("Wear per kWh fed back.", pooling="mean", best="min", at_least=0, default=0)
    ramp_kwh_per_h: Array = parameter("How fast charging may change what it holds.", above=0, default=np.inf)
    leaves_hour: Array = parameter("Without records: the mean time it leaves.", above=0, at_most=24, default=10.5)
    leaves_spread_hours: Array = parameter("That time's standard deviation.", above=0, default=3.26)
    returns_hour: Array = parameter("Without records: the mean time it is back.", above=0, at_most=24, default=19.17)
    returns_spread_hours: Array = parameter("That time's standard deviation.", above=0, default=3.62)
    distance_km: Array = parameter("Without records: the mean distance of a day.", at_least=0, default=9.38)
    kwh_per_km: Array = parameter("What driving takes from the battery.", above=0, at_most=2, default=0.22)
    follows_meter: Array = follows_meter_column(default=0)
    min_power_kw: Array = _extra("The least power at which its charger charges.", at_least=0, default=0)
    stored_kwh: Array = state("What it holds, or held when it left.", starts_at="initial_kwh")
    plugged: Array = driver("1 in a step that it spends at home.")
    leaving: Array = driver("1 in a step in which it leaves.")
    trip_kwh: Array = driver("What it has used, in the step in which it comes back.")
    need_kwh: Array = driver("What it must hold at a step's end, to be ready whenever it may leave.")
    ready_kwh: Array = driver("What to hold at a step's end if it is at home, before looking further ahead.")
    leave_chance: Array = driver("The chance that it leaves, if at home.")
    return_chance: Array = driver("The chance that it comes back, if away.")
    usual_trip_kwh: Array = driver("What it has used on average, if it comes back then.")
    last_seen: Array = driver("At the day-ahead decision: 1 at home, 0 away, NaN without records.")
    charge_limit_kw: Array = planned("The limit on charging while it is at home.")
    discharge_limit_kw: Array = planned("The limit on discharging while it is at home.")
    drain_kwh: Array = planned("A trip's energy, as far as the battery can supply it.")
    floor_kwh: Array = planned("What it needs, or as near as full power comes.")
    ceiling_kwh: Array = planned("The most it can hold by then.")
    unreachable_kwh: Array = planned("What it will miss even at full power.")

    def faults(self) -> Iterator[tuple[Array, str, str]]:
        for name in ("departure_kwh", "min_kwh", "initial_kwh"):
            yield getattr(self, name) > self.capacity_kwh, name, "is above capacity_kwh; give kWh, not a percentage"
        yield self.min_kwh > self.departure_kwh, "min_kwh", "is above departure_kwh"
        for name in ("feed_back_kw", "min_power_kw"):
            yield getattr(self, name) > self.power_kw, name, "is above power_kw"
        yield self.returns_hour <= self.leaves_hour, "returns_hour", "must be after leaves_hour, on the same day"

    def foresee(self, outlook: Outlook) -> Self:
        """Learns the cars' habits and draws each scenario's trips. In all, a car is ready for any likely departure."""
        hours, rng = outlook.day.step_hours, np.random.default_rng([outlook.seed, 1])
        learned = mobility.learn(outlook, self.device_id, self._routine(), self.charge_efficiency)
        overnight_kwh = _NIGHT_SHARE * self._gain_kw() * learned.first_leaves_hours
        ready_kwh = np.column_stack([self.departure_kwh[:, None] * learned.may_leave[:, 1:], self.departure_kwh])
        ready_kwh[:, -1] -= overnight_kwh
        cars = replace(
            self,
            ready_kwh=np.maximum(ready_kwh, self.min_kwh[:, None])[:, None],
            leave_chance=learned.habits.leave_chance[:, None],
            return_chance=learned.habits.return_chance[:, None],
            usual_trip_kwh=learned.habits.trip_kwh[:, None],
            last_seen=learned.last_seen[:, None, None],
        )
        at_home = rng.random((len(self), len(outlook.load_kw), 1)) < learned.home_at_midnight[:, None, None]
        return cars.on_trips(learned.habits.continued(at_home, np.zeros((*at_home.shape[:2], 0)), rng), hours)

    def observe(self, readings: Readings) -> Self:
        """Takes the past steps as they were, and forecasts the rest from each car's habits and where it is now."""
        known, futures = readings.ended_steps, int(np.clip(_FUTURES_IN_ALL // len(self), 2, _MOST_FUTURES))
        at_home, trip_kwh = (np.repeat(part[:, None], futures, axis=1) for part in self._so_far(readings))
        # A set-point for the present step only matters if the car stays.
        leave_chance = self.leave_chance[:, 0] * (np.arange(len(readings.day)) != known)
        habits = Habits(leave_chance, self.return_chance[:, 0], self.usual_trip_kwh[:, 0])
        trips = habits.continued(at_home, trip_kwh, np.random.default_rng([readings.seed, 1]))
        return self.on_trips(trips, readings.day.step_hours, known).expected(np.full(futures, 1 / futures))

    def on_trips(self, trips: Trips, hours: float, known_steps: int = 0) -> Self:
        """Returns these cars on those trips, with the least charge in each step that has them ready in time."""
        target_kwh, count = self.departure_kwh[:, None], trips.plugged.shape[2]
        change_kwh = np.moveaxis(self._gain_kw()[:, None, None] * hours * trips.plugged - trips.trip_kwh, 2, 0)
        out_next = np.dstack([trips.plugged[..., 1:] == 0, np.zeros(trips.plugged.shape[:2], bool)])
        ready_kwh = self.ready_kwh if self.ready_kwh.size else self.min_kwh[:, None, None]
        need_kwh = np.moveaxis(np.where(out_next, target_kwh[..., None], ready_kwh), 2, 0).copy()
        for t in range(count - 2, known_steps - 1, -1):
            need_kwh[t] = np.minimum(np.maximum(need_kwh[t], need_kwh[t + 1] - change_kwh[t + 1]), target_kwh)
        # A car that has just come back cannot be ready at once. `plannable` does the same from the real charge.
        reach_kwh = self.capacity_kwh[:, None]
        for t in range(known_steps, count):
            reach_kwh = np.maximum(np.minimum(reach_kwh, target_kwh) + change_kwh[t], 0)
            need_kwh[t] = np.minimum(need_kwh[t], reach_kwh)
        return replace(self, **trips._asdict(), need_kwh=np.moveaxis(need_kwh, 0, 2))

    def plannable(self, horizon: Horizon) -> Self:
        """Computes each car's envelope of power and energy.

        The floor includes the energy that a car cannot feed back. Otherwise a pool would lend it to cars that are
        short.
        """
        out_kw = np.minimum(self.feed_back_kw, self.ramp_kwh_per_h * self.discharge_efficiency)
        plugged_hours = self.plugged * horizon.step_hours
        gain_kwh = self._gain_kw()[:, None, None] * plugged_hours
        loss_kwh = (out_kw / self.discharge_efficiency)[:, None, None] * plugged_hours
        floor_kwh, ceiling_kwh, drain_kwh = np.zeros((3, *self.plugged.shape))
        emptiest_kwh = fullest_kwh = self.stored_kwh[:, None]
        top_kwh = np.maximum(self.capacity_kwh, self.stored_kwh)[:, None]
        for t in horizon.steps:
            fullest_kwh = fullest_kwh + gain_kwh[..., t]
            drain_kwh[..., t] = np.minimum(self.trip_kwh[..., t], fullest_kwh)
            ceiling_kwh[..., t] = fullest_kwh = np.minimum(fullest_kwh - drain_kwh[..., t], top_kwh)
            emptiest_kwh = np.maximum(emptiest_kwh - loss_kwh[..., t] - drain_kwh[..., t], self.need_kwh[..., t])
            floor_kwh[..., t] = emptiest_kwh = np.minimum(emptiest_kwh, fullest_kwh)
        # A drawn departure at an hour for which nothing was promised is no cause for an alert.
        promised = self.ready_kwh >= self.departure_kwh[:, None, None] if self.ready_kwh.size else True
        missed_kwh = np.maximum(self.need_kwh - ceiling_kwh, 0) * self.leaving * promised
        return replace(
            self,
            charge_limit_kw=self.plugged * (self._gain_kw() / self.charge_efficiency)[:, None, None],
            discharge_limit_kw=self.plugged * out_kw[:, None, None],
            drain_kwh=drain_kwh,
            floor_kwh=floor_kwh,
            ceiling_kwh=ceiling_kwh,
            unreachable_kwh=missed_kwh + self.trip_kwh - drain_kwh,
        )

    def block(self, b: Block, horizon: Horizon) -> Flows:
        """Adds a car's energy balance within its envelope. `drain` is the energy of a trip.

            gain[t] = h * (charge_efficiency * charge[t] - discharge[t] / discharge_efficiency)
            stored[t] = stored[t - 1] + gain[t] - drain[t],  floor[t] <= stored[t] + short[t] <= ceiling[t]
            power[t] = charge[t] - discharge[t],  one of the two is zero
            cost = h * sum(wear_eur_per_kwh * discharge[t] + shortfall_eur_kwh * short[t]) + terminal cost

        The limits on charging and discharging are zero while the car is away.
        """
        steps, hours = horizon.steps, horizon.step_hours
        both = [t for t in steps if self.discharge_limit_kw[t] > 0]
        charge = b.charge_kw = Var(steps, bounds=lambda _, t: (0, self.charge_limit_kw[t]))
        b.discharge_kw = Var(both, bounds=lambda _, t: (0, self.discharge_limit_kw[t]))
        discharge = dict.fromkeys(steps, 0.0) | dict(b.discharge_kw.items())
        enough = b.enough_kwh = Var(steps, bounds=lambda _, t: (self.floor_kwh[t], self.ceiling_kwh[t]))
        short = b.short_kwh = Var(steps, domain=NonNegativeReals)
        stored = {t: enough[t] - short[t] for t in steps}

        def stored_after(unit: Self, before: Any, t: int) -> Any:
            gain_kwh = hours * unit.charge_efficiency * charge[t] - hours / unit.discharge_efficiency * discharge[t]
            return before + gain_kwh - self.drain_kwh[t]

        storage.keep_balance(b, self, horizon, stored, self.stored_kwh, stored_after)
        b.one_charger = Constraint(both, rule=lambda _, t: charge[t] + discharge[t] <= self.charge_limit_kw[t])
        return Flows(
            power_kw=[charge[t] - discharge[t] for t in steps],
            cost_eur=quicksum(self.wear_eur_per_kwh * hours * discharge[t] for t in both)
            + horizon.shortfall_eur_kwh * hours * quicksum(short.values())
            + storage.close_day(b, horizon, stored, self.stored_kwh, self.initial_kwh),
            shortfall_kwh=quicksum(self.leaving[t] / self.members * short[t] for t in steps if self.leaving[t])
            + sum(self.unreachable_kwh[t] for t in steps),
            either_or=[(charge[t], discharge[t]) for t in both],
        )

    def step(self, t: int, setpoint_kw: Array, hours: float) -> tuple[Self, Step]:
        """Simulates one step. Unserved energy is what a car lacks as it leaves, or a trip takes beyond empty."""
        low_kw, high_kw = self._limits_kw(t, hours)
        power_kw = np.minimum(np.maximum(setpoint_kw, low_kw), high_kw)
        # Below its least power a charger stays off, but it may fill the car in part of a step.
        power_kw = np.where(
            power_kw < np.minimum(self.min_power_kw, high_kw) - NOTHING_KW, np.minimum(power_kw, 0), power_kw
        )
        gain_kw = np.where(power_kw > 0, power_kw * self.charge_efficiency, power_kw / self.discharge_efficiency)
        balance_kwh = self.stored_kwh - self.trip_kwh[:, 0, t] + gain_kw * hours
        stored_kwh = np.maximum(balance_kwh, 0)
        lacking_kwh = (self.need_kwh[:, 0, t - 1] if t else self.departure_kwh) - self.stored_kwh
        unserved_kwh = self.leaving[:, 0, t] * np.where(lacking_kwh > 1e-6, lacking_kwh, 0) + stored_kwh - balance_kwh
        wear_eur = self.wear_eur_per_kwh * np.maximum(-power_kw, 0) * hours
        return replace(self, stored_kwh=stored_kwh), Step(power_kw, stored_kwh, unserved_kwh, wear_eur)

    def as_store(self, hours: float) -> LinearStore:
        plugged = self.plugged[:, 0]
        out_kw = np.minimum(self.feed_back_kw, self.ramp_kwh_per_h * self.discharge_efficiency)
        return LinearStore(
            level_kwh=self.stored_kwh,
            initial_kwh=self.initial_kwh,
            out_hours=hours / self.discharge_efficiency,
            wear_eur_kwh=self.wear_eur_per_kwh,
            bottom_kwh=self.min_kwh,
            replaces=1 / self.charge_efficiency,
            least_share=self.min_power_kw / (self._gain_kw() / self.charge_efficiency + 1e-9),
            drift_kwh=-self.trip_kwh[:, 0],
            in_hours=hours * self.charge_efficiency[:, None],
            most_in_kw=plugged * (self._gain_kw() / self.charge_efficiency)[:, None],
            most_out_kw=plugged * out_kw[:, None],
            need_kwh=self.need_kwh[:, 0],
            ceiling_kwh=self.capacity_kwh[:, None],
        )

    def leeway(self, t: int, hours: float) -> Leeway:
        """Returns each car's power range. A car that is short of charge must charge, whatever its pool does."""
        low_kw, high_kw = self._limits_kw(t, hours)
        need_kwh = self.need_kwh[:, 0, t]
        spare_kwh = self.stored_kwh - self.trip_kwh[:, 0, t] - need_kwh
        needed_kw = -spare_kwh / hours * np.where(spare_kwh < 0, 1 / self.charge_efficiency, self.discharge_efficiency)
        needed_kw = np.minimum(np.maximum(needed_kw, low_kw), high_kw)
        return storage.levelling(needed_kw, high_kw, spare_kwh, self.capacity_kwh - self.min_kwh, hours)

    def leeway_for(self, t: int, hours: float, pool_kw: Array) -> Leeway:
        """Ranks cars that lack charge for their next trip first, then those that would take longest to fill."""
        left_kwh, staying = (
            self.stored_kwh - self.trip_kwh[:, 0, t],
            np.minimum.accumulate(self.plugged[:, 0, t:], axis=1),
        )
        lacking_kwh = (self.need_kwh[:, 0, t:] * (staying > 0.5)).max(axis=1) - left_kwh
        charging_kwh = np.where(
            lacking_kwh > 0, lacking_kwh + _HEAD_START_HOURS * self.power_kw, self.capacity_kwh - left_kwh
        )
        return self.leeway(t, hours)._replace(
            level_kw=np.where(pool_kw > 0, charging_kwh, lacking_kwh) / hours,
            weight=np.where(pool_kw > 0, self.power_kw, self.feed_back_kw) + 1e-6,
        )

    def closing_kwh(self, horizon: Horizon, power_share: float) -> Array:
        gain_kwh = power_share * horizon.step_hours * self._gain_kw()[:, None] * self.plugged[:, 0]
        return worked_back(self.initial_kwh, (gain_kwh - self.trip_kwh[:, 0])[:, horizon.steps])

    def reach_kw(self) -> tuple[Array, Array]:
        return -self.feed_back_kw, self.power_kw

    def uncontrolled_kw(self, t: int, hours: float) -> Array:
        lacking_kwh = np.maximum(self.departure_kwh - self.stored_kwh + self.trip_kwh[:, 0, t], 0)
        return self.setpoint_kw((lacking_kwh / self.charge_efficiency / hours)[:, None], range(t, t + 1))[:, 0]

    def by_rule_kw(self, t: int, hours: float, surplus_kw: Array) -> Array:
        needed_kw = self.setpoint_kw(self.leeway(t, hours).low_kw[:, None], range(t, t + 1))[:, 0]
        return np.maximum(needed_kw, np.where(surplus_kw < self.min_power_kw, np.minimum(surplus_kw, 0), surplus_kw))

    def setpoint_kw(self, power_kw: Array, steps: range) -> Array:
        return raised_to_least_kw(power_kw, self.min_power_kw)

    def offered(self, share: float) -> Self:
        """Scales down feeding back and spare capacity. The charge that a car needs for driving is always bid."""
        needed_kwh = np.minimum(np.maximum(self.departure_kwh, self.stored_kwh), self.capacity_kwh)
        capacity_kwh = needed_kwh + share * (self.capacity_kwh - needed_kwh)
        initial_kwh = np.minimum(self.initial_kwh, capacity_kwh)
        return replace(self, feed_back_kw=share * self.feed_back_kw, capacity_kwh=capacity_kwh, initial_kwh=initial_kwh)

    def likeness(self) -> Array:
        power_kw, room_kwh = self.power_kw + 1e-6, np.maximum(self.capacity_kwh - self.stored_kwh, 0)
        hours_to_fill = (
            np.column_stack([room_kwh, room_kwh + self.trip_kwh.mean(axis=1).sum(axis=1)]) / power_kw[:, None]
        )
        qualities = [5 * self.feed_back_kw / power_kw, 5 * self.charge_efficiency, 40 * self.wear_eur_per_kwh]
        return np.column_stack([np.sqrt(hours_to_fill), *qualities, 0.5 * windows.outline(self.plugged)])

    def plan_cost_eur(self, trace: Trace, horizon: Horizon) -> float:
        short_kwh = np.maximum(self.floor_kwh[:, 0, horizon.steps] - trace.stored_kwh, 0).sum()
        closing_eur = storage.closing_cost_eur(horizon, trace.stored_kwh[:, -1], self.stored_kwh, self.initial_kwh)
        return float(trace.cost_eur.sum() + horizon.shortfall_eur_kwh * horizon.step_hours * short_kwh + closing_eur)

    def _least_kw(self) -> Array:
        return self.min_power_kw

    def _on_off(self, t: int, hours: float) -> OnOff:
        needed_kw, high_kw = self.leeway(t, hours)[:2]
        needed_kw = np.where(high_kw < self.min_power_kw, high_kw, needed_kw)
        return OnOff(self.min_power_kw, self.power_kw, np.zeros(len(self), bool), high_kw > NOTHING_KW, needed_kw)

    def _without_rules(self) -> Self:
        return replace(self, min_power_kw=np.zeros(len(self)))

    def _required_kw(self, t: int, hours: float, most_kw: Array) -> Array:
        """Returns the power that has a car ready in time. If its home has little to spare, it begins earlier."""
        gain_kwh = np.minimum(self._gain_kw(), most_kw.clip(min=0) * self.charge_efficiency) * hours
        later_kwh = gain_kwh[:, None] * np.arange(self.need_kwh.shape[2] - t)
        stays = np.minimum.accumulate(self.plugged[:, 0, t:], axis=1) > 0.5
        need_kwh = np.where(stays, self.need_kwh[:, 0, t:] - later_kwh, -np.inf).max(axis=1)
        lacking_kwh = need_kwh - self.stored_kwh + self.trip_kwh[:, 0, t]
        needed_kw = (
            lacking_kwh / hours * np.where(lacking_kwh > 0, 1 / self.charge_efficiency, self.discharge_efficiency)
        )
        return np.minimum(needed_kw, self._limits_kw(t, hours)[1])

    def _so_far(self, readings: Readings) -> tuple[Array, Array]:
        """Returns which cars were at home at each step's start until now, and the energy of the trips that ended.

        A car without records makes a simulated trip. If it has telemetry it is a real car, and counts as at home.
        """
        day, known = readings.day, readings.ended_steps
        at_home, trip_kwh = self._routine().drawn(day, np.random.default_rng([readings.seed, 0]))
        at_home, trip_kwh = at_home[:, : known + 1], trip_kwh[:, :known]
        real = readings.telemetry.members.get_indexer(self.device_id) >= 0
        at_home[real], trip_kwh[real] = True, 0
        times = clock.steps(day.shifted(-1).start, day.start + known * day.step, day.step_minutes)
        records = readings.panel("charging", times)
        if len(records.members) or not np.isnan(self.last_seen).all():
            seen = mobility.held(np.column_stack([self.last_seen[:, 0], records.of("plugged", self.device_id)]))
            seen = seen[:, -known - 1 :]
            arrival_kwh = records.of("arrival_kw", self.device_id)[:, len(times) - known :] * day.step_hours
            unmeasured = (seen[:, :-1] == 0) & (seen[:, 1:] == 1) & ~(arrival_kwh > 0)
            used_kwh = np.nan_to_num(arrival_kwh) * self.charge_efficiency[:, None]
            used_kwh = np.where(unmeasured, self.usual_trip_kwh[:, 0, :known], used_kwh)
            at_home = np.where(np.isnan(seen), at_home, seen > 0)
            trip_kwh = np.where(np.isnan(seen[:, 1:]), trip_kwh, used_kwh)
        return at_home, trip_kwh

    def _routine(self) -> Routine:
        times = self.leaves_hour, self.leaves_spread_hours, self.returns_hour, self.returns_spread_hours
        return Routine(*times, self.distance_km * self.kwh_per_km)

    def _gain_kw(self) -> Array:
        return np.minimum(self.power_kw * self.charge_efficiency, self.ramp_kwh_per_h)

    def _limits_kw(self, t: int, hours: float) -> tuple[Array, Array]:
        left_kwh, plugged = self.stored_kwh - self.trip_kwh[:, 0, t], self.plugged[:, 0, t]
        ramp_kwh = self.ramp_kwh_per_h * hours
        most_out_kwh = plugged * np.minimum(self.feed_back_kw * hours / self.discharge_efficiency, ramp_kwh)
        out_kwh = np.minimum(np.maximum(left_kwh - self.min_kwh, 0), most_out_kwh)
        in_kwh = np.minimum(np.maximum(self.capacity_kwh - left_kwh, 0), plugged * self._gain_kw() * hours)
        return -out_kwh * self.discharge_efficiency / hours, in_kwh / self.charge_efficiency / hours
