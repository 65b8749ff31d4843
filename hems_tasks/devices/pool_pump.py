"""A pump that is on or off in each step, and runs for a number of hours each day."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from pyomo.core import Block, Constraint, NonNegativeIntegers, NonNegativeReals, Var, quicksum

from hems_tasks.devices import switching, windows
from hems_tasks.devices._hardware import OnOff, Switched
from hems_tasks.devices.base import Devices, Flows, Horizon, Leeway, Step, Trace
from hems_tasks.devices.columns import _extra, driver, parameter, planned, state
from hems_tasks.devices.surroundings import Outlook
from hems_tasks.layout import Array


@dataclass(frozen=True, kw_only=True)
class PoolPumps(Devices, Switched):
    """Swimming-pool pumps. For an aggregated pool of pumps, the model decides how many are on."""

    fixed_day_ahead: ClassVar[bool] = True
    turn: ClassVar[int] = -1

    power_kw: Array = parameter("Its power when on.", above=0)
    daily_hours: Array = parameter("How long it runs each day, rounded up to whole steps.", at_least=0, at_most=24)
    allowed_hours: Array = parameter("When it may run. Empty means always.", text=True, pooling="first", default="")
    min_run_minutes: Array = _extra("How long it runs at least, once started.", at_least=0, at_most=720, default=0)
    run_hours: Array = state("How long it has run since midnight.")
    on_hours: Array = state("How long it has been on.", is_extra=True, only_with="min_run_minutes")
    allowed: Array = driver("1 in the steps in which it may run.")
    may_run: Array = planned("1 in the steps in which it is allowed, if it has any left to run.")
    limit_kw: Array = planned("Its power in those steps.")
    due_steps: Array = planned("The steps that it still has to run, and can.")
    due_kwh: Array = planned("Their energy.")
    unreachable_kwh: Array = planned("The energy of the steps that it has no time left for.")
    run_steps: Array = planned("Its least run, in steps.", pooling="mean", best="min")
    is_on: Array = planned("1 if it is running as the horizon begins.")
    held_on: Array = planned("1 in the steps that it needs to complete that run.")
    each_kw: Array = planned(
        "Its power again. A pool of unlike pumps is known by this mean.", pooling="mean", best="max"
    )

    def faults(self) -> Iterator[tuple[Array, str, str]]:
        yield from windows.window_faults(self.allowed_hours, "allowed_hours")
        too_long = self.min_run_minutes / 60 > windows._longest_hours_overnight(self.allowed_hours) + 1e-9
        yield too_long, "min_run_minutes", "does not fit within allowed_hours"

    def foresee(self, outlook: Outlook) -> Self:
        return replace(self, allowed=windows.allowed_steps(self.allowed_hours, outlook.day))

    def plannable(self, horizon: Horizon) -> Self:
        needed, step_kwh = self._steps_needed(horizon.step_hours), self.power_kw * horizon.step_hours
        first, is_on = horizon.steps[0], self.on_hours > 0
        usable = self._usable(first, horizon.step_hours, is_on)
        due = np.minimum(needed, usable.sum(axis=1))
        may_run = (usable * (due > 0)[:, None] * 1.0)[:, None]
        held_steps = np.minimum(self._held_steps(horizon.step_hours), due)
        return replace(
            self,
            may_run=may_run,
            limit_kw=may_run * self.power_kw[:, None, None],
            due_steps=due,
            due_kwh=due * step_kwh,
            unreachable_kwh=(needed - due) * step_kwh,
            run_steps=self._run_steps(horizon.step_hours),
            is_on=1.0 * is_on,
            held_on=may_run * (np.arange(usable.shape[1]) < first + held_steps[:, None, None]),
            each_kw=self.power_kw,
        )

    def block(self, b: Block, horizon: Horizon) -> Flows:
        """Adds the daily run time. `on[t]` is the number of pumps that are on.

        power[t] = mean power of a pump * on[t],  h * sum(power[t]) + missed = due_kwh
        cost = shortfall_eur_kwh * missed
        """
        steps, hours = horizon.steps, horizon.step_hours
        if not self.due_steps:
            return Flows([0.0] * len(steps), shortfall_kwh=self.unreachable_kwh)
        if self.worst is not None and self.members > 1:
            b.any_kw = Var(steps, bounds=lambda _, t: (0, self.limit_kw[t]))
            power_kw = list(b.any_kw.values())
        else:
            b.on = Var(steps, bounds=lambda _, t: (self.held_on[t], self.may_run[t]))
            if (length := int(np.rint(self.run_steps))) > 1:
                self._add_least_run(b, steps, length)  # whole runs are left to the rounding: a search is slow
            else:
                for t in steps[: horizon.whole_steps]:
                    b.on[t].domain = NonNegativeIntegers
            power_kw = [self.due_kwh / (self.due_steps * hours) * on for on in b.on.values()]
        missed = b.missed_kwh = Var(domain=NonNegativeReals)
        b.daily_hours = Constraint(expr=hours * quicksum(power_kw) + missed == self.due_kwh)
        return Flows(power_kw, horizon.shortfall_eur_kwh * missed, missed + self.unreachable_kwh)

    def step(self, t: int, setpoint_kw: Array, hours: float) -> tuple[Self, Step]:
        has_to_run = (self.run_hours < self.daily_hours - 1e-6) | (self._held_steps(hours) > 0)
        on = (setpoint_kw >= self.power_kw / 2) & has_to_run
        run_hours, on_hours = self.run_hours + on * hours, on * (self.on_hours + hours) * (self.min_run_minutes > 0)
        if t + 1 < self.allowed.shape[2]:
            return replace(self, run_hours=run_hours, on_hours=on_hours), Step(on * self.power_kw)
        # A pump that runs round the clock misses nothing on a day of 23 hours.
        missed_hours = np.minimum(self.daily_hours, (t + 1) * hours) - run_hours
        done = Step(on * self.power_kw, unserved_kwh=np.where(missed_hours > 1e-6, missed_hours, 0) * self.power_kw)
        return replace(self, run_hours=np.zeros(len(self)), on_hours=on_hours), done

    def leeway(self, t: int, hours: float) -> Leeway:
        may_run, must_run, spare = self._choice(t, hours)
        return switching.choice(may_run, must_run, self.power_kw, -spare * hours)

    def share_out(self, t: int, leeway: Leeway, total_kw: float) -> Array:
        return switching.switch_on(leeway, total_kw)

    def reach_kw(self) -> tuple[Array, Array]:
        return np.zeros(len(self)), self.power_kw

    def uncontrolled_kw(self, t: int, hours: float) -> Array:
        """Runs each pump as a timer would, in its first allowed hours."""
        return self.power_kw * self._usable(t, hours, self.on_hours > 0)[:, t]

    def by_rule_kw(self, t: int, hours: float, surplus_kw: Array) -> Array:
        leeway = self.leeway(t, hours)
        return np.where(surplus_kw >= self.power_kw, leeway.high_kw, leeway.low_kw)

    def likeness(self) -> Array:
        hours_left = np.maximum(self.daily_hours - self.run_hours, 0) + 0.25
        features = [np.log(hours_left), np.log(self.power_kw) / 2, 3 * windows.outline(self.allowed)]
        if self.min_run_minutes.any():
            features.append(np.log(self.min_run_minutes + 15))
        return np.column_stack(features)

    def plan_cost_eur(self, trace: Trace, horizon: Horizon) -> float:
        missed_kwh = self.due_kwh - trace.power_kw.sum(axis=1) * horizon.step_hours
        return horizon.shortfall_eur_kwh * float(np.maximum(missed_kwh, 0).sum())

    def _add_least_run(self, b: Block, steps: range, length: int) -> None:
        """Adds a minimum run time of `length` steps.

        start[t] >= on[t] - on[t - 1],  the sum of the last `length` steps' starts <= on[t]
        """
        start = b.start = Var(steps, domain=NonNegativeReals)
        b.starts = Constraint(
            steps, rule=lambda _, t: start[t] >= b.on[t] - (b.on[t - 1] if t > steps[0] else self.is_on)
        )
        b.stays_on = Constraint(
            steps, rule=lambda _, t: quicksum(start[u] for u in range(max(t - length + 1, steps[0]), t + 1)) <= b.on[t]
        )

    def _least_kw(self) -> Array:
        return self.power_kw * (self.min_run_minutes > 0)

    def _on_off(self, t: int, hours: float) -> OnOff:
        may_run, must_run, _ = self._choice(t, hours)
        return OnOff(self._least_kw(), self.power_kw, may_run & must_run, may_run, np.zeros(len(self)))

    def _without_rules(self) -> Self:
        return replace(self, min_run_minutes=np.zeros(len(self)), on_hours=np.zeros(len(self)))

    def _choice(self, t: int, hours: float) -> tuple[Array, Array, Array]:
        """Returns, by device, whether it may run in this step, whether it then must, and its steps to spare."""
        needed, is_on = self._steps_needed(hours), self.on_hours > 0
        may_run = self._usable(t, hours, is_on)[:, t] & (needed > 0)
        spare = self._usable(t + 1, hours, np.zeros(len(self), bool)).sum(axis=1) + 1 - needed
        # A rest that is too short for a run of its own is added to the present one.
        is_held = (self._held_steps(hours) > 0) | (is_on & (needed < self._run_steps(hours)))
        return may_run, is_held | (spare <= 0), spare

    def _run_steps(self, hours: float) -> Array:
        return np.maximum(np.ceil(self.min_run_minutes / 60 / hours - 1e-9), 1)

    def _held_steps(self, hours: float) -> Array:
        """Returns how many more steps each pump's present run must last."""
        return np.maximum(np.ceil((self.min_run_minutes / 60 - self.on_hours) / hours - 1e-9), 0) * (self.on_hours > 0)

    def _steps_needed(self, hours: float) -> Array:
        daily_hours = np.minimum(self.daily_hours, self.allowed.shape[2] * hours)
        return np.maximum(np.ceil((daily_hours - self.run_hours - 1e-6) / hours), self._held_steps(hours))

    def _usable(self, first_step: int, hours: float, is_on: Array) -> Array:
        """Returns the steps from `first_step` on where a run can be long enough, [device, step].

        A run may pass midnight.
        """
        count = self.allowed.shape[2]
        step = np.arange(2 * count)
        is_open = np.tile(self.allowed[:, 0] > 0, 2) & (step >= first_step)
        if not self.min_run_minutes.any():
            return is_open[:, :count]
        closes = np.minimum.accumulate(np.where(is_open, len(step), step)[:, ::-1], axis=1)[:, ::-1]
        can_start = (closes - step >= self._run_steps(hours)[:, None]) | (is_on[:, None] & (step == first_step))
        last_start = np.maximum.accumulate(np.where(can_start & is_open, step, -1), axis=1)
        return (last_start > np.maximum.accumulate(np.where(is_open, -1, step), axis=1))[:, :count]
