"""Takes a home's on-off decisions by solving its relaxation again and again, each time from the last basis.

HiGHS's own search starts cold, and splits on single starts, which barely moves the bound at five-minute steps.
"""

import heapq
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pyomo.core import ConcreteModel, Constraint, Reals, Var
from pyomo.repn import generate_standard_repn

from hems_tasks.layout import Array
from hems_tasks.optimize.solver import Solver, SolverError

_ZERO = 1e-6
_GAP = 0.01
# By count, not by time, so that the same inputs give the same plan on any machine. Small models get more.
_SPLITS, _SPLITS_TIMES_VARIABLES = 96, 200_000
_SPLITS_BETWEEN_DIVES = 6


class WarmSolver(Solver):
    """One that can go back to an earlier basis."""

    @property
    def size(self) -> int:
        return self._highs.getNumCol()

    def basis(self) -> Any:
        return self._highs.getBasis()

    def resume(self, basis: Any) -> None:
        self._highs.setBasis(basis)


@dataclass(frozen=True)
class Switches:
    """One device's integer variables."""

    variables: list[Any]
    one_of: bool
    """Whether exactly one of them is 1, as with the starts of a cycle."""


def relax_integers(m: ConcreteModel) -> list[Switches]:
    """Makes them continuous, and returns them by device."""
    found = defaultdict(list)
    for variable in m.component_data_objects(Var):
        if variable.is_integer() and not variable.fixed:
            bounds = variable.bounds
            variable.domain, variable.bounds = Reals, bounds
            found[id(variable.parent_block())].append(variable)
    return [Switches(variables, _add_up_to_one(variables)) for variables in found.values()]


def _add_up_to_one(variables: list[Any]) -> bool:
    rows = variables[0].parent_block().component_data_objects(Constraint)
    sums = (generate_standard_repn(row.body) for row in rows if row.equality and row.ub == 1)
    return any(
        not total.constant
        and set(total.linear_coefs) == {1}
        and set(map(id, total.linear_vars)) == set(map(id, variables))
        for total in sums
    )


@dataclass(frozen=True, order=True)
class _Node:
    bound_eur: float
    limits: Array = field(compare=False)
    """[variable, low or high]"""
    values: Array = field(compare=False)
    basis: Any = field(compare=False)


