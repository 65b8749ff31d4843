"""A published day while it runs: where its devices are, and what they should do next."""

import datetime as dt
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from hems_tasks.devices.fleet import Dispatch, Fleet
from hems_tasks.devices.simulate import follow
from hems_tasks.devices.surroundings import Readings
from hems_tasks.layout import Array
from hems_tasks.market.bids import cleared_kwh, curves_by_step
from hems_tasks.optimize import rules
from hems_tasks.optimize.plan import make_plan
from hems_tasks.optimize.problem import Problem, SolveReport, Surprise
from hems_tasks.stages._2_bid import peaks, terms
from hems_tasks.stages._5_settlement.handover import Handover, day_before
from hems_tasks.stages._table import time_limit_s
from hems_tasks.stages._time_limits import OVERRUN as OVERRUN
from hems_tasks.stages._time_limits import solve_within
from hems_tasks.stages.context import Context
from hems_tasks.store.view import View

_LONGEST_UNSETTLED_CHAIN = 7
_STATE_SOURCES = ("meters", "telemetry", "charging", "submeters", "weather")


@dataclass(frozen=True)
class Situation:
    """The day as it is known at the start of one step."""

    view: View
    step: int
    start: Handover
    fleet: Fleet
    """In their present state."""
    so_far: Dispatch
    net_load_kw: Array
    """[offset, step]: equally likely values, which agree for the steps that have been measured."""
    price_eur_mwh: Array
    position_kw: Array
    measured_kw: Array
    """[ended step]: the power at the connection point, NaN where the meters have not reported."""
    counted_on_kwh: float | None = None
    """What the next day's bid expects the stores to hold at midnight. None until that bid is due."""


@dataclass(frozen=True)
class Decision:
    setpoint_kw: Array
    """[device, step from the present one]"""
    report: SolveReport | None = None
    excess_kw: Array | float = 0.0
    """[step from the present one]: by how much the grid limits are expected to be missed."""
    shortfall_kwh: float = 0.0


