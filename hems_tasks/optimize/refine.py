"""Solves each scenario again on many small pools, around the bid that a few large ones have given."""

import time
from dataclasses import replace

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.core import Block, ConcreteModel, Constraint, Objective, Var

from hems_tasks.devices.base import Devices, Flows, Horizon
from hems_tasks.devices.fleet import Fleet
from hems_tasks.layout import Array
from hems_tasks.optimize import pooling
from hems_tasks.optimize._following import Shares, follow_scenarios
from hems_tasks.optimize._program import Readout, compiled, joined
from hems_tasks.optimize.model import build
from hems_tasks.optimize.pooling import Grouping
from hems_tasks.optimize.problem import Problem
from hems_tasks.optimize.settings import SolverSettings
from hems_tasks.optimize.solver import Solver
from hems_tasks.optimize.split import split
from hems_tasks.optimize.traders import varies_by_scenario


class _Part:
    """The compiled model of one kind's small pools. The market's model sees only their `total`."""

    def __init__(self, devices: Devices, horizon: Horizon, settings: SolverSettings) -> None:
        self.label = pooling.finer(devices, settings)
        pools, steps = pooling.pool(devices, self.label), range(len(horizon.steps))
        with PauseGC():
            m = self._model = ConcreteModel()  # kept, as variables refer to their blocks only weakly
            m.device, m.total_kw = Block(range(len(pools))), Var(steps)
            flows = [pools.unit(row).block(block, horizon) for row, block in m.device.items()]
            m.adds_up = Constraint(steps, rule=lambda _, i: m.total_kw[i] == sum(pool.power_kw[i] for pool in flows))
            m.cost_eur = Objective(expr=sum(pool.cost_eur for pool in flows))
            self.program, self._power_kw = compiled(m), Readout([kw for pool in flows for kw in pool.power_kw])
        self.total = Flows(list(m.total_kw.values()), either_or=[pair for pool in flows for pair in pool.either_or])

    def power_kw(self, solver: Solver) -> Array:
        """Returns the solved power as [pool, step]."""
        return self._power_kw.at(solver.values(self._power_kw.variables)).reshape(self.label.max() + 1, -1)


class Refiner:
    """Solves each scenario on small pools, given its position.

    Building a device takes longer than solving it, so kinds that are alike in all scenarios are built once. `fleet`
    comes from `Fleet.plannable`. `pool_kw` is the power of the large pools of `grouping`, by kind, as [scenario, pool,
    step].
    """

    def __init__(
        self, problem: Problem, fleet: Fleet, grouping: Grouping, pool_kw: dict[str, Array], settings: SolverSettings
    ) -> None:
        self._problem, self._settings, horizon = problem, settings, problem.horizon
        fixed = Fleet({name: d.expected(problem.probability) for name, d in fleet.kinds.items() if d.fixed_day_ahead})
        traces = split(
            fixed, grouping, {name: kw[0] for name, kw in pool_kw.items()}, horizon.steps, horizon.step_hours
        )
        self._fixed = Shares.singly({name: trace.power_kw for name, trace in traces.items()})
        self._free = {name: devices for name, devices in fleet.kinds.items() if name not in fixed.kinds}
        self._shared = {
            name: _Part(d, horizon, settings) for name, d in self._free.items() if not varies_by_scenario(d)
        }
        self._last: Solver | None = None

    def around(self, position_kw: Array, time_limit_s: float, miss_kw: Array | float = 0.0) -> list[Shares]:
        """Returns each scenario's cheapest dispatch at its position, if devices take `miss_kw` more than planned."""
        given_kw = np.zeros((len(position_kw), len(self._problem.horizon.steps))) + self._fixed.total_kw() + miss_kw
        deadline = time.perf_counter() + time_limit_s
        return [self._scenario(s, kw, given_kw[s], deadline) for s, kw in enumerate(position_kw)]

    def _scenario(self, s: int, position_kw: Array, given_kw: Array, deadline: float) -> Shares:
        problem = replace(
            self._problem,
            probability=np.ones(1),
            price_eur_kwh=self._problem.price_eur_kwh[s : s + 1],
            net_load_kw=self._problem.net_load_kw[s : s + 1],
            position_kw=position_kw,
            risk_weight=0.0,
        )
        parts = {
            name: self._shared.get(name) or _Part(devices.in_scenario(s), problem.horizon, self._settings)
            for name, devices in self._free.items()
        }
        grouping = Grouping(self._fixed.grouping.pool | {name: part.label for name, part in parts.items()})
        totals = [Flows(given_kw.tolist()), *(part.total for part in parts.values())]
        market = build(problem, problem.fleet, grouping, built={"devices": [totals]})
        # What differs from one scenario to the next comes last, so that the rest keeps its place in the basis.
        programs = [parts[name].program for name in sorted(parts, key=lambda name: name not in self._shared)]
        settings = self._settings.model_copy(update={"time_limit_s": deadline - time.perf_counter()})
        solver = Solver(joined([*programs, compiled(market.pyomo)]), market.either_or, settings)
        if self._last is not None:
            solver.start_from(self._last)
        solver.resolve()
        self._last = solver
        return Shares(grouping, self._fixed.pool_kw | {name: part.power_kw(solver) for name, part in parts.items()})


def worth_refining(problem: Problem, fleet: Fleet, grouping: Grouping) -> bool:
    """Whether the scenarios are independent once the bid is given, and some pool in them has unlike members."""
    return (
        problem.homes is None
        and problem.recourse
        and any(
            not (devices.fixed_day_ahead or pooling.are_alike(devices, grouping.pool[name]))
            for name, devices in fleet.kinds.items()
        )
    )


def refine(
    problem: Problem,
    fleet: Fleet,
    grouping: Grouping,
    pool_kw: dict[str, Array],
    metered_kw: Array,
    settings: SolverSettings,
) -> tuple[Grouping, dict[str, Array]]:
    """Refines once, with `metered_kw` as the position. In the result each device is a pool of its own.

    Takes and returns power as [scenario, pool, step], by kind.
    """
    if not worth_refining(problem, fleet, grouping):
        return grouping, pool_kw
    position_kw = np.zeros_like(problem.net_load_kw)
    position_kw[:, problem.horizon.steps] = metered_kw
    shares = Refiner(problem, fleet, grouping, pool_kw, settings).around(position_kw, settings.time_limit_s)
    traces = [one for one, _ in follow_scenarios(problem, fleet, shares)]
    alone = Grouping({name: np.arange(len(devices)) for name, devices in fleet.kinds.items()})
    return alone, {name: np.array([one[name].power_kw for one in traces]) for name in fleet.kinds}
