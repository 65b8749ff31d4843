"""Equations that every store of energy shares."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from pyomo.core import Block, Constraint, NonNegativeReals, Var

from hems_tasks.devices.base import Devices, Horizon, Leeway
from hems_tasks.layout import Array

_Kind = TypeVar("_Kind", bound=Devices)


def keep_balance(
    b: Block, unit: _Kind, horizon: Horizon, level: Any, start: Any, after: Callable[[_Kind, Any, int], Any]
) -> None:
    """Adds a store's energy balance, where `level` is at each step's end.

        level[t] = after(unit, level[t - 1], t), with `start` before the first step

    A pool that bounds its members' cost may end a step anywhere between its worst and its best member.
    """

    def reached(device: Any, t: int) -> Any:
        return after(device, level[t - 1] if t > horizon.steps[0] else start, t)

    if unit.worst is None:
        b.balance = Constraint(horizon.steps, rule=lambda _, t: level[t] == reached(unit, t))
    else:
        worst = unit.worst
        b.balance_best = Constraint(horizon.steps, rule=lambda _, t: level[t] <= reached(unit, t))
        b.balance_worst = Constraint(horizon.steps, rule=lambda _, t: level[t] >= reached(worst, t))


def close_day(b: Block, horizon: Horizon, stored_kwh: Any, start_kwh: Any, initial_kwh: Any) -> Any:
    """Returns the terminal cost of a store's energy, according to `horizon.end_of_day`.

    value:    cost = leftover_eur_kwh * (start - stored[last])
    initial:  cost = reserve price * max(initial - stored[last], 0)
    """
    left_kwh = stored_kwh[horizon.steps[-1]]
    if horizon.end_of_day == "value":
        return horizon.leftover_eur_kwh * (start_kwh - left_kwh)
    b.ends_short_kwh = Var(domain=NonNegativeReals)
    b.ends_as_it_began = Constraint(expr=left_kwh + b.ends_short_kwh >= initial_kwh)
    return reserve_eur_kwh(horizon) * b.ends_short_kwh


def closing_cost_eur(horizon: Horizon, left_kwh: Array, start_kwh: Array, initial_kwh: Array) -> float:
    """Returns what `close_day` would charge for known levels."""
    if horizon.end_of_day == "value":
        return horizon.leftover_eur_kwh * float((start_kwh - left_kwh).sum())
    return reserve_eur_kwh(horizon) * float(np.maximum(initial_kwh - left_kwh, 0).sum())


def reserve_eur_kwh(horizon: Horizon) -> float:
    """Returns the penalty on a missed reserve: a tenth of that on lost comfort.

    A missed reserve only risks a shortfall, so it gives way to comfort and to grid limits.
    """
    return horizon.shortfall_eur_kwh / 10


def levelling(low_kw: Array, high_kw: Array, spare_kwh: Array, usable_kwh: Array, hours: float) -> Leeway:
    """Returns a `Leeway` that disaggregates a pool's power so that its members end the step equally full."""
    return Leeway(low_kw, high_kw, -spare_kwh / hours, np.maximum(usable_kwh, 1e-6) / hours)
