"""Models each home's own meter: fees, retail prices, peak charges, connection limits and energy sharing."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core import Block, Constraint, ConstraintList, NonNegativeReals, Var, VarList, quicksum

from hems_tasks.devices.base import Flows
from hems_tasks.devices.fleet import sum_by
from hems_tasks.layout import Array
from hems_tasks.optimize.problem import HomeTerms, Problem

_MOST_METER_BINARIES = 80
# Just under the whole, so that the own home comes first and no meter gains by importing and exporting at once.
_SHARE_OF_MARGIN = 0.99


@dataclass(frozen=True)
class Site:
    """One home, or several that are modelled as if behind one meter. Sharing a meter can only lower their cost."""

    net_load_kw: list[float]
    reach_kw: tuple[float, float]
    """The lowest and highest total power of its devices."""
    max_import_kw: float
    max_export_kw: float
    peak_kw: float
    homes: Array | None = None
    """A mask over the homes of `HomeTerms`: those that it stands for."""


def add_meter(b: Block, problem: Problem, s: int, site: Site, devices: Sequence[Flows]) -> Flows:
    """Adds one site's meter in scenario `s`, and returns its cost.

    import[t] - export[t] = net_load[t] + sum of the devices' power[t]
    import[t] <= max_import + excess[t],  export[t] <= max_export + excess[t]
    cost = h * sum(import_price[t] * import[t] - export_price[t] * export[t] + fuse_price * excess[t]) + peak charge
    """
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
        cost_eur += problem._fuse_eur_kwh * hours * quicksum(b.excess_kw.values())
    if terms.peak_eur_kw:
        cost_eur += _add_peak(b, terms, site, steps)
    # Where selling pays more than buying, the relaxation would do both at once.
    either_or = [(imported[t], exported[t]) for t in steps if sell[t] > buy[t] and imported[t].ub and exported[t].ub]
    for drawn, fed in either_or:  # the tightest linear form of "never both"
        b.limits.add(fed.ub * drawn + drawn.ub * fed <= drawn.ub * fed.ub)
    return Flows([], cost_eur, either_or=either_or)


def _add_peak(b: Block, terms: HomeTerms, site: Site, steps: range) -> Any:
    """Adds the site's peak charge, and returns its cost.

        import[t] - export[t] + headroom[t] <= peak so far + likely_peak + new_peak
        cost = peak_eur_kw * (new_peak + likely_peak / days_left)

    `likely_peak` is at most the rise that a later day is expected to cause anyway.
    """
    headroom_kw, likely_rise_kw, likely_eur_kw = _peak_outlook(terms, site.homes)
    load_kw = headroom_kw.sum(axis=0).tolist()
    b.new_peak_kw, b.likely_peak_kw = Var(domain=NonNegativeReals), Var(bounds=(0, float(likely_rise_kw.sum())))
    for t in steps:
        b.limits.add(b.import_kw[t] - b.export_kw[t] + load_kw[t] <= site.peak_kw + b.likely_peak_kw + b.new_peak_kw)
    return terms.peak_eur_kw * b.new_peak_kw + likely_eur_kw * b.likely_peak_kw


def _peak_outlook(terms: HomeTerms, homes: Array | slice | None) -> tuple[Array, Array, float]:
    """Returns the homes' headroom, how far their peaks are likely to rise anyway, and the price of that rise.

    That rise is only avoided if it is shaved on every remaining day, so each of those days bears an equal part.
    """
    outlook = terms.peak_outlook
    if outlook is None or homes is None:
        return np.zeros((1, terms.import_eur_kwh.shape[1])), np.zeros(1), 0.0
    rise_kw = np.maximum(outlook.likely_kw[homes] - terms.peak_kw[homes], 0)
    return outlook.headroom_kw[homes], rise_kw, terms.peak_eur_kw / outlook.days_left


def add_sharing(b: Block, problem: Problem, s: int, meters: Sequence[Block], home_site: Array) -> list[Flows]:
    """Adds energy sharing between the meters, and returns the saving as a negative cost.

        shared[t] <= sum of imports[t],  shared[t] <= sum of exports[t]
        saving = 0.99 * h * sum((import_price[t] - export_price[t])+ * shared[t])

    Once the internal market has cleared, each site's flow counts only up to what it traded.
    """
    terms = problem.homes
    assert terms is not None
    if not terms.sharing:
        return []
    worth_eur_kw = (_shared_eur_kwh(terms, s) * problem.horizon.step_hours).tolist()
    steps = [t for t in problem.horizon.steps if worth_eur_kw[t]]
    shared, b.matched = Var(steps, domain=NonNegativeReals), ConstraintList()
    b.shared_kw, b.delivered_kw = shared, VarList(domain=NonNegativeReals)
    for side, sign in (("import_kw", 1), ("export_kw", -1)):
        most_kw = sum_by(home_site, _most_shared_kw(terms, sign))
        for t in steps:
            sites = np.flatnonzero(most_kw[:, t]).tolist()
            flows = [(getattr(meters[site], side)[t], most_kw[site, t]) for site in sites]
            b.matched.add(shared[t] <= quicksum(_at_most(b, flow, float(kw)) for flow, kw in flows))
    return [Flows([], -quicksum(worth_eur_kw[t] * shared[t] for t in steps))]


def _at_most(b: Block, flow: Any, most_kw: float) -> Any:
    if most_kw >= flow.ub:
        return flow
    delivered = b.delivered_kw.add()
    delivered.setub(most_kw)
    b.matched.add(delivered <= flow)
    return delivered


def _most_shared_kw(terms: HomeTerms, sign: int) -> Array:
    """Returns the most that each home can share, [home, step]: of imports for sign 1, of exports for -1."""
    if terms.traded_kw is None:
        return np.full(terms.loads.load_kw.shape, np.inf)
    return np.maximum(sign * terms.traded_kw, 0)


def _shared_eur_kwh(terms: HomeTerms, s: int) -> Array:
    return _SHARE_OF_MARGIN * np.maximum(terms.import_eur_kwh[s] - terms.export_eur_kwh[s], 0)


def most_binaries(problem: Problem) -> int | None:
    """Returns the most binaries to branch on if several homes sell dearer than they buy, and otherwise None.

    Their choices multiply while the bound stays weak: 130 binaries took a hundred times as long as the repair.
    """
    terms = problem.homes
    if terms is None or len(np.unique(problem.fleet.home_id)) < 2:
        return None
    return _MOST_METER_BINARIES if (terms.export_eur_kwh > terms.import_eur_kwh).any() else None


def meter_cost_eur(problem: Problem, terms: HomeTerms, s: int, home_kw: Array) -> float:
    """Returns what `add_meter` and `add_sharing` would charge for known flows, [home, step of the horizon]."""
    steps, hours = problem.horizon.steps, problem.horizon.step_hours
    imported, exported = np.maximum(home_kw, 0), np.maximum(-home_kw, 0)
    energy_eur = (
        imported.sum(axis=0) @ terms.import_eur_kwh[s, steps] - exported.sum(axis=0) @ terms.export_eur_kwh[s, steps]
    )
    if terms.sharing:
        taken, given = (
            np.minimum(kw, _most_shared_kw(terms, sign)[:, steps]) for kw, sign in ((imported, 1), (exported, -1))
        )
        energy_eur -= np.minimum(taken.sum(axis=0), given.sum(axis=0)) @ _shared_eur_kwh(terms, s)[steps]
    excess_kw = np.maximum(
        np.maximum(imported - terms.max_import_kw[:, None], exported - terms.max_export_kw[:, None]), 0
    )
    peak_eur = 0.0
    if terms.peak_eur_kw:
        headroom_kw, likely_rise_kw, likely_eur_kw = _peak_outlook(terms, slice(None))
        rise_kw = np.maximum((home_kw + headroom_kw[:, steps]).max(axis=1) - terms.peak_kw, 0)
        likely_kw = np.minimum(rise_kw, likely_rise_kw)
        peak_eur = terms.peak_eur_kw * (rise_kw - likely_kw).sum() + likely_eur_kw * likely_kw.sum()
    return float(hours * (energy_eur + problem._fuse_eur_kwh * excess_kw.sum()) + peak_eur)
