"""Plans without the devices that are out of service. What those do by themselves counts as load."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from hems_tasks.devices._abilities import homes_with_stores
from hems_tasks.devices.fleet import Dispatch, Fleet, sum_by
from hems_tasks.devices.simulate import follow
from hems_tasks.layout import Array
from hems_tasks.optimize import rules
from hems_tasks.optimize._by_home.outlook import CycleBudget, HomeOutlook
from hems_tasks.optimize.problem import Plan, Problem
from hems_tasks.optimize.settings import SolverSettings

Planner = Callable[[SolverSettings], Plan]


def planner_without(
    is_out: Array,
    is_dead: Array,
    problem: Problem,
    outlook: HomeOutlook | None,
    planner: Callable[[Problem, HomeOutlook | None], Planner],
) -> Planner:
    """Wraps `planner` so that it leaves out the devices that are out of service. The plan has them uncontrolled.

    Both masks are [device]. A dead device gets the same set-points as one that is out, but is expected to draw nothing.
    """
    if not is_out.any():
        return planner(problem, outlook)
    steps, hours = problem.horizon.steps, problem.horizon.step_hours
    fleet = problem.fleet.map(lambda devices: devices.expected(problem.probability))
    alone = Dispatch.of(rules.uncontrolled(fleet._only(is_out), steps, hours), len(steps))
    load_kw = np.zeros((is_out.sum(), problem.net_load_kw.shape[1]))
    load_kw[:, steps] = alone.power_kw * ~is_dead[is_out, None]
    rest = _problem(problem, is_out, load_kw)
    plan = planner(
        rest, None if outlook is None else _outlook(outlook, rest.fleet, is_out, fleet.home_id[is_out], load_kw)
    )
    return lambda settings: _with_all(plan(settings), fleet, is_out, alone, steps, hours)


def _by_home_kw(home_id: pd.Index, own_home: Array, load_kw: Array) -> Array:
    home = home_id.get_indexer(own_home)
    return sum_by(home[home >= 0], load_kw[home >= 0], len(home_id))


def _problem(problem: Problem, is_out: Array, load_kw: Array) -> Problem:
    out, homes, surprise = problem.fleet._only(is_out), problem.homes, problem.surprise
    if homes is not None:
        more_kw = _by_home_kw(homes.loads.home_id, out.home_id, load_kw)
        homes = replace(homes, loads=replace(homes.loads, load_kw=homes.loads.load_kw + more_kw))
    if surprise.day_ahead_kw is not None:
        surprise = replace(surprise, day_ahead_kw=surprise.day_ahead_kw + load_kw.sum(axis=0))
    return replace(
        problem,
        fleet=problem.fleet._only(~is_out),
        net_load_kw=problem.net_load_kw + load_kw.sum(axis=0),
        surprise=surprise,
        homes=homes,
        handed_on_kwh=None if out.trades_energy.any() else problem.handed_on_kwh,
    )


def _outlook(outlook: HomeOutlook, rest: Fleet, is_out: Array, own_home: Array, load_kw: Array) -> HomeOutlook | None:
    """Returns the outlook of the homes that still have a store in service, or None if there are none."""
    has_store = outlook.home_id.isin(homes_with_stores(rest))
    if not has_store.any():
        return None
    home_id, net_kw = outlook.home_id[has_store], outlook.net_kw[has_store]
    net_kw[:, : load_kw.shape[1]] += _by_home_kw(home_id, own_home, load_kw)
    tomorrow, cycles = outlook.tomorrow, outlook.cycles
    return replace(
        outlook,
        home_id=home_id,
        net_kw=net_kw,
        offsets_kw=outlook.offsets_kw[has_store],
        tomorrow=tomorrow and replace(tomorrow, fleet=tomorrow.fleet._only(~is_out)),
        cycles=cycles and CycleBudget(cycles.left_kwh[~is_out], cycles.worth_eur_kwh[~is_out]),
    )


def _with_all(plan: Plan, fleet: Fleet, is_out: Array, alone: Dispatch, steps: range, hours: float) -> Plan:
    steps = steps[: plan.schedule.power_kw.shape[1]]
    power_kw = np.zeros((len(fleet), steps.stop))
    power_kw[~is_out, steps.start :] = plan.schedule.power_kw
    power_kw[is_out, steps.start :] = alone.power_kw[:, : len(steps)]
    schedule, band_kw, curve_kw = follow(fleet, power_kw, steps, hours), None, None
    if plan.band_kw is not None:
        band_kw = np.array([schedule.power_kw, schedule.power_kw])
        band_kw[:, ~is_out] = plan.band_kw
    if plan.curve_kw is not None:
        curve_kw = np.tile(schedule.power_kw[:, 0], (*plan.curve_kw.shape[:2], 1))
        curve_kw[:, :, ~is_out] = plan.curve_kw
    return replace(plan, schedule=schedule, band_kw=band_kw, curve_kw=curve_kw)
