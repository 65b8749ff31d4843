"""Steers a published day: estimates the devices' present state, and decides their next set-points."""

import datetime as dt
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from hems_tasks.devices._alone import run_alone
from hems_tasks.devices._hardware import is_meter_bound
from hems_tasks.devices._homes import BAND, SetPoints, Simulator
from hems_tasks.devices.fleet import Dispatch, Fleet
from hems_tasks.devices.simulate import follow
from hems_tasks.layout import Array
from hems_tasks.market.bids import cleared_kwh, curves_by_step
from hems_tasks.optimize import rules
from hems_tasks.optimize._by_home.outlook import HomeOutlook
from hems_tasks.optimize._without import Planner, planner_without
from hems_tasks.optimize.plan import make_plan
from hems_tasks.optimize.problem import Problem, SolveReport, Surprise
from hems_tasks.stages._2_bid import peaks, terms
from hems_tasks.stages._3_after_bid.positions import real_kwh
from hems_tasks.stages._4_steering import device_watch
from hems_tasks.stages._4_steering.device_watch import Watch
from hems_tasks.stages._4_steering.imbalance import ImbalancePrices, PriceOutlook, judged_by
from hems_tasks.stages._4_steering.own_loads import OwnLoads
from hems_tasks.stages._4_steering.safeguards import safeguarded
from hems_tasks.stages._4_steering.step_curve import StepCurve
from hems_tasks.stages._5_settlement.handover import Handover, day_before
from hems_tasks.stages._table import time_limit_s
from hems_tasks.stages._time_limits import OVERRUN as OVERRUN
from hems_tasks.stages._time_limits import cause, solve_within
from hems_tasks.stages.context import Context
from hems_tasks.store.view import View

_LONGEST_UNSETTLED_CHAIN = 7
_TOPPED_UP = ("schedule", "rules")
_SERIES = ("load_kw", "pv_kw")
_STATE_SOURCES = ("meters", "telemetry", "charging", "submeters", "weather")


@dataclass(frozen=True)
class Situation:
    """The day as it is known at the start of one step."""

    view: View
    step: int
    start: Handover
    fleet: Fleet
    """The devices in their present state."""
    so_far: Dispatch
    net_load_kw: Array
    """[offset, step]: equally likely values, which agree for the steps that have been measured."""
    price_eur_mwh: Array
    position_kw: Array
    measured_kw: Array
    """[ended step]: the power at the connection point, NaN where the meters have not reported."""
    counted_on_kwh: float | None = None
    """What the next day's bid expects the stores to hold at midnight. None until that bid is due."""
    home_net_kw: Array | None = None
    """[home, step]: each home's load less PV, as read or else as expected."""
    outlook: HomeOutlook | None = None
    """The homes' own forecasts, if the fleet is planned home by home."""
    imbalance: PriceOutlook | None = None
    """The imbalance price forecast, if `market.follow_imbalance_price` is set and a forecast can be made."""
    why_no_imbalance: str = ""
    device_alerts: tuple[str, ...] = ()
    watch: Watch | None = None
    """Which devices are out of service. Only a record with telemetry has this."""


@dataclass(frozen=True)
class Decision:
    """The set-points that one re-solve or rule has chosen, with what it expects to go unmet."""

    setpoint_kw: Array
    """[device, step from the present one]"""
    report: SolveReport | None = None
    excess_kw: Array | float = 0.0
    """[step from the present one]: by how much the grid limits are expected to be missed."""
    shortfall_kwh: float = 0.0
    band_kw: Array | None = None
    """[min or max, device, step from the present one], if any device is to follow its home's meter."""
    curve: StepCurve | None = None
    """The present step at each imbalance price. Its set-points are this curve at the expected price."""


