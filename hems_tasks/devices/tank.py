"""An electric water heater: a tank of heat with a standing loss."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from pyomo.core import Block, Constraint, NonNegativeReals, Var, quicksum

from hems_tasks.devices import storage
from hems_tasks.devices._abilities import LinearStore, follows_meter_column
from hems_tasks.devices._closing import worked_back
from hems_tasks.devices._hardware import Requiring
from hems_tasks.devices.base import Bracket, Devices, Flows, Horizon, Leeway, Step, Trace
from hems_tasks.devices.columns import _extra, driver, parameter, planned, state
from hems_tasks.devices.hot_water import forecast_draws
from hems_tasks.devices.surroundings import Outlook, Readings
from hems_tasks.layout import Array

_INSULATION: dict[str, Any] = {"pooling": "mean", "best": "max", "above": 0}
_FORESIGHT_HOURS = 12
_FULL_FROM = 0.98
_FULL_AIM = 0.995
"""The fraction of its capacity that a full heating aims for. From `_FULL_FROM` on, a tank counts as full."""
_FEW = 32
"""Up to this many tanks are clustered by their hardware alone. More pools would slow every re-solve for little."""


@dataclass(frozen=True, kw_only=True)
class Tanks(Devices, Requiring):
    """Electric water heaters, whose state is the heat in the tank."""

    capacity_kwh: Array = parameter("The most heat it may hold.", above=0)
    power_kw: Array = parameter("The heating element's power.", at_least=0)
    resistance_c_per_kw: Array = parameter("R, the insulation's thermal resistance.", **_INSULATION)
    capacitance_kwh_per_c: Array = parameter("C. A step keeps 1 - hours / (R C) of the heat.", **_INSULATION)
    initial_kwh: Array = parameter("What it holds when there is no earlier state.", at_least=0)
    follows_meter: Array = follows_meter_column(default=0)
    full_every_days: Array = _extra(
        "Against legionella, it is fully heated at least once in so many days.", at_least=1, default=np.inf
    )
    full_by_hour: Array = _extra("The time of day by which that is done.", above=0, at_most=24, default=14)
    stored_kwh: Array = state("The heat it holds.", starts_at="initial_kwh")
    full_due_hours: Array = state(
        "When it must next be full, from this day's start.",
        starts_at=np.inf,
        is_extra=True,
        only_with="full_every_days",
    )
    draw_kw: Array = driver("Heat drawn as hot water.")
    reserve_kwh: Array = driver("Heat to have left at the step's end, against a larger draw than expected.")
    full_kwh: Array = planned("Its capacity in the step in which a full heating is due, and else 0.")

    def faults(self) -> Iterator[tuple[Array, str, str]]:
        yield self.initial_kwh > self.capacity_kwh, "initial_kwh", "is above capacity_kwh; give kWh, not a percentage"
        yield self._kept(1) <= 0, "resistance_c_per_kw", "would lose all heat within an hour; give it in degrees per kW"

    def foresee(self, outlook: Outlook) -> Self:
        draw_kw, reserve_kwh = forecast_draws(outlook, self.home_id)
        share = self._share_of_home()
        reserve_kwh = np.minimum(reserve_kwh * share, self.capacity_kwh[:, None])
        return replace(self, draw_kw=(draw_kw * share)[:, None], reserve_kwh=reserve_kwh[:, None])

    def observe(self, readings: Readings) -> Self:
        drawn_kw = np.maximum(readings.meters.of("hot_water_kw", self.home_id), 0) * self._share_of_home()
        return replace(self, draw_kw=np.where(np.isnan(drawn_kw), self.draw_kw[:, 0], drawn_kw)[:, None])

    def block(self, b: Block, horizon: Horizon) -> Flows:
        """Adds a tank's heat balance, its reserve, and any full heating against legionella.

            stored[t] = (1 - h / (R C)) * stored[t - 1] + h * (heat[t] - draw[t]) + unserved[t]
            0 <= stored[t] <= capacity_kwh,  0 <= heat[t] <= power_kw
            stored[t] + below_reserve[t] >= reserve[t],  stored[t] + not_full[t] >= full[t] when a full heating is due
            cost = sum(shortfall_eur_kwh * unserved[t] + reserve price * (h * below_reserve[t] + not_full[t]))

        The terminal cost comes on top.
        """
        steps, hours = horizon.steps, horizon.step_hours
        heat = b.heat_kw = Var(steps, bounds=(0, self.power_kw))
        stored = b.stored_kwh = Var(steps, bounds=(0, self.capacity_kwh))
        unserved = b.unserved_kwh = Var(steps, bounds=lambda _, t: (0, self.draw_kw[t] * hours))
        low = b.below_reserve_kwh = Var(steps, domain=NonNegativeReals)

        def stored_after(unit: Self, before: Any, t: int) -> Any:
            return unit._kept(hours) * before + hours * heat[t] - hours * self.draw_kw[t] + unserved[t]

        storage.keep_balance(b, self, horizon, stored, self.stored_kwh, stored_after)
        b.reserve = Constraint(steps, rule=lambda _, t: stored[t] + low[t] >= self.reserve_kwh[t])
        due = [t for t in steps if len(self.full_kwh) and self.full_kwh[t]]
        not_full = b.not_full_kwh = Var(due, domain=NonNegativeReals)
        b.full = Constraint(due, rule=lambda _, t: stored[t] + not_full[t] >= self.full_kwh[t])
        unserved_kwh = quicksum(unserved.values())
        return Flows(
            power_kw=list(heat.values()),
            cost_eur=horizon.shortfall_eur_kwh * unserved_kwh
            + storage.reserve_eur_kwh(horizon) * (hours * quicksum(low.values()) + quicksum(not_full.values()))
            + storage.close_day(b, horizon, stored, self.stored_kwh, self.initial_kwh),
            shortfall_kwh=unserved_kwh,
        )

    def step(self, t: int, setpoint_kw: Array, hours: float) -> tuple[Self, Step]:
        unheated_kwh, high_kw = self._unheated(t, hours)
        power_kw = np.minimum(np.maximum(setpoint_kw, 0), high_kw)
        balance_kwh = unheated_kwh + power_kw * hours
        stored_kwh = np.maximum(balance_kwh, 0)
        after = replace(self, stored_kwh=stored_kwh)._recounted(self, t, hours)
        return after, Step(power_kw, stored_kwh, stored_kwh - balance_kwh)

    def as_store(self, hours: float) -> LinearStore:
        return LinearStore(
            level_kwh=self.stored_kwh,
            initial_kwh=self.initial_kwh,
            kept=self._kept(hours),
            drift_kwh=-self.draw_kw[:, 0] * hours,
            in_hours=np.full((len(self), 1), hours),
            most_in_kw=self.power_kw[:, None],
            need_kwh=0.0,
            reserve_kwh=np.maximum(self.reserve_kwh[:, 0], self._full_kwh(hours)),
            ceiling_kwh=self.capacity_kwh[:, None],
        )

    def leeway(self, t: int, hours: float) -> Leeway:
        unheated_kwh, high_kw = self._unheated(t, hours)
        # A pool above its reserve may still have a member below its own, which heats whatever the pool does.
        needed_kw = np.minimum(np.maximum(self.reserve_kwh[:, 0, t] - unheated_kwh, 0) / hours, high_kw)
        needed_kw = np.maximum(needed_kw, np.minimum(self._required_kw(t, hours, self.power_kw), high_kw))
        # Those that would otherwise have to heat later, at whatever the price is then, go first.
        ahead = slice(t, t + round(_FORESIGHT_HOURS / hours))
        drawn_kwh = hours * (self.draw_kw[:, 0, ahead].cumsum(axis=1) - self.draw_kw[:, 0, t, None])
        enough_kwh = np.minimum((self.reserve_kwh[:, 0, ahead] + drawn_kwh).max(axis=1), 0.95 * self.capacity_kwh)
        return storage.levelling(needed_kw, high_kw, unheated_kwh - enough_kwh, self.capacity_kwh - enough_kwh, hours)

    def closing_kwh(self, horizon: Horizon, power_share: float) -> Array:
        gain_kw = power_share * self.power_kw[:, None] - self.draw_kw[:, 0, horizon.steps]
        return worked_back(self.initial_kwh, gain_kw * horizon.step_hours, self._kept(horizon.step_hours))

    def reach_kw(self) -> tuple[Array, Array]:
        return np.zeros(len(self)), self.power_kw

    def uncontrolled_kw(self, t: int, hours: float) -> Array:
        return self.power_kw  # the thermostat keeps it full

    def by_rule_kw(self, t: int, hours: float, surplus_kw: Array) -> Array:
        return np.maximum(self.leeway(t, hours).low_kw, surplus_kw)

    def likeness(self) -> Array:
        power_kw = self.power_kw + 1e-6
        features = [np.log(self.capacity_kwh / power_kw), 30 * self._kept(1)]
        if self._has_full_heating():
            features += [np.minimum(self.full_due_hours, 30) / 4]
        if len(self) > _FEW:
            busy_share = self.draw_kw.mean(axis=(1, 2)) / power_kw
            spare_hours = (self.stored_kwh - self.reserve_kwh.max(axis=(1, 2))) / power_kw
            features += [7 * busy_share, 0.3 * spare_hours]
        return np.column_stack(features)

    def bracketed(self, pools: int) -> Bracket:
        """Groups whole tanks into even bands of standing loss, the one quality that a pool takes from its best."""
        kept = self._kept(1)
        return Bracket(
            self, np.arange(len(self)), np.digitize(kept, np.linspace(kept.min(), kept.max(), pools + 1)[1:-1])
        )

    def plannable(self, horizon: Horizon) -> Self:
        """Merges R and C into their product, which is all that matters, so that a pool averages that product."""
        return replace(
            self,
            capacity_kwh=np.maximum(self.capacity_kwh, self.stored_kwh),
            resistance_c_per_kw=self.resistance_c_per_kw * self.capacitance_kwh_per_c,
            capacitance_kwh_per_c=np.ones(len(self)),
            full_kwh=self._full_kwh(horizon.step_hours)[:, None] if self._has_full_heating() else np.empty(0),
        )

    def plan_cost_eur(self, trace: Trace, horizon: Horizon) -> float:
        low_kwh = np.maximum(self.reserve_kwh[:, 0, horizon.steps] - trace.stored_kwh, 0).sum()
        not_full_kwh = np.maximum(self.full_kwh[:, 0, horizon.steps] - trace.stored_kwh, 0) if len(self.full_kwh) else 0
        return float(
            horizon.shortfall_eur_kwh * trace.unserved_kwh.sum()
            + storage.reserve_eur_kwh(horizon) * (horizon.step_hours * low_kwh + np.sum(not_full_kwh))
            + storage.closing_cost_eur(horizon, trace.stored_kwh[:, -1], self.stored_kwh, self.initial_kwh)
        )

    def _as_read(self) -> Self:
        """Sets the first deadline for a full heating, as if the tank had been full when the first day began."""
        return replace(self, full_due_hours=self._next_due_hours(0.0))

    def _recounted(self, before: Self, t: int, hours: float) -> Self:
        """Moves the deadline for a full heating. A tank that missed it is due in every step until it is full."""
        if not self._has_full_heating():
            return self
        end_hours = (t + 1) * hours
        latest_hours = self._next_due_hours(end_hours)
        kept_hours = np.minimum(np.maximum(before.full_due_hours, end_hours + hours), latest_hours)
        due_hours = np.where(self.stored_kwh >= _FULL_FROM * self.capacity_kwh, latest_hours, kept_hours)
        is_midnight = t + 1 == self.draw_kw.shape[2]
        return replace(self, full_due_hours=due_hours - end_hours if is_midnight else due_hours)

    def _required_kw(self, t: int, hours: float, most_kw: Array) -> Array:
        """Returns the power that has a tank fully heated in time.

        In the last step that is its full power, as more water may be drawn than expected.
        """
        if not self._has_full_heating():
            return np.full(len(self), -np.inf)
        steps, due = np.arange(self.draw_kw.shape[2]), self._due_step(hours)
        drawn_kwh = hours * (self.draw_kw[:, 0] * ((steps > t) & (steps <= due[:, None]))).sum(axis=1)
        lost_kw = self.capacity_kwh * (1 - self._kept(1))
        gain_kw = np.maximum(np.minimum(self.power_kw, most_kw) - lost_kw, 0)
        needed_kwh = _FULL_AIM * self.capacity_kwh + drawn_kwh - gain_kw * hours * (np.minimum(due, len(steps)) - t)
        needed_kw = np.minimum((needed_kwh - self._unheated(t, hours)[0]) / hours, self.power_kw)
        return np.where(due <= t, self.power_kw, np.where((due < len(steps)) & (needed_kw > 0), needed_kw, -np.inf))

    def _has_full_heating(self) -> bool:
        return bool(np.isfinite(self.full_every_days).any())

    def _next_due_hours(self, full_at_hours: float) -> Array:
        """Returns the last `full_by_hour` that lies within `full_every_days` of `full_at_hours`."""
        days = np.floor(self.full_every_days + (full_at_hours - self.full_by_hour) / 24 + 1e-9)
        return 24 * days + self.full_by_hour

    def _due_step(self, hours: float) -> Array:
        """Returns the step at whose end each tank must be full. It lies beyond the day if nothing is due."""
        return np.where(np.isinf(self.full_every_days), np.inf, np.floor(self.full_due_hours / hours + 1e-9) - 1).clip(
            0
        )

    def _full_kwh(self, hours: float) -> Array:
        """Returns the level that a full heating requires, [device, step], or [device, 1] if no tank has one."""
        if not self._has_full_heating():
            return np.zeros((len(self), 1))
        is_due = np.arange(self.draw_kw.shape[2]) == self._due_step(hours)[:, None]
        return _FULL_AIM * self.capacity_kwh[:, None] * is_due

    def _kept(self, hours: float) -> Array:
        return 1 - hours / (self.resistance_c_per_kw * self.capacitance_kwh_per_c)

    def _unheated(self, t: int, hours: float) -> tuple[Array, Array]:
        """Returns the heat left at the step's end without heating, and the most power that then fits."""
        left_kwh = self.stored_kwh * self._kept(hours) - self.draw_kw[:, 0, t] * hours
        return left_kwh, np.minimum(self.power_kw, np.maximum(self.capacity_kwh - left_kwh, 0) / hours)

    def _share_of_home(self) -> Array:
        """Returns each tank's fraction of its home's hot-water draw, in proportion to capacity."""
        return self.share_of_home(self.capacity_kwh)[:, None]
