"""Solves the fleet's pooled model for what the homes need: the other devices' power and the shadow price."""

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

# At a limit's exact shadow price, a store gains nothing by preparing for the limit. This mark-up makes it prepare.
_MARK_UP = 0.5
_LEAST_MARK_UP_EUR_KWH = 0.01
_POOLS = 2


@dataclass(frozen=True)
class Coupling:
    """What ties the homes to the fleet: other devices and a shadow price. Arrays are by step of the horizon."""

    others: dict[str, Trace]
    """The traces of the kinds that are not stores."""
    shadow_eur_kwh: Array
    """What the fleet's limits and imbalance add to the price."""
    shortfall_kwh: float = 0.0

    @classmethod
    def none(cls, problem: Problem, prices: RealTimePrices | None = None) -> "Coupling":
        """Returns the coupling of homes that share only a price, without a solve.

        The shadow price cancels the real-time price's gap to the day-ahead price, up to the spread.
        """
        steps = problem.horizon.steps
        gap_eur_kwh = prices.gap_eur_kwh[steps.start : steps.stop] if prices else np.zeros(len(steps))
        return cls({}, -gap_eur_kwh.clip(-problem.spread_eur_kwh, problem.spread_eur_kwh))

    @classmethod
    def solved(cls, problem: Problem, settings: SolverSettings) -> "Coupling":
        """Solves the pooled model of a one-scenario problem. Only the stores' total matters here.

        shadow[t] = dual of the power balance[t] / h - price[t], marked up where a limit binds
        """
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
        """Returns the other kinds' power in those homes, as [home, step]."""
        home_kw = np.zeros((len(home_id), len(self.shadow_eur_kwh)))
        for trace in self.others.values():
            home = home_id.get_indexer(trace.end.home_id)
            home_kw += sum_by(home[home >= 0], trace.power_kw[home >= 0], len(home_id))
        return home_kw


def _marked_up(shadow_eur_kwh: Array, spread_eur_kwh: float) -> Array:
    """Marks up the part of a shadow price that lies beyond the imbalance spread, which only a limit can cause."""
    beyond_eur_kwh = np.maximum(np.abs(shadow_eur_kwh) - spread_eur_kwh, 0)
    extra_eur_kwh = np.where(beyond_eur_kwh > 1e-4, _MARK_UP * beyond_eur_kwh + _LEAST_MARK_UP_EUR_KWH, 0)
    return shadow_eur_kwh + np.sign(shadow_eur_kwh) * extra_eur_kwh