class Steering:
    def __init__(self, context: Context) -> None:
        self.context, self.day = context, context.day
        planned_kw = context.by_device(context.run.table("solve", "schedule"), "power_kw")
        self.schedule_kw = context.fleet.setpoint_kw(planned_kw, range(len(self.day)))

    @cached_property
    def _curves(self) -> list[tuple[Array, Array]]:
        return curves_by_step(self.context.run.table("solve", "bids"))

    def position_kwh(self, price_eur_mwh: Array) -> Array:
        return cleared_kwh(self._curves, price_eur_mwh)

    def setpoints_in_force_kw(self) -> Array:
        """[device, step]: the latest re-solve that reached a step, else the day-ahead schedule."""
        run = self.context.run
        if not run.done("resolve"):
            return self.schedule_kw.copy()
        decided_kw = self.context.by_device(run.table("resolve", "setpoints"), "power_kw")
        return np.where(np.isnan(decided_kw), self.schedule_kw, decided_kw)

    def situation(self, view: View, start: Handover, setpoint_kw: Array) -> Situation:
        """Runs the devices from the day's start to the view's cut, under the readings known by then."""
        context, day = self.context, self.day
        readings = context.readings(view)
        fleet = context.fleet.with_state(start.state).map(lambda devices: devices.observe(readings))
        so_far = follow(fleet, setpoint_kw, range(readings.ended_steps), day.step_hours, readings.telemetry)
        price_eur_mwh = self._prices_eur_mwh(view)
        observed_kw, t = self._observed_kw(readings), readings.ended_steps
        net_load_kw, measured_kw = context.net_load.update(observed_kw), observed_kw[:t] + so_far.power_kw.sum(axis=0)
        position_kw = self.position_kwh(price_eur_mwh) / day.step_hours
        return Situation(view, t, start, so_far.end, so_far, net_load_kw, price_eur_mwh, position_kw, measured_kw)

    def decide(self, now: Situation, count: int) -> Decision:
        """Set-points for the next `count` steps, or to the day's end."""
        config, hours = self.context.config, self.day.step_hours
        steps = range(now.step, len(self.day))[:count]
        if config.control.method == "schedule" or not now.fleet:
            return Decision(self.schedule_kw[:, steps])
        if config.control.method == "optimise":
            problem = self.problem(now)
            problem = replace(problem, horizon=replace(problem.horizon, whole_steps=count))
            limit_s = time_limit_s("resolve", self.context)
            plan = solve_within(limit_s, config.solver, lambda settings: make_plan(problem, settings, count))
            setpoint_kw = now.fleet.setpoint_kw(plan.schedule.power_kw, steps)
            return Decision(setpoint_kw, plan.report, plan.excess_kw, plan.shortfall_kwh)
        if config.control.method == "rules":
            traces = rules.by_rules(now.fleet, steps, hours, self.context.homes, np.median(now.net_load_kw, axis=0))
        else:
            traces = rules.uncontrolled(now.fleet, steps, hours)
        return Decision(now.fleet.setpoint_kw(Dispatch.of(traces, len(steps)).power_kw, steps))

    def problem(self, now: Situation) -> Problem:
        context, t = self.context, now.step
        net_kw = np.median(now.net_load_kw, axis=0)
        offsets_kw = now.net_load_kw - net_kw if context.config.control.price_spread else np.zeros((1, len(net_kw)))
        metered_kw = float(net_kw[t - 1] + now.so_far.power_kw[:, t - 1].sum()) if t else now.start.metered_kw
        return Problem(
            horizon=terms.horizon(context, now.view, t, now.price_eur_mwh),
            fleet=now.fleet,
            probability=np.ones(1),
            price_eur_kwh=now.price_eur_mwh[None] / 1000,
            net_load_kw=net_kw[None],
            spread_eur_kwh=terms.spread_eur_kwh(context),
            grid=terms.limits(context, now.view, None, metered_kw),
            surprise=Surprise(offsets_kw),
            position_kw=now.position_kw,
            homes=terms.home_terms(context, now.view, now.price_eur_mwh[None], now.start, now.so_far.power_kw),
            handed_on_kwh=self._scheduled_end_kwh if now.counted_on_kwh is None else now.counted_on_kwh,
        )

    def expected_end(self, view: View, start: Handover, setpoint_kw: Array | None = None) -> Handover:
        """Where the day will end, as far as can be told at the view's cut. Set-points default to the archived."""
        setpoint_kw = self.setpoints_in_force_kw() if setpoint_kw is None else setpoint_kw.copy()
        now = self.situation(view, start, setpoint_kw)
        rest, devices_kw = range(now.step, len(self.day)), now.so_far.power_kw
        if rest:
            # A failed re-solve here only blurs an estimate, and must not cost the next day its bid.
            with suppress(Exception):
                setpoint_kw[:, rest] = self.decide(now, len(rest)).setpoint_kw
            ahead = follow(now.fleet, setpoint_kw, rest, self.day.step_hours)
            now, devices_kw = replace(now, fleet=ahead.end), ahead.power_kw
        metered_kw = np.median(now.net_load_kw[:, -1]) + devices_kw[:, -1].sum()
        state, context = now.fleet.state_table(), self.context
        if context.config.tariff.peak_eur_kw_month:
            peak_kw = peaks.measured_kw(context, view, now.so_far.power_kw)
            state = peaks.handed_on(context, start, state, context.homes.home_id, peak_kw)
        return Handover(state, float(now.position_kw[-1]), float(metered_kw))

    def _prices_eur_mwh(self, view: View) -> Array:
        """The day's prices. If their file is damaged, those that the bid cleared at. If they are late, the forecast."""
        context = self.context
        known_eur_mwh = view.frame("day_ahead_prices", self.day.times)["price_eur_mwh"].to_numpy()
        missing = np.isnan(known_eur_mwh)
        if not missing.any():
            return known_eur_mwh
        if context.damage and view.cut >= self.day.start and context.run.done("clear"):
            return context.run.table("clear", "position")["price_eur_mwh"].to_numpy()
        return np.where(missing, context.price.median, known_eur_mwh)

    def _observed_kw(self, readings: Readings) -> Array:
        """The fleet's net load in the steps for which most homes have reported. The others count as expected."""
        homes, forecast = self.context.homes, self.context.net_load
        home_kw = readings.meters.of("load_kw", homes.home_id) - readings.meters.of("pv_kw", homes.home_id)
        heard = ~np.isnan(home_kw)
        total_kw = np.where(heard, home_kw, self._expected_home_kw).sum(axis=0)
        # One wild meter must not throw the fleet about.
        low_kw, high_kw = forecast.quantiles[[0, -1]]
        margin_kw = 2 * max((high_kw - low_kw).max(), np.abs(forecast.median).max())
        return np.where(heard.mean(axis=0) >= 0.5, total_kw.clip(low_kw - margin_kw, high_kw + margin_kw), np.nan)

    @cached_property
    def _scheduled_end_kwh(self) -> float | None:
        context = self.context
        trading = context.devices.trades_energy
        if context.config.planning.end_of_day != "value" or not trading.any():
            return None
        return float(context.by_device(context.run.table("solve", "schedule"), "stored_kwh")[trading, -1].sum())

    @cached_property
    def _expected_home_kw(self) -> Array:
        return self.context.homes.net_kw(self.context.net_load.median)


def state_known_until(view: View) -> pd.Timestamp:
    """Up to when all readings are in that the devices' state is worked out from."""
    return min(map(view.known_until, _STATE_SOURCES))


def handover_to(context: Context, view: View, depth: int = 0) -> Handover:
    """The state that the run's day starts in, as far as is known at the view's cut."""
    before = day_before(context.run)
    if before is None:
        return Handover.none()
    earlier = Context(before)
    if before.done("settle") and earlier.day.end <= state_known_until(view):
        end = Handover.read(before, "settle", "end")
    elif depth < _LONGEST_UNSETTLED_CHAIN:
        end = Steering(earlier).expected_end(view, handover_to(earlier, view, depth + 1))
    else:
        end = Steering(earlier).expected_end(view, Handover.read(before, "solve", "start"))
    return end if context.day.date - before.date == dt.timedelta(days=1) else Handover(end.state)
