"""Finds the devices that have gone silent, or that do not follow their set-points. Plans do not count on them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hems_tasks import clock
from hems_tasks.devices._homes import Simulator
from hems_tasks.devices._obedience import Verdict, probe_kw
from hems_tasks.devices.fleet import Fleet
from hems_tasks.ingest.quality import some_of
from hems_tasks.layout import Array, Panel
from hems_tasks.stages.context import Context
from hems_tasks.store.view import View

STEPS = 3
"""How many silent or missed steps in a row raise an alert."""
_PROBE_EVERY_HOURS = 2
_HEARD_WITHIN = pd.Timedelta(days=2)
_IDLE_KW = 0.1
_MANY = 5
"""If at least this many devices are silent and none is heard, the telemetry source is taken to be at fault."""
_MARKS = ("is_silent", "is_ignoring", "is_dead")


@dataclass(frozen=True)
class Watch:
    """Which devices are out of service, as masks over the fleet. They pass to the next day in the state table."""

    is_silent: Array
    """The devices that used to send telemetry, and have stopped."""
    is_ignoring: Array
    is_dead: Array
    """The devices that ignore their set-points by taking no power."""
    alerts: tuple[str, ...] = ()

    @classmethod
    def read(cls, context: Context, state: pd.DataFrame) -> "Watch":
        marked = state[state["name"].isin(_MARKS)]
        device_id = pd.Index(context.devices.device_id)
        return cls(*(device_id.isin(marked["device_id"][marked["name"] == mark]) for mark in _MARKS))

    @property
    def is_out(self) -> Array:
        return self.is_silent | self.is_ignoring

    def marking(self, context: Context, state: pd.DataFrame) -> pd.DataFrame:
        """Returns the state table with a row added for each of these marks."""
        rows = [
            (name, mark, 1.0) for mark in _MARKS for name in context.devices.device_id[getattr(self, mark)].tolist()
        ]
        if not rows or not context._has_safeguards:
            return state
        return pd.concat([state, pd.DataFrame(rows, columns=state.columns).astype(state.dtypes)], ignore_index=True)


def watch(context: Context, view: View, before: Watch, simulator: Simulator | None = None) -> Watch:
    """Finds the devices that are out of service at the view's cut.

    `simulator` has run the day so far, and `before` holds the marks from the day's start.
    """
    is_quiet, is_silent = _silent(context, view, before.is_silent)
    is_ignoring, is_dead = before.is_ignoring, before.is_dead
    if simulator is not None:
        count, _, is_idle = _misses(simulator, before)
        is_ignoring, is_dead = count >= STEPS, (count >= STEPS) & is_idle
    alerts = _alert(context, is_quiet, "send no telemetry, and are simulated")
    if is_silent.sum() >= _MANY and is_quiet.all():
        is_silent = before.is_silent
    alerts += _alert(context, is_ignoring & ~is_quiet, "do not follow their set-points")
    return Watch(is_silent, is_ignoring, is_dead, tuple(alerts))


def ever_ignored(context: Context, simulator: Simulator, before: Watch) -> list[str]:
    """Returns an alert for the devices that ignored their set-points at any time in the simulator's run."""
    return _alert(context, _misses(simulator, before)[1] >= STEPS, "do not follow their set-points")


def probed_kw(context: Context, fleet: Fleet, now: Watch, t: int, setpoint_kw: Array) -> Array:
    """Returns step `t`'s set-points. Every two hours, a device that ignores them gets a test set-point."""
    hours = context.day.step_hours
    if t % round(_PROBE_EVERY_HOURS / hours) or not now.is_ignoring.any():
        return setpoint_kw
    probes_kw = np.concatenate([probe_kw(devices, t, hours) for devices in fleet])
    return np.where(now.is_ignoring & ~now.is_silent, probes_kw, setpoint_kw)


def _misses(simulator: Simulator, before: Watch) -> tuple[Array, Array, Array]:
    """Returns, by device, its present run of missed set-points, its longest, and whether its last miss was idle.

    Steps without a verdict are skipped. A device that is out returns only by doing what it would not do by itself.
    """
    count, most, is_idle = STEPS * before.is_ignoring, np.zeros(len(before.is_ignoring)), before.is_dead
    for verdict, power_kw in simulator.verdicts:
        is_missed = verdict == Verdict.MISSED
        is_back = (verdict == Verdict.FOLLOWED) | ((verdict == Verdict.AGREED) & (count < STEPS))
        count = np.where(is_back, 0, count + is_missed)
        most, is_idle = np.maximum(most, count * is_missed), np.where(is_missed, np.abs(power_kw) < _IDLE_KW, is_idle)
    return count, most, is_idle


def _silent(context: Context, view: View, was_silent: Array) -> tuple[Array, Array]:
    """Returns, by device, whether it sent nothing in the last steps, and whether it also used to report."""
    day, device_id = context.day, context.devices.device_id
    until = day.start + (view.known_until("telemetry") - day.start) // day.step * day.step
    recent = clock.steps(until - STEPS * day.step, until, day.step_minutes)
    is_quiet = _heard(view.panel("telemetry", recent, device_id)).sum(axis=1) == 0
    rows, is_silent = np.flatnonzero(is_quiet & ~was_silent), is_quiet & was_silent
    if len(rows) and view.first_time("telemetry") is not None:
        past = view.panel("telemetry", clock.steps(until - _HEARD_WITHIN, until, day.step_minutes), device_id[rows])
        is_late = _steps_overdue(past, round(1 / day.step_hours)) >= STEPS
        is_silent[rows], is_quiet[rows] = is_late & _heard(past).any(axis=1), is_late
    return is_quiet, is_silent


def _heard(telemetry: Panel) -> Array:
    heard = np.zeros((len(telemetry.members), len(telemetry.times)), bool)
    for values in telemetry.columns.values():
        heard |= ~np.isnan(values)
    return heard


def _steps_overdue(telemetry: Panel, per_hour: int) -> Array:
    """Returns for how many steps each device's next reading has been due.

    A reading that spans several steps is known only after the last, and shows as that many equal powers.
    """
    heard = _heard(telemetry)
    last = np.where(heard, np.arange(heard.shape[1]), -1).max(axis=1)
    back = (last[:, None] - np.arange(per_hour)).clip(min=0)
    power_kw = np.take_along_axis(telemetry.of("power_kw", telemetry.members), back, axis=1)
    is_held = (power_kw == power_kw[:, :1]) | np.isnan(power_kw[:, :1])
    return heard.shape[1] - last - np.minimum.accumulate(is_held, axis=1).sum(axis=1)


def _alert(context: Context, concerned: Array, what: str) -> list[str]:
    return [f"these devices {what}: {some_of(context.devices.device_id[concerned])}"] if concerned.any() else []
