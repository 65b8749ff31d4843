"""Finds the devices' state at the start of a live day, with fallbacks for when the day before cannot be read."""

from collections.abc import Callable

from hems_tasks.stages._4_steering.steering import Steering, handover_to
from hems_tasks.stages._5_settlement.handover import Handover, day_before
from hems_tasks.stages.context import Context
from hems_tasks.stages.stage import cause
from hems_tasks.store.view import View


def live_start(context: Context, view: View) -> tuple[Handover, list[str]]:
    """Returns the start state, and an alert if it comes from a fallback."""
    try:
        return handover_to(context, view), []
    except Exception as error:
        trouble = f"the previous day's end state cannot be read: {cause(error)}"
    stand_ins: dict[str, Callable[[], Handover]] = {
        "a state simulated from the previous day's set-points": lambda: _by_simulation(context, view),
        "the state that today's bid expected": lambda: Handover.read(context.run, "solve", "start"),
    }
    for source, read in stand_ins.items():
        try:
            return read(), [f"devices are steered from {source}, as {trouble}"]
        except Exception:
            continue
    return Handover.none(), [f"devices are steered from their initial state, as {trouble}"]


def _by_simulation(context: Context, view: View) -> Handover:
    """Simulates the day before from its set-points and readings, as if it were not settled yet."""
    before = day_before(context.run)
    assert before is not None
    earlier = Context(before)
    return Steering(earlier).expected_end(view, handover_to(earlier, view))
