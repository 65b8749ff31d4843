"""What happens at each home's own meter: fees, retail prices, peak charges and connection limits."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from pyomo.core import Block, Constraint, ConstraintList, NonNegativeReals, Var, quicksum

from hems_tasks.devices.base import Flows
from hems_tasks.layout import Array
from hems_tasks.optimize.problem import HomeTerms, Problem

_MOST_METER_BINARIES = 80


@dataclass(frozen=True)
class Site:
    """One home, or several as if behind one meter. Sharing a meter can only lower their cost."""

    net_load_kw: list[float]
    reach_kw: tuple[float, float]
    max_import_kw: float
    max_export_kw: float
    peak_kw: float


def add_meter(b: Block, problem: Problem, s: int, site: Site, devices: Sequence[Flows]) -> Flows:
    terms = problem.homes
    assert terms is not None
    steps, hours, net_kw = problem.horizon.steps, problem.horizon.step_hours, site.net_load_kw
    buy, sell = (terms.import_eur_kwh[s] * hours).tolist(), (terms.export_eur_kwh[s] * hours).tolist()
    imported = b.import_kw = Var(steps, bounds=lambda _, t: (0, max(net_kw[t] + site.reach_kw[1], 0)))
    exported = b.export_kw = Var(steps, bounds=lambda _, t: (0, max(-net_kw[t] - site.reach_kw[0], 0)))
    b.balance = Constraint(
        steps,
        rule=lambda _, t: (
            imported[t] - exported[t] == net_kw[t] + sum(flows.power_kw[t - steps[0]] for flows in devices)
        ),
    )
    cost_eur = quicksum(buy[t] * imported[t] - sell[t] * exported[t] for t in steps)
    b.limits = ConstraintList()
    limits = [
        (flow, kw) for flow, kw in ((imported, site.max_import_kw), (exported, site.max_export_kw)) if kw < np.inf
    ]
    if limits:
        b.excess_kw = Var(steps, domain=NonNegativeReals)
        for t in steps:
            for flow, limit_kw in limits:
                b.limits.add(flow[t] - b.excess_kw[t] <= limit_kw)
        cost_eur += problem.grid.shortfall_eur_kwh * hours * quicksum(b.excess_kw.values())
    if terms.peak_eur_kw:
        b.new_peak_kw = Var(domain=NonNegativeReals)
        for t in steps:
            b.limits.add(imported[t] - b.new_peak_kw <= site.peak_kw)
        cost_eur += terms.peak_eur_kw * b.new_peak_kw
    # Where selling pays more than buying, the relaxation would do both at once.
    either_or = [(imported[t], exported[t]) for t in steps if sell[t] > buy[t] and imported[t].ub and exported[t].ub]
    for drawn, fed in either_or:  # the tightest linear form of "never both"
        b.limits.add(fed.ub * drawn + drawn.ub * fed <= drawn.ub * fed.ub)
    return Flows([], cost_eur, either_or=either_or)


def most_binaries(problem: Problem) -> int | None:
    """How far branching may go where several homes earn more by selling than they pay for buying.

    Their choices multiply while the bound stays weak: 130 of them took a hundred times as long as the repair.
    """
    terms = problem.homes
    if terms is None or len(np.unique(problem.fleet.home_id)) < 2:
        return None
    return _MOST_METER_BINARIES if (terms.export_eur_kwh > terms.import_eur_kwh).any() else None


def meter_cost_eur(problem: Problem, terms: HomeTerms, s: int, home_kw: Array) -> float:
    """What `add_meter` charges for known flows, [home, step of the horizon]."""
    steps, hours = problem.horizon.steps, problem.horizon.step_hours
    imported, exported = np.maximum(home_kw, 0), np.maximum(-home_kw, 0)
    energy_eur = (
        imported.sum(axis=0) @ terms.import_eur_kwh[s, steps] - exported.sum(axis=0) @ terms.export_eur_kwh[s, steps]
    )
    excess_kw = np.maximum(
        np.maximum(imported - terms.max_import_kw[:, None], exported - terms.max_export_kw[:, None]), 0
    )
    peak_eur = terms.peak_eur_kw and terms.peak_eur_kw * np.maximum(imported.max(axis=1) - terms.peak_kw, 0).sum()
    return float(hours * (energy_eur + problem.grid.shortfall_eur_kwh * excess_kw.sum()) + peak_eur)
