"""The fleet's Pyomo model, as the homes need it: what the other kinds of device do, and what a kWh is worth to it."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from pyomo.core import value

from hems_tasks.devices._abilities import without_stores
from hems_tasks.devices.base import Trace
from hems_tasks.devices.fleet import sum_by
from hems_tasks.layout import Array
from hems_tasks.optimize import pooling
from hems_tasks.optimize._by_home.outlook import RealTimePrices
from hems_tasks.optimize._following import share
from hems_tasks.optimize.plan import _expected, _solve_pools
from hems_tasks.optimize.problem import Problem
from hems_tasks.optimize.settings import SolverSettings

# At a limit's own shadow price a store is indifferent to preparing for it. With this mark-up it does prepare.
_MARK_UP = 0.5
_LEAST_MARK_UP_EUR_KWH = 0.01
_POOLS = 2


@dataclass(frozen=True)
class Coupling:
    """Arrays are by step of the horizon."""

    others: dict[str, Trace]
    """The kinds that are not stores."""
    shadow_eur_kwh: Array
    """What the fleet's limits and imbalance add to the price."""
    shortfall_kwh: float = 0.0

    @classmethod
    def none(cls, problem: Problem, prices: RealTimePrices | None = None) -> "Coupling":
        """For homes that nothing but the price couples. Within the spread, that is the day-ahead price."""
        steps = problem.horizon.steps
        gap_eur_kwh = prices.gap_eur_kwh[steps.start : steps.stop] if prices else np.zeros(len(steps))
        return cls({}, -gap_eur_kwh.clip(-problem.spread_eur_kwh, problem.spread_eur_kwh))

    @classmethod
    def solved(cls, problem: Problem, settings: SolverSettings) -> "Coupling":
        """`problem` has one scenario. Its stores are pooled, as only their total matters here."""
        horizon, others = problem.horizon, without_stores(problem.fleet)
        if problem.position_kw is None:
            problem = replace(problem, position_kw=np.zeros(problem.net_load_kw.shape[1]), spread_eur_kwh=0.0)
        if not others:
            settings = settings.model_copy(update={"home_groups": 1, "pools": _POOLS})
        grouping = pooling.group_for_plan(problem, settings)
        solved = _solve_pools(problem, problem.fleet.plannable(horizon), grouping, settings)
        traces = share(problem, others, _expected(problem, grouping, solved), problem.net_load_kw[0], horizon.steps)
        worth_eur_kwh = solved.solver.duals(solved.model.pyomo.scenario[0].balance.values()) / horizon.step_hours
        shadow_eur_kwh = worth_eur_kwh - problem.price_eur_kwh[0, horizon.steps]
        shortfall_kwh = sum(value(pool.shortfall_kwh) for kind in solved.model.flows[0].values() for pool in kind)
        return cls(traces, _marked_up(shadow_eur_kwh, problem.spread_eur_kwh), float(shortfall_kwh))

    @property
    def others_kw(self) -> Array:
        return sum((trace.power_kw.sum(axis=0) for trace in self.others.values()), np.zeros(len(self.shadow_eur_kwh)))

    def by_home_kw(self, home_id: pd.Index) -> Array:
        """[home, step]: the other kinds' power in those homes."""
        home_kw = np.zeros((len(home_id), len(self.shadow_eur_kwh)))
        for trace in self.others.values():
            home = home_id.get_indexer(trace.end.home_id)
            home_kw += sum_by(home[home >= 0], trace.power_kw[home >= 0], len(home_id))
        return home_kw


def _marked_up(shadow_eur_kwh: Array, spread_eur_kwh: float) -> Array:
    """Only a limit can take the shadow price beyond the imbalance spread."""
    beyond_eur_kwh = np.maximum(np.abs(shadow_eur_kwh) - spread_eur_kwh, 0)
    extra_eur_kwh = np.where(beyond_eur_kwh > 1e-4, _MARK_UP * beyond_eur_kwh + _LEAST_MARK_UP_EUR_KWH, 0)
    return shadow_eur_kwh + np.sign(shadow_eur_kwh) * extra_eur_kwh
