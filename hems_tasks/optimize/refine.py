"""Hands the power of a few pools down to many small ones, by solving for it one scenario at a time."""

import numpy as np

from hems_tasks.devices.fleet import Fleet
from hems_tasks.layout import Array
from hems_tasks.optimize import pooling
from hems_tasks.optimize.pooling import Grouping
from hems_tasks.optimize.problem import Problem
from hems_tasks.optimize.settings import SolverSettings
from hems_tasks.optimize.traders import Traders

# A step counts as at a grid limit if this share of the devices' power would take it over.
_NEAR_LIMIT = 0.03


def refine(
    problem: Problem,
    fleet: Fleet,
    grouping: Grouping,
    pool_kw: dict[str, Array],
    metered_kw: Array,
    settings: SolverSettings,
) -> tuple[Grouping, dict[str, Array]]:
    """Takes and returns power as [scenario, pool, step], by kind. Kinds that are not refinable keep their pools."""
    labels = {
        name: pooling.finer(devices, settings)
        for name, devices in fleet.kinds.items()
        if pooling.refinable(devices)
        and not pooling.members_agree(devices, grouping.pool[name], ["sum", "mean", "first"])
    }
    if problem.homes is not None or not labels:
        return grouping, pool_kw
    horizon, pools = problem.horizon, [pooling.pool(fleet.kinds[name], label) for name, label in labels.items()]
    units = [kind.unit(row) for kind in pools for row in range(len(kind))]
    traders = Traders(units, np.zeros(len(units), int), horizon, settings.time_limit_s)
    aim_kw = np.sum([pool_kw[name].sum(axis=1) for name in labels], axis=0)
    price_eur_kw = problem.price_eur_kwh[:, horizon.steps] * horizon.step_hours
    # Away from the grid's limits a miss is imbalance, and may use the room that there is. At one, it is a shortfall.
    room_kw = _room_kw(problem, metered_kw)
    at_limit = room_kw < _NEAR_LIMIT * problem.fleet.reach_kw()[1]
    miss_eur_kw = horizon.step_hours * (problem.spread_eur_kwh + problem.grid.shortfall_eur_kwh * at_limit)
    room_kw = np.where(at_limit, np.inf, room_kw)
    if problem.recourse:
        scenarios = zip(aim_kw, price_eur_kw, miss_eur_kw, room_kw, strict=True)
        power_kw = np.array([traders.follow_kw(*scenario) for scenario in scenarios])
    else:
        expected = problem.probability @ price_eur_kw, problem.probability @ miss_eur_kw
        power_kw = np.tile(traders.follow_kw(aim_kw[0], *expected, room_kw.min(axis=0)), (len(aim_kw), 1, 1))
    by_kind = np.split(power_kw, np.cumsum([len(kind) for kind in pools])[:-1], axis=1)
    return Grouping(grouping.pool | labels), pool_kw | dict(zip(labels, by_kind, strict=True))


def _room_kw(problem: Problem, metered_kw: Array) -> Array:
    """[scenario, step]: how far the power may move either way. Two steps share the room of the ramp between them."""
    grid, steps, offsets_kw = problem.grid, problem.horizon.steps, problem.surprise.offsets_kw
    before_kw = metered_kw[:, :1] if grid.previous_metered_kw is None else grid.previous_metered_kw
    ramp_room_kw = (grid.ramp_kw[steps] - np.abs(np.diff(metered_kw, prepend=before_kw))) / 2
    return np.minimum.reduce(
        [
            (grid.high_kw - offsets_kw[-1])[steps] - metered_kw,
            metered_kw - (grid.low_kw - offsets_kw[0])[steps],
            ramp_room_kw,
            np.roll(ramp_room_kw, -1, axis=1),
        ]
    )
