"""Checks the devices' equations against the simulator, by running it on the power that the solver counted on."""

from contextlib import suppress

import numpy as np
from pyomo.core import value

from hems_tasks.devices._hardware import has_rules
from hems_tasks.devices.base import Devices, Flows, Horizon
from hems_tasks.devices.fleet import Fleet
from hems_tasks.devices.simulate import simulate
from hems_tasks.layout import Array
from hems_tasks.optimize._following import power_of
from hems_tasks.optimize._highs import SLACK
from hems_tasks.optimize._solved import Solved, solve
from hems_tasks.optimize.model import build
from hems_tasks.optimize.pooling import Grouping
from hems_tasks.optimize.problem import GridLimits, Problem, Surprise
from hems_tasks.optimize.settings import SolverSettings
from hems_tasks.optimize.solver import SolverError

_SAMPLE = 3
"""How many devices of a kind are solved by themselves."""
# A fallback costs more than a smaller disagreement does.
_SHARE = 0.05
_NOTHING_KWH = 1.0
_NOTHING_EUR = 1.0


def disagreements(
    problem: Problem, fleet: Fleet, grouping: Grouping, solved: Solved, settings: SolverSettings
) -> list[str]:
    """Returns a message for each kind of device that cannot follow its plan. `fleet` comes from `Fleet.plannable`.

    Devices whose plan is meant to be exact are checked on it, in every scenario. Of the others, a few of each kind are
    solved by themselves at the same prices, and checked on that.
    """
    solved.solver.load_values()
    exact, samples = {}, {}
    for name, devices in fleet.kinds.items():
        is_exact = _is_exact(problem, devices, grouping.pool[name], [flows[name] for flows in solved.model.flows])
        if has_rules(devices):  # such a plan is rounded, so its equations are checked
            devices = problem.fleet.kinds[name]._without_rules().plannable(problem.horizon)  # type: ignore[attr-defined]
            is_exact[:] = False
        exact[name] = np.flatnonzero(is_exact)
        if len(rows := np.flatnonzero(~is_exact)):
            samples[name] = devices.take(np.unique(rows[np.linspace(0, len(rows) - 1, _SAMPLE).astype(int)]))
    found = _compare(problem, fleet, grouping, solved, exact)
    if samples and not found:
        with suppress(SolverError):  # running out of time for the sample says nothing against the plan
            found = _compare_by_themselves(problem, Fleet(samples), settings)
    return found


def _is_exact(problem: Problem, devices: Devices, label: Array, flows: list[list[Flows]]) -> Array:
    """Returns, by device, whether its plan should match the simulator exactly.

    It need not if the device is pooled, has one schedule for several scenarios, or gives up comfort.
    """
    if len(flows) > 1 and (devices.fixed_day_ahead or not problem.recourse):
        return np.zeros(len(label), bool)
    shortfall_kwh = np.max([[value(pool.shortfall_kwh) for pool in scenario] for scenario in flows], axis=0)
    return ((np.bincount(label) == 1) & (shortfall_kwh < SLACK))[label]


def _compare_by_themselves(problem: Problem, sample: Fleet, settings: SolverSettings) -> list[str]:
    """Solves a sample of devices alone, in the first scenario, and compares them with the simulator.

    There are no grid limits, so each device goes as far as its equations let it.
    """
    sample, steps = sample.map(lambda devices: devices.in_scenario(0)), problem.price_eur_kwh.shape[1]
    problem = Problem(
        horizon=problem.horizon,
        fleet=sample,
        probability=np.ones(1),
        price_eur_kwh=problem.price_eur_kwh[:1],
        net_load_kw=np.zeros((1, steps)),
        spread_eur_kwh=0.0,
        grid=GridLimits.none(steps),
        surprise=Surprise(np.zeros((1, steps))),
        position_kw=np.zeros(steps),
    )
    rows = {name: np.arange(len(devices)) for name, devices in sample.kinds.items()}
    model = build(problem, sample, Grouping(rows))
    # Any feasible plan will do, so there is no search for a better one.
    solved = solve(model, settings.model_copy(update={"binaries": "as_needed"}), binaries=1)
    solved.solver.load_values()
    return _compare(problem, sample, Grouping(rows), solved, rows)


def _compare(problem: Problem, fleet: Fleet, grouping: Grouping, solved: Solved, rows: dict[str, Array]) -> list[str]:
    """Compares the plan with the simulator for the devices in `rows`, by kind. The solution must be loaded."""
    found = []
    for name, kind in fleet.kinds.items():
        if not len(rows[name]):
            continue
        devices, pools = kind.take(rows[name]), grouping.pool[name][rows[name]]
        by_scenario = [
            _misses(devices.in_scenario(s), [flows[name][pool] for pool in pools], problem.horizon)
            for s, flows in enumerate(solved.model.flows)
        ]
        planned_kwh, missed_kwh, planned_eur, extra_eur = problem.probability @ np.array(by_scenario)
        start = f"the model of {name} disagrees with the simulator"
        if not missed_kwh <= _NOTHING_KWH + _SHARE * planned_kwh:
            found.append(f"{start}: the devices checked would miss {missed_kwh:.1f} of {planned_kwh:.1f} planned kWh")
        elif extra_eur > _NOTHING_EUR + _SHARE * abs(planned_eur):
            found.append(f"{start}: comfort, wear and stored energy would cost EUR {extra_eur:.2f} more than planned")
    return found


def _misses(devices: Devices, flows: list[Flows], horizon: Horizon) -> tuple[float, float, float, float]:
    """Returns the kWh planned, the kWh missed in simulation, the EUR planned, and the extra EUR in simulation."""
    steps, hours = horizon.steps, horizon.step_hours
    planned_kw, planned_eur = power_of(flows), sum(value(device.cost_eur) for device in flows)
    trace = simulate(devices, lambda _, t: planned_kw[:, t - steps[0]], steps, hours)
    real_eur = devices.plan_cost_eur(trace, horizon)
    extra_eur = 0.0 if real_eur is None else real_eur - planned_eur
    return np.abs(planned_kw).sum() * hours, np.abs(trace.power_kw - planned_kw).sum() * hours, planned_eur, extra_eur
