"""Turns a bid on pools into one that the individual devices can deliver, and bounds what pooling has cost."""

import time
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from hems_tasks.devices.base import Flows
from hems_tasks.devices.fleet import Fleet
from hems_tasks.layout import Array
from hems_tasks.optimize._following import Followed, Shares, follow
from hems_tasks.optimize._solved import Solved, solve
from hems_tasks.optimize.bound import lower_bound
from hems_tasks.optimize.model import build
from hems_tasks.optimize.pooling import Grouping
from hems_tasks.optimize.problem import Problem, SolveReport
from hems_tasks.optimize.refine import Refiner, worth_refining
from hems_tasks.optimize.settings import SolverSettings
from hems_tasks.optimize.solver import SolverError

MOST_CORRECTIONS = 3
_NEGLIGIBLE_EUR = 0.01


@dataclass(frozen=True)
class Fitted:
    """What the single devices do, and the bid that is best for that."""

    followed: Followed
    solved: Solved

    @property
    def cost_eur(self) -> float:
        return self.solved.report.cost_eur


class Unpooling:
    """Disaggregates a solved model of pools, and fits the bid to the result.

    `fleet` comes from `Fleet.plannable`, and `pooled` is the solved model of its pools. The time limit runs from
    `started`.
    """

    def __init__(
        self,
        problem: Problem,
        fleet: Fleet,
        grouping: Grouping,
        pooled: Solved,
        settings: SolverSettings,
        started: float,
    ) -> None:
        self._problem, self._fleet, self._grouping, self._pooled = problem, fleet, grouping, pooled
        self._settings, self._started = settings, started
        self._unavoidable_kw = pooled.beyond_limits_kw()
        self._refiner: Refiner | None = None

    def run(self) -> tuple[Fitted, SolveReport]:
        """Returns the cheapest fit of a few rounds, and a report with its lower bound.

        Each round starts from the last round's bid, and corrects for how far the devices missed their pools' power.
        """
        best = last = self._first()
        bound = None
        if best.followed.priced:
            pooled = self._pooled
            bound = lower_bound(self._problem, self._fleet, self._grouping, pooled.model, pooled.solver, self._spare())
        with suppress(SolverError):  # what there is will do
            for done in range(MOST_CORRECTIONS):
                worth_a_second = not done and self._refiner is not None and not self._close(best, bound)
                if not (worth_a_second or self._breaks_limits(best)):
                    break
                last = self._next(last)
                best = min(best, last, key=lambda fitted: fitted.cost_eur)
        status = "optimal" if self._close(best, bound) else "feasible"
        cost_eur = best.cost_eur if best.followed.priced else self._pooled.report.cost_eur
        return best, replace(self._pooled.report, status=status, cost_eur=cost_eur, bound_eur=bound)

    def _first(self) -> Fitted:
        problem, fleet, grouping = self._problem, self._fleet, self._grouping
        if len(problem.probability) > 1 and worth_refining(problem, fleet, grouping):
            with suppress(SolverError):  # the pools can still be split by rule
                refiner = Refiner(problem, fleet, grouping, self._pooled.pool_kw(), self._settings)
                fitted = self._fit(refiner.around(self._position_kw(self._pooled), self._spare().time_limit_s))
                self._refiner = refiner
                return fitted
        return self._fit(self._pooled_shares())

    def _next(self, last: Fitted) -> Fitted:
        miss_kw = last.followed.miss_kw
        if self._refiner is not None:
            return self._fit(self._refiner.around(self._position_kw(last.solved), self._spare().time_limit_s, miss_kw))
        self._pooled.allow_for(miss_kw, self._spare().time_limit_s)
        return self._fit(self._pooled_shares())

    def _pooled_shares(self) -> list[Shares]:
        pool_kw, scenarios = self._pooled.pool_kw(), range(len(self._problem.probability))
        return [Shares(self._grouping, {name: kw[s] for name, kw in pool_kw.items()}) for s in scenarios]

    def _fit(self, shares: list[Shares]) -> Fitted:
        """Disaggregates every scenario, and then solves for the bid with the devices' power fixed."""
        followed = follow(self._problem, self._fleet, shares)
        done = {"devices": [[Flows(kw)] for kw in followed.power_kw.tolist()]}
        model = build(replace(self._problem, homes=None), self._fleet, Grouping({}), followed.cost_eur, done)
        return Fitted(followed, solve(model, self._settings))

    def _position_kw(self, solved: Solved) -> Array:
        """Returns the position that the bid clears at, as [scenario, step]."""
        curves = solved.curves()
        assert curves is not None
        by_step = zip(self._problem.price_eur_kwh.T, curves.price_eur_kwh, curves.power_kw, strict=True)
        return np.column_stack([np.interp(*step) for step in by_step])

    def _close(self, fitted: Fitted, bound_eur: float | None) -> bool:
        return bound_eur is not None and fitted.cost_eur - bound_eur <= self._settings.gap * abs(fitted.cost_eur)

    def _breaks_limits(self, fitted: Fitted) -> bool:
        """Whether the devices miss the grid's limits by more than their pools do, and by enough to matter."""
        problem = self._problem
        extra_kw = problem.probability @ (fitted.solved.beyond_limits_kw() - self._unavoidable_kw)
        extra_eur = extra_kw * problem.horizon.step_hours * problem.grid.shortfall_eur_kwh
        return bool(extra_eur > max(self._settings.gap * abs(fitted.cost_eur) / 5, _NEGLIGIBLE_EUR))

    def _spare(self) -> SolverSettings:
        """Returns settings with a third of the remaining time, so that optional work leaves time for the plan."""
        left_s = self._settings.time_limit_s - (time.perf_counter() - self._started)
        return self._settings.model_copy(update={"time_limit_s": left_s / 3})
