"""Forecasts the imbalance price for each re-solve, and adjusts the problem to it (passive balancing).

Kinds that are not planned by home, such as curtailable PV, get the expected price in the fleet's model. For the next
eight hours, stored energy is valued over three equally likely price changes in each step.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from hems_tasks.devices.battery import Batteries
from hems_tasks.devices.fleet import Dispatch
from hems_tasks.errors import HemsError
from hems_tasks.forecast._imbalance import MEMORY, MINUTES, ImbalanceModel
from hems_tasks.layout import Array
from hems_tasks.optimize._by_home.outlook import CycleBudget, HomeOutlook, RealTimePrices
from hems_tasks.optimize.problem import GridLimits, Plan, Problem
from hems_tasks.stages._3_after_bid import imbalance_model
from hems_tasks.stages.context import Context
from hems_tasks.stages.stage import cause
from hems_tasks.store.view import View

_SWING_HOURS = 8
"""How far ahead price volatility is valued. Later swings hardly change what a store does now, and cost time."""
_TAIL_WEIGHTS = np.array([0.3, 0.45, 0.25])
"""The weights of the three outermost quantiles, from the outside in, in the mean of the worst tenth (CVaR)."""
_CURVE_EUR_MWH = np.array([-2000, -800, -400, -250, -160, -100, -60, -30, 0, 30, 60, 100, 160, 250, 400, 800, 2000.0])
"""A step's curve has a point at each of these distances from the expected price."""
_AMPLE_CYCLES_PER_DAY = 2.5
"""A battery whose remaining cycles allow this daily rate has no need to save them."""
_STALEST_QUARTERS = 52
"""How many quarter-hours back the latest price may lie: a little over the largest `stale_after_minutes`."""
_QUARTER = pd.Timedelta(minutes=MINUTES)


@dataclass(frozen=True)
class PriceOutlook:
    """The imbalance price as expected when a step begins."""

    mean_eur_mwh: Array
    """[long or short, step from the present one]"""
    quantiles_eur_mwh: Array
    """[long or short, level, step from the present one]"""
    latest_eur_mwh: Array
    """[long or short]: the last known prices."""
    spread_eur_kwh: float
    """Half of what a shortage costs more than a surplus earns, with the premium for risk."""
    prices: RealTimePrices

    @property
    def middle_eur_mwh(self) -> float:
        return float(self.mean_eur_mwh[:, 0].mean())

    @property
    def curve_eur_mwh(self) -> Array:
        return self.middle_eur_mwh + _CURVE_EUR_MWH