class Steering:
    def __init__(self, context: Context) -> None:
        self.context, self.day = context, context.day
        schedule = context.run.table("solve", "schedule")
        self.schedule_kw = context.fleet.setpoint_kw(context.by_device(schedule, "power_kw"), range(len(self.day)))
        self.schedule_band_kw = self._band_kw(schedule, self.schedule_kw)
        self._simulator = self._new_simulator()
        self._own_loads = OwnLoads(context) if context.plans_by_home else None
        self.imbalance_prices = ImbalancePrices(context) if context.config.follows_imbalance_price else None
        self._last_start: tuple[Handover, Fleet] | None = None
        self._last_cleared: tuple[Array, Array] | None = None

    @cached_property
    def _curves(self) -> list[tuple[Array, Array]]:
        return curves_by_step(self.context.run.table("solve", "bids"))

    def position_kwh(self, price_eur_mwh: Array) -> Array:
        return cleared_kwh(self._curves, price_eur_mwh)

    def setpoints_in_force_kw(self) -> Array:
        """Returns the set-points, [device, step], of the latest re-solve for each step, or else of the schedule."""
        return self.in_force().power_kw

    def in_force(self) -> SetPoints:
        """Returns the set-points in force, with their bands."""
        run = self.context.run
        if not run.done("resolve"):
            return self.scheduled()
        table = run.table("resolve", "setpoints")
        decided_kw = self.context.by_device(table, "power_kw")
        is_open = np.isnan(decided_kw)
        band_kw = np.where(is_open, self.schedule_band_kw, self._band_kw(table, decided_kw))
        return SetPoints.of(np.where(is_open, self.schedule_kw, decided_kw), band_kw)

    def scheduled(self) -> SetPoints:
        return SetPoints.of(self.schedule_kw.copy(), self.schedule_band_kw.copy())

    def situation(self, view: View, start: Handover, setpoint_kw: Array | SetPoints) -> Situation:
        """Runs the devices from the day's start to the view's cut, under the readings known by then."""
        context, day = self.context, self.day
        readings, price_eur_mwh = context.readings(view), self._prices_eur_mwh(view)
        t, load_kw, pv_kw = readings.ended_steps, *(readings.meters.of(name, context.homes.home_id) for name in _SERIES)
        read_kw, expected_kw, outlook = load_kw - pv_kw, self._expected_home_kw, None
        if (own := self._own_loads) is not None:
            outlook, expected_kw = own.outlook(view, readings, load_kw, pv_kw, price_eur_mwh), expected_kw.copy()
            expected_kw[own.rows] = outlook.net_kw[:, : len(day)]
        home_kw = np.where(np.isnan(read_kw), expected_kw, read_kw)
        fleet = self._started(start).map(lambda devices: devices.observe(readings))
        so_far = self._simulator.run(fleet, self._with_bands(setpoint_kw), home_kw, range(t), readings.telemetry)
        observed_kw = self._observed_kw(read_kw)
        net_load_kw, measured_kw = context.net_load.update(observed_kw), observed_kw[:t] + so_far.power_kw.sum(axis=0)
        position_kw = real_kwh(context, view, self._own_position_kwh(price_eur_mwh)) / day.step_hours
        known = net_load_kw, price_eur_mwh, position_kw, measured_kw
        now = Situation(view, t, start, so_far.end, so_far, *known, home_net_kw=home_kw, outlook=outlook)
        if context._watches_devices and context.is_record:
            watch = device_watch.watch(context, view, Watch.read(context, start.state), self._simulator)
            now = replace(now, device_alerts=watch.alerts, watch=watch)
        if self.imbalance_prices is None or not day.start <= view.cut < day.end:
            return now
        try:
            return replace(now, imbalance=self.imbalance_prices.outlook(view, t, price_eur_mwh))
        except Exception as error:  # steering goes on without it
            return replace(now, why_no_imbalance=cause(error))

    def decide(self, now: Situation, count: int) -> Decision:
        """Decides the set-points for the next `count` steps, or up to the day's end."""
        steps = range(now.step, len(self.day))[:count]
        return self._made_safe(now, self._decide(now, steps), tops_up=self.context.config.control.method in _TOPPED_UP)

    def _fall_back(self, now: Situation, in_force: SetPoints, count: int) -> Decision:
        """Keeps the set-points in force after a failed re-solve, raised to what cars and batteries need."""
        steps = slice(now.step, now.step + count)
        kept = Decision(in_force.power_kw[:, steps], band_kw=in_force.band_kw[:, :, steps])
        return self._made_safe(now, kept, tops_up=True)

    def _made_safe(self, now: Situation, decision: Decision, tops_up: bool) -> Decision:
        context, t, power_kw, band_kw = self.context, now.step, decision.setpoint_kw, decision.band_kw
        if now.watch is not None and context._has_safeguards and context.config.control.method == "optimise":
            power_kw = power_kw.copy()
            power_kw[:, 0] = device_watch.probed_kw(context, now.fleet, now.watch, t, power_kw[:, 0])
            band_kw = None if band_kw is None else np.where(band_kw[0] < band_kw[1], band_kw, power_kw)
        steps = range(t, t + power_kw.shape[1])
        expected_kw = self._expected_home_kw if now.home_net_kw is None else now.home_net_kw
        power_kw, band_kw = safeguarded(context, now.fleet, power_kw, band_kw, steps, expected_kw, now.outlook, tops_up)
        curve = decision.curve and decision.curve.holding(
            power_kw[:, 0] != decision.setpoint_kw[:, 0], power_kw, band_kw
        )
        return replace(decision, setpoint_kw=power_kw, band_kw=band_kw, curve=curve)

    def _decide(self, now: Situation, steps: range) -> Decision:
        config, hours, count = self.context.config, self.day.step_hours, len(steps)
        if config.control.method == "schedule" or not now.fleet:
            band_kw = self.schedule_band_kw[:, :, steps]
            return Decision(self.schedule_kw[:, steps], band_kw=band_kw if (band_kw[0] < band_kw[1]).any() else None)
        if config.control.method == "optimise":
            plan = solve_within(time_limit_s("resolve", self.context), config.solver, self._planner(now, count))
            setpoint_kw = now.fleet.setpoint_kw(plan.schedule.power_kw, steps)
            decision = Decision(setpoint_kw, plan.report, plan.excess_kw, plan.shortfall_kwh, plan.band_kw)
            if plan.curve_kw is None or now.imbalance is None:
                return decision
            others_kw = np.median(now.net_load_kw[:, now.step]) - now.position_kw[now.step]
            return replace(decision, curve=StepCurve.of(plan, setpoint_kw, now.imbalance, others_kw))
        if config.control.method == "inverter":
            assert now.home_net_kw is not None
            alone, band_kw = run_alone(now.fleet, self.context.homes.home_id, now.home_net_kw, steps, hours)
            return Decision(now.fleet.setpoint_kw(alone.power_kw, steps), band_kw=band_kw)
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

    def expected_end(self, view: View, start: Handover, setpoint_kw: Array | SetPoints | None = None) -> Handover:
        """Estimates the day's end state, as known at the view's cut. Set-points default to the archived ones."""
        setpoints = self.in_force() if setpoint_kw is None else self._with_bands(setpoint_kw).copy()
        now = self.situation(view, start, setpoints)
        rest, devices_kw = range(now.step, len(self.day)), now.so_far.power_kw
        if rest:
            # A failed re-solve here only blurs an estimate, and must not cost the next day its bid.
            with suppress(Exception):
                setpoints.power_kw[:, rest] = self.decide(now, len(rest)).setpoint_kw
            # `power_kw` is the mean over the homes' likely loads, and so says more than a band at one load would.
            ahead = follow(now.fleet, setpoints.power_kw, rest, self.day.step_hours)
            if any(map(is_meter_bound, now.fleet)) and now.home_net_kw is not None:
                fixed = SetPoints(setpoints.power_kw, setpoints.power_kw, setpoints.power_kw)
                ahead = self._new_simulator().run(now.fleet, fixed, now.home_net_kw, rest)
            now, devices_kw = replace(now, fleet=ahead.end), ahead.power_kw
        metered_kw = np.median(now.net_load_kw[:, -1]) + devices_kw[:, -1].sum()
        state, context = now.fleet.state_table(), self.context
        if context.config.tariff.peak_eur_kw_month:
            peak_kw = peaks.measured_kw(context, view, now.so_far.power_kw)
            state = peaks.handed_on(context, start, state, context.homes.home_id, peak_kw)
        if now.watch is not None:
            state = now.watch.marking(context, state)
        return Handover(state, float(now.position_kw[-1]), float(metered_kw))

    def _planner(self, now: Situation, count: int) -> Planner:
        problem = self.problem(now)
        margin_kw = terms.margin_kw(self.context, now.step, now.net_load_kw)
        problem = replace(problem, horizon=replace(problem.horizon, whole_steps=count), margin_kw=margin_kw)
        outlook, grid = now.outlook, problem.grid
        if (prices := self.imbalance_prices) is not None:
            if outlook is not None:
                outlook = prices.for_homes(outlook, now.so_far, now.imbalance)
            if now.imbalance is not None:
                problem = prices.priced(problem, now.imbalance)
        planner = partial(_resolver, count)
        if now.watch is not None and self.context._has_safeguards:
            plan = planner_without(now.watch.is_out, now.watch.is_dead, problem, outlook, planner)
        else:
            plan = planner(problem, outlook)
        return plan if problem.grid is grid else lambda settings: judged_by(grid, problem, plan(settings))

    def _new_simulator(self) -> Simulator:
        context, home_id = self.context, self.context.homes.home_id
        return Simulator(context.devices, home_id, self.day.step_hours, context._managed_limits_kw(home_id))

    def _band_kw(self, table: pd.DataFrame, power_kw: Array) -> Array:
        """Reads a table's bands as [min or max, device, step]. Where it has none, both ends are `power_kw`."""
        band_kw = np.array([self.context.by_device(table, side) if side in table else power_kw for side in BAND])
        return np.where(band_kw[0] < band_kw[1], band_kw, power_kw)

    def _with_bands(self, setpoints: Array | SetPoints) -> SetPoints:
        """Adds the archived bands to plain set-points, wherever those equal the archived set-points."""
        if isinstance(setpoints, SetPoints):
            return setpoints
        archived = self.in_force()
        return SetPoints.of(setpoints, np.where(archived.power_kw == setpoints, archived.band_kw, setpoints))

    def _started(self, start: Handover) -> Fleet:
        if self._last_start is None or self._last_start[0] is not start:
            self._last_start = start, self.context.fleet.with_state(start.state)
        return self._last_start[1]

    def _own_position_kwh(self, price_eur_mwh: Array) -> Array:
        if self._last_cleared is None or not np.array_equal(self._last_cleared[0], price_eur_mwh):
            self._last_cleared = price_eur_mwh, self.position_kwh(price_eur_mwh)
        return self._last_cleared[1]

    def _prices_eur_mwh(self, view: View) -> Array:
        """Returns the day-ahead prices. Late prices are replaced by their forecast.

        If their file is damaged, the prices that the bid cleared at are used.
        """
        context = self.context
        known_eur_mwh = terms.known_prices(view, self.day.times, np.full(len(self.day), np.nan))
        missing = np.isnan(known_eur_mwh)
        if missing.any() and context.damage and view.cut >= self.day.start and context.run.done("clear"):
            return context.run.table("clear", "position")["price_eur_mwh"].to_numpy()
        return np.where(missing, context.price.median, known_eur_mwh) if missing.any() else known_eur_mwh

    def _observed_kw(self, home_kw: Array) -> Array:
        """Returns the fleet's net load in the steps for which at least half of the homes have reported.

        Homes that have not reported count at their expected load. Other steps are NaN.
        """
        forecast = self.context.net_load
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


def _resolver(count: int, problem: Problem, outlook: HomeOutlook | None) -> Planner:
    if outlook is None:
        return partial(make_plan, problem, setpoint_steps=count)
    from hems_tasks.optimize._by_home.resolve import resolve_by_home  # loads Numba, which pools do without

    return partial(resolve_by_home, problem, outlook, count=count)


def state_known_until(view: View) -> pd.Timestamp:
    """Returns the time up to which all readings that determine the devices' state have arrived."""
    return min(map(view.known_until, _STATE_SOURCES))


def handover_to(context: Context, view: View, depth: int = 0) -> Handover:
    """Returns the state that the run's day starts in, as far as is known at the view's cut."""
    before = day_before(context.run)
    if before is None:
        return Handover.none()
    earlier = Context(before)
    if before.done("settle") and earlier.day.end <= state_known_until(view):
        end = Handover._end_of(before)
    elif depth < _LONGEST_UNSETTLED_CHAIN:
        end = Steering(earlier).expected_end(view, handover_to(earlier, view, depth + 1))
    else:
        end = Steering(earlier).expected_end(view, Handover.read(before, "solve", "start"))
    return end if context.day.date - before.date == dt.timedelta(days=1) else Handover(end.state)
