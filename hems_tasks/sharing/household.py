"""One home's own two-stage model: a day-ahead quantity for each step, then its devices and trade in each scenario.

The first stage also fixes the schedules of appliances and pumps. Whatever a scenario trades beyond the quantities pays
retail prices worsened by the imbalance spread. Retail prices follow the median price forecast.

Each step has one net flow, where Zheng et al. have one for each pair of components. A home keeps its own connection
limit.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core import Block, Constraint, ConstraintList, NonNegativeIntegers, NonNegativeReals, Var, quicksum

from hems_tasks.devices.base import Flows, Horizon
from hems_tasks.devices.fleet import Fleet
from hems_tasks.layout import Array
from hems_tasks.sharing.prices import Prices

# With no spread every quantity would cost the same; this keeps it on what the home expects to use.
_LEAST_SPREAD_EUR_KWH = 1e-4


@dataclass(frozen=True)
class Household:
    """What a home knows of itself, and tells nobody."""

    home_id: str
    fleet: Fleet
    probability: Array
    net_load_kw: Array
    """[scenario, step]"""
    max_import_kw: float = np.inf
    max_export_kw: float = np.inf


@dataclass(frozen=True)
class Terms:
    """What is the same for all homes."""

    horizon: Horizon
    retail: Prices
    spread_eur_kwh: float
    """In real time a home buys this much dearer and sells this much cheaper than at retail a day ahead."""
    excess_eur_kwh: float = 5.0
    """The price of going beyond a home's connection limit."""


def add_household(b: Block, home: Household, terms: Terms) -> Flows:
    """Adds `bought_kw` and `sold_kw`, the day-ahead quantities. The expected cost returned leaves their price out."""
    steps, (low_kw, high_kw) = terms.horizon.steps, home.fleet.reach_kw()
    most_kw = np.clip(home.net_load_kw.max(axis=0) + high_kw, 0, home.max_import_kw).tolist()
    least_kw = np.clip(home.net_load_kw.min(axis=0) + low_kw, -home.max_export_kw, 0).tolist()
    bought = b.bought_kw = Var(steps, bounds=lambda _, t: (0, most_kw[t]))
    sold = b.sold_kw = Var(steps, bounds=lambda _, t: (0, -least_kw[t]))
    b.device, b.scenario = Block(NonNegativeIntegers, dense=False), Block(range(len(home.probability)))

    def add(fleet: Fleet, s: int) -> list[Flows]:
        units = [devices.unit(row, s) for devices in fleet for row in range(len(devices))]
        return [unit.block(b.device[len(b.device)], terms.horizon) for unit in units]

    kinds, horizon = home.fleet.kinds.items(), terms.horizon
    ahead = Fleet({name: devices.expected(home.probability) for name, devices in kinds if devices.fixed_day_ahead})
    adapting = Fleet({name: devices for name, devices in kinds if not devices.fixed_day_ahead}).plannable(horizon)
    fixed = add(ahead.plannable(horizon), 0)
    # Summed once, so that a row of each scenario holds one term for all appliances rather than one for every start.
    rest = b.rest_kw = Var(steps)
    b.first_stage = Constraint(
        steps, rule=lambda _, t: rest[t] == sum(flows.power_kw[t] for flows in fixed) - bought[t] + sold[t]
    )
    cost_eur, either_or = sum(flows.cost_eur for flows in fixed), [pair for flows in fixed for pair in flows.either_or]
    for s, probability in enumerate(home.probability.tolist()):
        devices = add(adapting, s)
        net_kw = home.net_load_kw[s].tolist()
        miss_kw = [net_kw[t] + rest[t] + sum(flows.power_kw[t] for flows in devices) for t in steps]
        trade_eur = _add_real_time(b.scenario[s], terms, miss_kw)
        trade_eur += _add_limits(b.scenario[s], home, terms, [miss_kw[t] + bought[t] - sold[t] for t in steps])
        cost_eur += probability * (trade_eur + sum(flows.cost_eur for flows in devices))
        either_or += [pair for flows in devices for pair in flows.either_or]
    # Where selling pays more than buying, the relaxation would do both at once.
    either_or += [(bought[t], sold[t]) for t in steps if terms.retail.sell_eur_kwh[t] > terms.retail.buy_eur_kwh[t]]
    return Flows([bought[t] - sold[t] for t in steps], cost_eur, either_or=either_or)


def _add_real_time(b: Block, terms: Terms, miss_kw: list[Any]) -> Any:
    steps, hours, retail = terms.horizon.steps, terms.horizon.step_hours, terms.retail
    spread = max(terms.spread_eur_kwh, _LEAST_SPREAD_EUR_KWH)
    # Worse than both day-ahead prices, whichever is higher, or a home could earn by trading against itself.
    dear = (hours * (np.maximum(retail.buy_eur_kwh, retail.sell_eur_kwh) + spread)).tolist()
    cheap = (hours * (np.minimum(retail.buy_eur_kwh, retail.sell_eur_kwh) - spread)).tolist()
    short = b.short_kw = Var(steps, domain=NonNegativeReals)
    long = b.long_kw = Var(steps, domain=NonNegativeReals)
    b.balance = Constraint(steps, rule=lambda _, t: short[t] - long[t] == miss_kw[t])
    return quicksum(dear[t] * short[t] - cheap[t] * long[t] for t in steps)


def _add_limits(b: Block, home: Household, terms: Terms, metered_kw: list[Any]) -> Any:
    limits = [(sign, kw) for sign, kw in ((1, home.max_import_kw), (-1, home.max_export_kw)) if kw < np.inf]
    if not limits:
        return 0.0
    b.excess_kw, b.limits = Var(terms.horizon.steps, domain=NonNegativeReals), ConstraintList()
    for t in terms.horizon.steps:
        for sign, limit_kw in limits:
            b.limits.add(sign * metered_kw[t] - b.excess_kw[t] <= limit_kw)
    return terms.excess_eur_kwh * terms.horizon.step_hours * quicksum(b.excess_kw.values())