class Search:
    """What it has decided stays in force in the solver until `reopen`."""

    def __init__(self, solver: WarmSolver, devices: Sequence[Switches], either_or: Sequence[tuple[Any, Any]]) -> None:
        self._solver, ends = solver, np.cumsum([0, *(len(device.variables) for device in devices)])
        self._devices = [(np.arange(*ends[i : i + 2]), device.one_of) for i, device in enumerate(devices)]
        self._integers = [variable for device in devices for variable in device.variables]
        self._either_or = [variable for pair in either_or for variable in pair]
        self._variables = self._integers + self._either_or
        self._series = np.array([id(first.parent_component()) for first, _ in either_or])
        self._gains = np.zeros((len(devices), 2))
        """By device: how far splitting it has raised the bound, and how undecided it was, both summed."""
        self._open = np.array([variable.bounds for variable in self._variables], float).reshape(-1, 2)
        self._open = self._limits = np.where(np.isnan(self._open), [-np.inf, np.inf], self._open)

    def reopen(self) -> None:
        self._limit(self._open)

    def dive(self) -> float:
        """Decides what the relaxation leaves open, a little at a time and never looking back. Returns the cost."""
        cost_eur, count = self._solver.relax(), len(self._integers)
        while choices := self._roundings() or self._one_of_each_pair():
            rows, wanted, otherwise = map(np.array, zip(*choices, strict=True))
            try:
                cost_eur = self._relax(_held(self._limits, rows, wanted))
            except SolverError:
                cost_eur = self._relax(_held(self._limits, rows, otherwise))
        self._limit(_held(self._limits, np.arange(count), self._solver.values(self._integers).round()))
        return cost_eur

    def branch(self) -> tuple[float, float]:
        """Branch and bound, the most promising node first. Returns the cost, and one that no plan can beat."""
        nodes, unexplored_eur, dives = [self._node(self._open)], np.inf, 0
        best_eur, best = self.dive(), self._limits
        most = max(_SPLITS, _SPLITS_TIMES_VARIABLES // self._solver.size)
        for count in range(1, most + 1):
            close = not nodes or best_eur - nodes[0].bound_eur <= max(_GAP * abs(best_eur), _ZERO)
            if close or dives > most // _SPLITS_BETWEEN_DIVES + 4:
                break
            node = heapq.heappop(nodes)
            children, whole = self._split(node)
            for child in children:
                heapq.heappush(nodes, child)
            if not whole:
                unexplored_eur = min(unexplored_eur, node.bound_eur)
            if not children or count % _SPLITS_BETWEEN_DIVES == 0:
                start = min(children, default=node)
                self._solver.resume(start.basis)
                self._limit(start.limits)
                with suppress(SolverError):
                    if (cost_eur := self.dive()) < best_eur:
                        best_eur, best = cost_eur, self._limits
                dives += 1
        self._limit(best)
        cost_eur = self.dive()
        return cost_eur, min(cost_eur, unexplored_eur, *(node.bound_eur for node in nodes[:1]))

    def _node(self, limits: Array) -> _Node:
        return _Node(self._relax(limits), limits, self._solver.values(self._integers), self._solver.basis())

    def _split(self, node: _Node) -> tuple[list[_Node], bool]:
        """Splits on the device that promises most. Also tells whether the halves stand for the whole node.

        With the integers whole there are none: the either-or pairs are too many to branch on.
        """
        undecided = np.array([_undecided(node.values[rows], one_of) for rows, one_of in self._devices])
        if undecided.max(initial=0) <= _ZERO:
            return [], False
        gain_eur, tried = self._gains.T
        promise = undecided * np.divide(gain_eur + _ZERO, tried, out=np.ones(len(tried)), where=tried > 0)
        device, children = int((promise * (undecided > _ZERO)).argmax()), []
        for limits in self._halves(node, *self._devices[device]):
            self._solver.resume(node.basis)
            with suppress(SolverError):
                children.append(self._node(limits))
        rises_eur = [max(child.bound_eur - node.bound_eur, _ZERO) for child in children]
        self._gains[device] += np.sqrt(np.prod(rises_eur)), undecided[device]
        return children, len(children) == 2

    def _halves(self, node: _Node, rows: Array, one_of: bool) -> list[Array]:
        """A cycle that is smeared over many starts begins either before their mean or after it."""
        values = node.values[rows]
        if one_of:
            middle = int(values @ np.arange(len(rows)) + 1e-9) + 1
            return [_held(node.limits, part, np.zeros(len(part))) for part in (rows[middle:], rows[:middle])]
        row, below, above = rows[np.abs(values - values.round()).argmax()], node.limits.copy(), node.limits.copy()
        below[row, 1], above[row, 0] = np.floor(node.values[row]), np.ceil(node.values[row])
        return [below, above]

    def _roundings(self) -> list[tuple[int, float, float]]:
        """In each device, the variable that is closest to its next whole number: that, and else the one below."""
        values = self._solver.values(self._integers)
        fraction = np.where(np.abs(values - values.round()) > _ZERO, values % 1, 0)
        nearest = (rows[fraction[rows].argmax()] for rows, _ in self._devices if fraction[rows].any())
        return [(row, np.ceil(values[row]), np.floor(values[row])) for row in nearest]

    def _one_of_each_pair(self) -> list[tuple[int, float, float]]:
        """In each store, the first step that both charges and discharges. The steps after it then make up for it."""
        values = self._solver.values(self._either_or).reshape(-1, 2)
        broken = np.flatnonzero(values.min(axis=1, initial=np.inf) > _ZERO)
        first = broken[np.unique(self._series[broken], return_index=True)[1]]
        return [(len(self._integers) + 2 * pair + values[pair].argmin(), 0.0, 0.0) for pair in first]

    def _relax(self, limits: Array) -> float:
        self._limit(limits)
        return self._solver.relax()

    def _limit(self, limits: Array) -> None:
        for row in np.flatnonzero((limits != self._limits).any(axis=1)):
            self._solver.set_bounds(self._variables[row], *limits[row])
        self._limits = limits


def _held(limits: Array, rows: Array, values: Array) -> Array:
    limits = limits.copy()
    limits[rows] = values[:, None]
    return limits


def _undecided(values: Array, one_of: bool) -> float:
    """How far a device is from whole decisions: for a cycle, the spread of its starts in steps."""
    place = np.arange(len(values))
    return float(values @ np.abs(place - values @ place) if one_of else np.abs(values - values.round()).max())
