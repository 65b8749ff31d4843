"""Names the devices that have gone silent, or that do not follow their set-points."""

import numpy as np

from hems_tasks.devices._homes import Simulator
from hems_tasks.ingest.quality import some_of
from hems_tasks.layout import Array, Panel
from hems_tasks.stages.context import Context

STEPS = 3
"""So many steps in a row make an alert."""


def ignoring(context: Context, simulator: Simulator, at_any_time: bool = False) -> list[str]:
    """Of the simulator's last run. Steps in which a device was rightly idle say nothing, and are passed over."""
    missed_in_a_row, most = np.zeros((2, len(context.devices)))
    for missed in simulator.missed:
        missed_in_a_row = np.where(np.isnan(missed), missed_in_a_row, (missed_in_a_row + 1) * missed)
        most = np.maximum(most, missed_in_a_row)
    return _alert(context, (most if at_any_time else missed_in_a_row) >= STEPS, "do not follow their set-points")


def silent(context: Context, telemetry: Panel, known_steps: int) -> list[str]:
    """`telemetry` is of the day, and is due for its first `known_steps`."""
    if known_steps < STEPS:
        return []
    is_heard = np.zeros(len(context.devices), bool)
    for column in telemetry.columns:
        recent = telemetry.of(column, context.devices.device_id)[:, known_steps - STEPS : known_steps]
        is_heard |= ~np.isnan(recent).all(axis=1)
    return _alert(context, ~is_heard, "send no telemetry, and are simulated")


def _alert(context: Context, concerned: Array, what: str) -> list[str]:
    return [f"these devices {what}: {some_of(context.devices.device_id[concerned])}"] if concerned.any() else []
