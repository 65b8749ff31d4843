"""A pump that is on or off in each step, and runs for a number of hours each day."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from pyomo.core import Block, Constraint, NonNegativeIntegers, NonNegativeReals, Var, quicksum

from hems_tasks.devices import switching, windows
from hems_tasks.devices.base import Devices, Flows, Horizon, Leeway, Step, Trace
from hems_tasks.devices.columns import driver, parameter, planned, state
from hems_tasks.devices.surroundings import Outlook
from hems_tasks.layout import Array


@dataclass(frozen=True, kw_only=True)
class PoolPumps(Devices):
    """A pool of pumps decides how many of them are on."""

    fixed_day_ahead: ClassVar[bool] = True
    turn: ClassVar[int] = -1

    power_kw: Array = parameter("Its power when on.", above=0)
    daily_hours: Array = parameter("How long it runs each day, rounded up to whole steps.", at_least=0, at_most=24)
    allowed_hours: Array = parameter("When it may run. Empty means always.", text=True, pooling="first", default="")
    run_hours: Array = state("How long it has run since midnight.")
    allowed: Array = driver("1 in the steps in which it may run.")
    may_run: Array = planned("1 in the steps in which it is allowed, if it has any left to run.")
    limit_kw: Array = planned("Its power in those steps.")
    due_steps: Array = planned("The steps that it still has to run, and can.")
    due_kwh: Array = planned("Their energy.")
    unreachable_kwh: Array = planned("The energy of the steps that it has no time left for.")
    each_kw: Array = planned(
        "Its power again. A pool of unlike pumps is known by this mean.", pooling="mean", best="max"
    )

    def faults(self) -> Iterator[tuple[Array, str, str]]:
        yield from windows.window_faults(self.allowed_hours, "allowed_hours")

    def foresee(self, outlook: Outlook) -> Self:
        return replace(self, allowed=windows.allowed_steps(self.allowed_hours, outlook.day))

    def plannable(self, horizon: Horizon) -> Self:
        needed, step_kwh = self._steps_needed(horizon.step_hours), self.power_kw * horizon.step_hours
        due = np.minimum(needed, self._steps_left(horizon.steps[0]))
        may_run = self.allowed * (due > 0)[:, None, None]
        return replace(
            self,
            may_run=may_run,
            limit_kw=may_run * self.power_kw[:, None, None],
            due_steps=due,
            due_kwh=due * step_kwh,
            unreachable_kwh=(needed - due) * step_kwh,
            each_kw=self.power_kw,
        )

    def block(self, b: Block, horizon: Horizon) -> Flows:
        steps, hours = horizon.steps, horizon.step_hours
        if not self.due_steps:
            return Flows([0.0] * len(steps), shortfall_kwh=self.unreachable_kwh)
        if self.worst is not None and self.members > 1:
            b.any_kw = Var(steps, bounds=lambda _, t: (0, self.limit_kw[t]))
            power_kw = list(b.any_kw.values())
        else:
            b.on = Var(steps, bounds=lambda _, t: (0, self.may_run[t]))
            for t in steps[: horizon.whole_steps]:
                b.on[t].domain = NonNegativeIntegers
            power_kw = [self.due_kwh / (self.due_steps * hours) * on for on in b.on.values()]
        missed = b.missed_kwh = Var(domain=NonNegativeReals)
        b.daily_hours = Constraint(expr=hours * quicksum(power_kw) + missed == self.due_kwh)
        return Flows(power_kw, horizon.shortfall_eur_kwh * missed, missed + self.unreachable_kwh)

    def step(self, t: int, setpoint_kw: Array, hours: float) -> tuple[Self, Step]:
        on = (setpoint_kw >= self.power_kw / 2) & (self.run_hours < self.daily_hours - 1e-6)
        run_hours = self.run_hours + on * hours
        if t + 1 < self.allowed.shape[2]:
            return replace(self, run_hours=run_hours), Step(on * self.power_kw)
        # A pump that runs round the clock misses nothing on a day of 23 hours.
        missed_hours = np.minimum(self.daily_hours, (t + 1) * hours) - run_hours
        done = Step(on * self.power_kw, unserved_kwh=np.where(missed_hours > 1e-6, missed_hours, 0) * self.power_kw)
        return replace(self, run_hours=np.zeros(len(self))), done

    def leeway(self, t: int, hours: float) -> Leeway:
        needed = self._steps_needed(hours)
        spare = self._steps_left(t) - needed
        return switching.choice((self.allowed[:, 0, t] > 0) & (needed > 0), spare <= 0, self.power_kw, -spare * hours)

    def share_out(self, t: int, leeway: Leeway, total_kw: float) -> Array:
        return switching.switch_on(leeway, total_kw)

    def reach_kw(self) -> tuple[Array, Array]:
        return np.zeros(len(self)), self.power_kw

    def uncontrolled_kw(self, t: int, hours: float) -> Array:
        return self.power_kw * self.allowed[:, 0, t]  # a timer, set to the first allowed hours

    def by_rule_kw(self, t: int, hours: float, surplus_kw: Array) -> Array:
        leeway = self.leeway(t, hours)
        return np.where(surplus_kw >= self.power_kw, leeway.high_kw, leeway.low_kw)

    def likeness(self) -> Array:
        hours_left = np.maximum(self.daily_hours - self.run_hours, 0) + 0.25
        return np.column_stack([np.log(hours_left), np.log(self.power_kw) / 2, 3 * windows.outline(self.allowed)])

    def plan_cost_eur(self, trace: Trace, horizon: Horizon) -> float:
        missed_kwh = self.due_kwh - trace.power_kw.sum(axis=1) * horizon.step_hours
        return horizon.shortfall_eur_kwh * float(np.maximum(missed_kwh, 0).sum())

    def _steps_needed(self, hours: float) -> Array:
        daily_hours = np.minimum(self.daily_hours, self.allowed.shape[2] * hours)
        return np.maximum(np.ceil((daily_hours - self.run_hours - 1e-6) / hours), 0)

    def _steps_left(self, first_step: int) -> Array:
        return self.allowed[:, 0, first_step:].sum(axis=1)
