"""A shiftable appliance, such as a dishwasher: one cycle a day, which cannot be interrupted.

If a cycle's mean preference is 0.5 below that of the best start, the plan counts 0.5 * `comfort_eur` as a cost. If a
clock change skips the allowed hours, the cycle starts as near to them as possible.

A cycle runs at constant power. Each step has one start variable, where Zheng et al. have five binaries.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, ClassVar, Self

import numpy as np
from pyomo.core import Block, Constraint, ConstraintList, NonNegativeIntegers, Var, quicksum

from hems_tasks.devices import preference, switching, windows
from hems_tasks.devices.base import Devices, Flows, Horizon, Leeway, Step, Trace
from hems_tasks.devices.columns import driver, parameter, planned, state
from hems_tasks.devices.surroundings import Outlook
from hems_tasks.layout import Array

_ON_ABOVE_SHARE = 0.1
"""The fraction of its mean power above which an appliance counts as on.

A real cycle has quiet stretches, and a plug that is off still reads a few watts.
"""
_HOURS_PER_EUR = 50
"""In a pool, two cents of comfort that waiting would lose count as much as an hour less to wait."""

_TEXT: dict[str, Any] = {"text": True, "pooling": "first", "default": ""}
_CYCLE: dict[str, Any] = {"pooling": "mean", "best": "max", "above": 0}


@dataclass(frozen=True, kw_only=True)
class Appliances(Devices):
    """Shiftable appliances. A pool decides how many of its members start in each step.

    A published start stays fixed unless it is missed.
    """

    fixed_day_ahead: ClassVar[bool] = True
    turn: ClassVar[int] = -2

    power_kw: Array = parameter("Its mean power over a cycle.", **_CYCLE)
    duration_hours: Array = parameter("The length of a cycle.", at_most=23, **_CYCLE)
    allowed_hours: Array = parameter("The whole cycle lies within these. Empty means always.", **_TEXT)
    preferred_hours: Array = parameter("When the household likes it to run. Empty learns from `submeters`.", **_TEXT)
    weekdays: Array = parameter("The days on which it runs, such as `mon wed sat`. Empty means all.", **_TEXT)
    comfort_eur: Array = parameter("What a cycle at the best time is worth over the worst.", at_least=0, default=0.1)
    running_hours: Array = state("What is left of the cycle that it is in.")
    started: Array = state("1 once today's cycle has begun.")
    may_start: Array = driver("1 in the steps in which today's cycle may start.")
    liking: Array = driver("The mean preference over a cycle that starts then.")
    discomfort_eur: Array = driver("What starting then costs against the best start.", pooling="mean", best="min")
    promised: Array = driver("1 in the step of its published start.")
    fixed_kw: Array = planned("The power of cycles that are running, or have only one start left.")
    free: Array = planned("1 if its start is still to be chosen.")
    option: Array = planned("1 in the steps that it may choose.")
    option_eur: Array = planned("Their discomfort.")
    opened: Array = planned("1 from its first option on.")
    closed: Array = planned("1 from its last option on.")
    cycle_kw: Array = planned("Its power by steps since the start.")
    limit_kw: Array = planned("Its power, in the steps in which it could be running.")
    unreachable_kwh: Array = planned("The energy of a cycle that has no start left.")

    def faults(self) -> Iterator[tuple[Array, str, str]]:
        yield from windows.window_faults(self.allowed_hours, "allowed_hours")
        yield from windows.window_faults(self.preferred_hours, "preferred_hours")
        yield from windows.weekday_faults(self.weekdays, "weekdays")
        too_long = self.duration_hours > windows._longest_hours_overnight(self.allowed_hours) + 1e-9
        yield too_long, "duration_hours", "does not fit within allowed_hours"

    def foresee(self, outlook: Outlook) -> Self:
        day, hours = outlook.day, outlook.day.step_hours
        liked = np.where(
            (self.preferred_hours != "")[:, None],
            preference.from_windows(self.allowed_hours, self.preferred_hours, day),
            preference.from_history(outlook, self.device_id, _ON_ABOVE_SHARE * self.power_kw),
        )
        fits = np.arange(len(day)) + self._cycle_steps(hours)[:, None] <= len(day)
        fits |= (self.duration_hours > windows.longest_hours(self.allowed_hours) + 1e-9)[:, None]  # it passes midnight
        # Where no step begins at a time that fits the window, the starts that overstep it least will do.
        inside = windows.share_inside(self.allowed_hours, self.duration_hours, day) * fits
        may_start = fits & (inside >= inside.max(axis=1, keepdims=True) - 1e-9)
        if (is_skipped := inside.max(axis=1) == 0).any():  # its window lies in the hour that the clocks jump over
            away = np.where(fits[is_skipped], windows._minutes_away(self.allowed_hours[is_skipped], day), np.inf)
            may_start[is_skipped] = away == away.min(axis=1, keepdims=True)
        return self.preferring(liked, may_start & windows.on_weekday(self.weekdays, day)[:, None], hours)

    def preferring(self, liked: Array, may_start: Array, hours: float) -> Self:
        """Returns these appliances with a preference from 0 to 1 for running in each step, [device, step]."""
        cycle = self._cycle_kw(liked.shape[1], hours)
        liking = np.zeros(liked.shape)
        for k in range(min(self._cycle_steps(hours).max(), liked.shape[1])):
            liking[:, : liked.shape[1] - k] += liked[:, k:] * (cycle[:, k] / cycle.sum(axis=1))[:, None]
        lost = ((liking * may_start).max(axis=1, keepdims=True) - liking) * may_start
        return replace(
            self,
            may_start=1.0 * may_start[:, None],
            liking=liking[:, None],
            discomfort_eur=(self.comfort_eur[:, None] * lost)[:, None],
            promised=np.zeros_like(liking)[:, None],
        )

    def committed(self, schedule_kw: Array, hours: float) -> Self:
        t = np.arange(schedule_kw.shape[1])
        start = self._start(schedule_kw > 0, t, hours)
        return replace(self, promised=1.0 * (t == start[:, None])[:, None])

    def plannable(self, horizon: Horizon) -> Self:
        first, hours = horizon.steps[0], horizon.step_hours
        options = self._options(first, hours)
        count, t = options.sum(axis=1, keepdims=True), np.arange(options.shape[1])
        option, cycle_kw = options & (count > 1), self._cycle_kw(len(t), hours)
        so_far, power_kw = option.cumsum(axis=1), self.power_kw[:, None]
        since = t - options.argmax(axis=1)[:, None]
        fixed_kw = power_kw * np.clip(self.running_hours[:, None] / hours - (t - first), 0, 1)
        fixed_kw += np.take_along_axis(cycle_kw, np.maximum(since, 0), axis=1) * ((since >= 0) & (count == 1))
        last = np.where(option, t, -1).max(axis=1) + self._cycle_steps(hours)
        # What a cycle uses after midnight is bought by the next day, and is not free.
        beyond_hours = np.maximum(self.duration_hours[:, None] - (len(t) - t) * hours, 0)
        by_step = {
            "fixed_kw": fixed_kw,
            "option": option,
            "option_eur": option * (self.discomfort_eur[:, 0] + horizon.leftover_eur_kwh * power_kw * beyond_hours),
            "opened": so_far > 0,
            "closed": (so_far == count) & (count > 1),
            "cycle_kw": cycle_kw * (count > 1),
            "limit_kw": power_kw * ((so_far > 0) & (t < last[:, None])),
        }
        filled: dict[str, Any] = {name: 1.0 * values[:, None] for name, values in by_step.items()}
        return replace(
            self, free=1.0 * (count[:, 0] > 1), unreachable_kwh=self._due_kwh() * (count[:, 0] == 0), **filled
        )

    def block(self, b: Block, horizon: Horizon) -> Flows:
        """Adds the choice of start times. `start[t]` is the whole number of members that start in step t.

        sum(start[t]) = free,  closed[t] <= the starts up to t <= opened[t]
        power[t] = fixed[t] + sum over k of mean cycle[k] * start[t - k],  cost = sum(mean discomfort[t] * start[t])
        """
        steps, fixed_kw = horizon.steps, [self.fixed_kw[t] for t in horizon.steps]
        if not self.free:
            return Flows(fixed_kw, shortfall_kwh=self.unreachable_kwh)
        if self.worst is not None and self.members > 1:
            # Unlike cycles have no common shape, so the bound keeps only their energy and their windows.
            b.any_kw = Var(steps, bounds=lambda _, t: (0, self.limit_kw[t]))
            b.energy = Constraint(expr=quicksum(b.any_kw.values()) == sum(self.cycle_kw))
            return Flows([kw + b.any_kw[t] for t, kw in zip(steps, fixed_kw, strict=True)])
        options = [t for t in steps if self.option[t]]
        start = b.start = Var(options, domain=NonNegativeIntegers, bounds=lambda _, t: (0, self.option[t]))
        b.once = Constraint(expr=quicksum(start.values()) == self.free)
        b.in_time = ConstraintList()
        for t, following in pairwise(options):
            if self.opened[following] > self.opened[t] or self.closed[t] > (self.closed[t - 1] if t else 0):
                b.in_time.add((self.closed[t], quicksum(start[u] for u in options if u <= t), self.opened[t]))
        cycle_kw = [kw / self.free for kw in self.cycle_kw if kw]
        return Flows(
            power_kw=[
                kw + quicksum(each * start[t - k] for k, each in enumerate(cycle_kw) if t - k in start)
                for t, kw in zip(steps, fixed_kw, strict=True)
            ],
            cost_eur=quicksum(self.option_eur[t] / self.option[t] * start[t] for t in options),
            shortfall_kwh=self.unreachable_kwh,
        )

    def step(self, t: int, setpoint_kw: Array, hours: float) -> tuple[Self, Step]:
        """Simulates one step. A cycle that has begun runs to its end whatever the set-point, even past midnight."""
        asked = setpoint_kw > _ON_ABOVE_SHARE * self.power_kw * np.minimum(self.duration_hours / hours, 1)
        starts = asked & (self.running_hours <= 0) & (self.started == 0)
        left_hours = np.where(starts, self.duration_hours, self.running_hours)
        power_kw = self.power_kw * np.minimum(left_hours / hours, 1)
        running_hours = np.where(left_hours - hours > 1e-9, left_hours - hours, 0)
        after = replace(self, running_hours=running_hours, started=np.maximum(self.started, starts))
        if t + 1 < self.may_start.shape[2]:
            return after, Step(power_kw)
        return replace(after, started=np.zeros(len(self))), Step(power_kw, unserved_kwh=after._due_kwh())

    def leeway(self, t: int, hours: float) -> Leeway:
        options, running = self._options(t, hours)[:, t:], self.running_hours > 0
        later, cost_eur = options[:, 1:], self.discomfort_eur[:, 0, t:]
        regret_eur = (
            np.where(later, cost_eur[:, 1:], np.inf).min(axis=1, initial=self.comfort_eur.max()) - cost_eur[:, 0]
        )
        on_kw = self.power_kw * np.minimum(np.where(running, self.running_hours, self.duration_hours) / hours, 1)
        urgency = _HOURS_PER_EUR * regret_eur - later.sum(axis=1) * hours
        return switching.choice(running | options[:, 0], running | ~later.any(axis=1), on_kw, urgency)

    def share_out(self, t: int, leeway: Leeway, total_kw: float) -> Array:
        return switching.switch_on(leeway, total_kw)

    def reach_kw(self) -> tuple[Array, Array]:
        return np.zeros(len(self)), self.power_kw * self.members  # a pool holds its members' mean power

    def uncontrolled_kw(self, t: int, hours: float) -> Array:
        """Starts each appliance when the household likes it best."""
        liking = np.where(self.may_start[:, 0, t:] > 0, self.liking[:, 0, t:], -1)
        return self.power_kw * (liking[:, 0] >= np.maximum(liking.max(axis=1) - 1e-9, 0))

    def by_rule_kw(self, t: int, hours: float, surplus_kw: Array) -> Array:
        """Starts each on the first surplus that covers it, or else at the last of its best times."""
        options = self._options(t, hours)[:, t:]
        liking = np.where(options, self.liking[:, 0, t:], -1)
        last_best = liking[:, 0] > liking[:, 1:].max(axis=1, initial=-1) + 1e-9
        return self.power_kw * (options[:, 0] & (last_best | (surplus_kw >= self.power_kw)))

    def likeness(self) -> Array:
        shapes = [3 * windows.outline(self.may_start), 10 * windows.outline(self.discomfort_eur)]
        return np.column_stack([2 * np.log(self.duration_hours), np.log(self.power_kw), *shapes])

    def plan_cost_eur(self, trace: Trace, horizon: Horizon) -> float:
        start = self._start(trace.power_kw > 0, np.array(horizon.steps), horizon.step_hours)
        return float(self.option_eur[np.arange(len(self)), 0, np.maximum(start, 0)].sum())

    def _start(self, on: Array, t: Array, hours: float) -> Array:
        """Returns the step in which each device's cycle of today begins, given the steps `t` in which it is `on`.

        It is counted from the end, because the day may begin with the rest of yesterday's cycle.
        """
        start = np.where(on, t, -1).max(axis=1) + 1 - self._cycle_steps(hours)
        first_allowed = self.may_start[:, 0].argmax(axis=1)
        passes_midnight = first_allowed + self._cycle_steps(hours) > self.may_start.shape[2]
        since = np.maximum(np.where(on, -1, t).max(axis=1) + 1, first_allowed)
        return np.where(passes_midnight & on[:, -1], since, start)

    def _options(self, first_step: int, hours: float) -> Array:
        """Returns the steps in which a cycle that has not begun may still start, as [device, step]."""
        free_from = first_step + np.ceil(self.running_hours / hours - 1e-9)
        options = (self.may_start[:, 0] > 0) & (np.arange(self.may_start.shape[2]) >= free_from[:, None])
        options &= (self.started == 0)[:, None]
        promised = options & (self.promised[:, 0] > 0)
        return np.where(promised.any(axis=1, keepdims=True), promised, options)

    def _due_kwh(self) -> Array:
        return self.power_kw * self.duration_hours * (self.may_start[:, 0].any(axis=1) & (self.started == 0))

    def _cycle_steps(self, hours: float) -> Array:
        return np.ceil(self.duration_hours / hours - 1e-9).astype(int)

    def _cycle_kw(self, steps: int, hours: float) -> Array:
        share = np.clip(self.duration_hours[:, None] / hours - np.arange(steps), 0, 1)
        return self.power_kw[:, None] * np.where(share > 1e-9, share, 0)