class ImbalancePrices:
    def __init__(self, context: Context) -> None:
        self._context, self._settings, day = context, context.config.real_time, context.day
        start = day.start - (MEMORY + _STALEST_QUARTERS) * _QUARTER
        self._reader = imbalance_model.QuarterReader(
            context, start, day.end + len(day) * day.step + pd.Timedelta(hours=1)
        )
        first_minutes = (day.start - start) // pd.Timedelta(minutes=1) + day.step_minutes * np.arange(2 * len(day))
        self._quarters = (first_minutes // MINUTES)[:, None] + np.arange(max(day.step_minutes // MINUTES, 1))
        """[step of this day and the next, quarter-hour in it]"""
        self._unfit: str | None = None

    def outlook(self, view: View, t: int, day_ahead_eur_mwh: Array) -> PriceOutlook:
        """Forecasts the imbalance price from step `t` on. Raises a HemsError if known prices are too old or few."""
        model, now, quarters = self._model, self._reader.read(view), self._quarters[t:]
        latest, limit_minutes = now.latest, self._settings.stale_after_minutes
        if latest is None or view.cut - self._reader.times[latest] - _QUARTER > pd.Timedelta(minutes=limit_minutes):
            raise HemsError(f"no imbalance price of the last {limit_minutes} minutes is known")
        lead = quarters - latest
        gaps_eur_mwh = model.gaps_eur_mwh(now, latest, quarters.ravel())
        today = (len(day_ahead_eur_mwh) - t) * quarters.shape[1]
        quantiles_eur_mwh = model.quantiles_eur_mwh(gaps_eur_mwh[:, :today], lead.ravel()[:today])
        gaps_eur_mwh, quantiles_eur_mwh = (
            values.reshape(*values.shape[:-1], -1, quarters.shape[1]).mean(axis=-1)
            for values in (gaps_eur_mwh, quantiles_eur_mwh)
        )
        premium_eur_mwh = self._premium_eur_mwh(gaps_eur_mwh[:, 0], quantiles_eur_mwh[:, :, 0])
        gap_eur_kwh, swings_eur_kwh = np.zeros(len(self._quarters)), np.zeros((len(self._quarters), len(model.shape)))
        gap_eur_kwh[t:] = (gaps_eur_mwh.mean(axis=0) + premium_eur_mwh.mean()) / 1000
        if self._settings.value_swings:
            near = lead[: round(_SWING_HOURS / self._context.day.step_hours)]
            swings_eur_kwh[t : t + len(near)] = model.swings_eur_mwh(near, lead[0]).mean(axis=1) / 1000
        long_eur_mwh, short_eur_mwh = gaps_eur_mwh[:, 0] + premium_eur_mwh
        return PriceOutlook(
            mean_eur_mwh=day_ahead_eur_mwh[t:] + gaps_eur_mwh[:, : len(day_ahead_eur_mwh) - t],
            quantiles_eur_mwh=day_ahead_eur_mwh[t:] + quantiles_eur_mwh,
            latest_eur_mwh=now.imbalance_eur_mwh[:, latest],
            spread_eur_kwh=max(round(float(short_eur_mwh - long_eur_mwh), 6), 0.0) / 2000,
            prices=RealTimePrices(gap_eur_kwh, swings_eur_kwh, _CURVE_EUR_MWH / 1000),
        )

    def running_price_eur_mwh(self, view: View, t: int) -> float:
        """Returns the signal's latest estimate for step `t`, midway between long and short, or NaN."""
        return float(self._reader.estimates(view)[:2, self._quarters[t, 0]].mean())

    def priced(self, problem: Problem, expected: PriceOutlook) -> Problem:
        """Returns the problem at the expected imbalance price, with `max_deviation_kw` as a limit on the power."""
        assert problem.position_kw is not None
        grid, most_kw = problem.grid, self._settings.max_deviation_kw
        if most_kw is not None:
            low_kw, high_kw = ((problem.position_kw + kw).clip(grid.low_kw, grid.high_kw) for kw in (-most_kw, most_kw))
            grid = replace(grid, low_kw=low_kw, high_kw=high_kw)
        price_eur_kwh = problem.price_eur_kwh + expected.prices.gap_eur_kwh[: len(problem.position_kw)]
        return replace(problem, price_eur_kwh=price_eur_kwh, spread_eur_kwh=expected.spread_eur_kwh, grid=grid)

    def for_homes(self, outlook: HomeOutlook, so_far: Dispatch, expected: PriceOutlook | None) -> HomeOutlook:
        """Adds the price forecast and the cycle limit to the outlook. The limit holds even if the price is stale."""
        cycles = self._cycle_budget(so_far, expected)
        return replace(outlook, real_time=expected.prices if expected else None, cycles=cycles)

    def _cycle_budget(self, so_far: Dispatch, expected: PriceOutlook | None) -> CycleBudget | None:
        """Returns what is left of the batteries' daily cycle limit. Scarce cycles are priced, to save them.

        One cycle takes a battery's usable energy out of its cells.
        """
        cycles, day = self._settings.max_cycles_per_day, self._context.day
        if cycles is None:
            return None
        left_kwh, scarcity = np.full(len(so_far.end), np.inf), np.zeros(len(so_far.end))
        day_left = 1 - so_far.power_kw.shape[1] / len(day)
        for _, devices, rows in so_far.end.with_rows():
            if isinstance(devices, Batteries):
                usable_kwh = np.maximum(devices.capacity_kwh - devices.min_kwh, 1e-9)
                given_kwh = (-so_far.power_kw[rows]).clip(min=0).sum(axis=1) * day.step_hours
                left_kwh[rows] = np.maximum(cycles * usable_kwh - given_kwh / devices.discharge_efficiency, 0)
                scarcity[rows] = (1 - left_kwh[rows] / usable_kwh / day_left / _AMPLE_CYCLES_PER_DAY).clip(min=0)
        return CycleBudget(left_kwh, scarcity * (np.ptp(expected.prices.swings_eur_kwh) if expected else 0.0))

    def _premium_eur_mwh(self, gaps_eur_mwh: Array, quantiles_eur_mwh: Array) -> Array:
        """Returns the risk premium on the long and the short price: risk_weight * (worst tenth's mean - mean)."""
        count = len(_TAIL_WEIGHTS)
        worst_eur_mwh = (
            np.array([quantiles_eur_mwh[0, :count], quantiles_eur_mwh[1, : -count - 1 : -1]]) @ _TAIL_WEIGHTS
        )
        return self._settings.risk_weight * (worst_eur_mwh - gaps_eur_mwh)

    @cached_property
    def _model(self) -> ImbalanceModel:
        """The fitted forecast model. A failure is remembered, so that each step does not try the fit again."""
        if self._unfit is None:
            try:
                return imbalance_model.archived(self._context)
            except Exception as error:
                self._unfit = cause(error)
        raise HemsError(f"the imbalance price has no forecast: {self._unfit}")


def judged_by(grid: GridLimits, problem: Problem, plan: Plan) -> Plan:
    """Recomputes a plan's excess against the grid's own limits, where the problem had tighter ones."""
    t, excess_kw = problem.horizon.steps[0], np.zeros(len(problem.horizon.steps))
    devices_kw = plan.schedule.power_kw.sum(axis=0)
    excess_kw[: len(devices_kw)] = grid.excess_kw(problem.net_load_kw[0, t : t + len(devices_kw)] + devices_kw, t)
    return replace(plan, excess_kw=excess_kw)
