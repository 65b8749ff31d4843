"""Makes the day-ahead bid and schedule. If the solver fails or its bid fails the check, simpler methods are tried."""

from dataclasses import asdict, replace
from functools import partial

import numpy as np
import pandas as pd

from hems_tasks.devices._homes import band_columns
from hems_tasks.devices.fleet import Dispatch, Fleet
from hems_tasks.devices.simulate import follow
from hems_tasks.errors import HemsError
from hems_tasks.layout import Array
from hems_tasks.market.guards import GUARD_POINTS, guarded
from hems_tasks.market.limits import nearest_allowed_kw
from hems_tasks.optimize import rules
from hems_tasks.optimize._by_home.outlook import HomeOutlook
from hems_tasks.optimize._without import Planner, planner_without
from hems_tasks.optimize.plan import make_plan
from hems_tasks.optimize.problem import Curves, Plan, Problem, SolveReport
from hems_tasks.optimize.settings import Method
from hems_tasks.stages._2_bid import bidding, home_forecast, terms
from hems_tasks.stages._2_bid.publish import faults, publishable
from hems_tasks.stages._2_bid.starting_point import starting_point
from hems_tasks.stages._4_steering import device_watch
from hems_tasks.stages._4_steering.device_watch import Watch
from hems_tasks.stages._4_steering.safeguards import safeguarded
from hems_tasks.stages._5_settlement.handover import Handover
from hems_tasks.stages._5_settlement.metering import week_before_kw
from hems_tasks.stages._runner import run_stage, run_stages
from hems_tasks.stages._table import OnFailure, leading_to
from hems_tasks.stages._time_limits import solve_within
from hems_tasks.stages.context import Context
from hems_tasks.stages.outcome import Outcome
from hems_tasks.stages.stage import Result, cause, refuse_after_crashes, time_allowed_s
from hems_tasks.store.runs import RunKey
from hems_tasks.store.shapes import long

_WITHOUT_SOLVER = ("rules", "naive", "uncontrolled")


def solve(key: RunKey) -> Outcome:
    """Makes the bid, after the stages before it that only some configs call for."""
    optional = [stage for stage in leading_to("solve") if stage.on_failure is OnFailure.GO_ON]
    return Outcome.of([run_stages(key, optional), run_stage(key, "solve")])


def compute(context: Context) -> Result:
    point = starting_point(context, "solve")
    start, foreseen = point.start, point.fleet
    alerts = list(point.fallbacks)
    alerts += _blind_spots(context, foreseen)
    expected = foreseen.map(lambda devices: devices.expected(context.scenarios.probability))
    asked = context.config.planning.method
    order = [asked, "uncontrolled"] if asked in _WITHOUT_SOLVER else [asked, "deterministic", "uncontrolled"]
    for method in dict.fromkeys(order):
        try:
            if method in _WITHOUT_SOLVER:
                plan = _by_rule(context, expected, start, method)
            else:
                plan = _optimised(context, foreseen, start, method)  # type: ignore[arg-type]
            tables = _tables(context, plan, start)
            if found := faults(context, tables, expected, start):
                raise HemsError(found[0])
        except Exception as error:
            alerts.append(f"fallback: the {method} plan failed: {cause(error)}")
            continue
        report = plan.report
        facts = {
            "method": method,
            "fallback": bool(point.fallbacks) or method != asked,
            "solver": asdict(report) | {"gap_eur": report.gap_eur},
            "excess_kw": float(plan.excess_kw.max()),
            "shortfall_kwh": plan.shortfall_kwh,
            **start.facts("start"),
        }
        tables |= {"drivers": expected.driver_table(), **start.tables("start")}
        return Result(_summary(method, report), tables, facts, (*alerts, *_shortfalls(plan)))
    raise HemsError(f"no plan for {context.day}: " + "; ".join(alerts))


def _blind_spots(context: Context, foreseen: Fleet) -> list[str]:
    try:
        return bidding.blind_spots(context, foreseen)
    except Exception as error:
        return [f"the devices' data could not be checked for gaps: {cause(error)}"]


def _optimised(context: Context, fleet: Fleet, start: Handover, method: Method) -> Plan:
    refuse_after_crashes(context)
    problem = bidding.day_ahead_problem(context, fleet, start, method)
    outlook = _outlook(context, problem) if context.plans_by_home else None
    watch = Watch.read(context, start.state)
    if context._watches_devices and context._has_safeguards:
        watch = device_watch.watch(context, context.at_decision, watch)
        planner = planner_without(watch.is_out, watch.is_dead, problem, outlook, _bidder)
    else:
        planner = _bidder(problem, outlook)
    plan = solve_within(time_allowed_s(context), context.config.solver, planner)
    if plan.faults:
        raise HemsError("; ".join(plan.faults))
    expected = fleet.map(lambda devices: devices.expected(context.scenarios.probability))
    schedule, band_kw = _made_safe(context, expected, plan.schedule, plan.band_kw, outlook)
    plan = replace(plan, schedule=schedule, band_kw=band_kw)
    assert plan.curves is not None
    points, price_eur_kwh = plan.curves.power_kw.shape[1], context.price.quantiles / 1000
    if points == 1 or not np.ptp(price_eur_kwh) or points + GUARD_POINTS + 2 > context.config.market.max_curve_points:
        return plan
    band = price_eur_kwh.min(), price_eur_kwh.max()
    curves = guarded(plan.curves, context.net_load.median, band, problem.grid, problem.physical_range_kw())
    return replace(plan, curves=curves)


def _bidder(problem: Problem, outlook: HomeOutlook | None) -> Planner:
    if outlook is None:
        return partial(make_plan, problem)
    from hems_tasks.optimize._by_home.bid import bid_by_home  # loads Numba, which pooled plans do without

    return partial(bid_by_home, problem, outlook)


def _made_safe(
    context: Context, fleet: Fleet, schedule: Dispatch, band_kw: Array | None = None, outlook: HomeOutlook | None = None
) -> tuple[Dispatch, Array | None]:
    """Applies the safeguards to the day-ahead schedule, because devices follow it when re-solves fail."""
    steps, expected_kw = range(len(context.day)), context.homes.net_kw(context.net_load.median)
    power_kw, band_kw = safeguarded(
        context, fleet, schedule.power_kw, band_kw, steps, expected_kw, outlook, tops_up=False
    )
    if np.array_equal(power_kw, schedule.power_kw):
        return schedule, band_kw
    return follow(fleet, power_kw, steps, context.day.step_hours), band_kw


def _outlook(context: Context, problem: Problem) -> HomeOutlook:
    """Builds the homes' outlook for the bid. The following day is assumed to be like the delivery day."""
    forecast, probability = home_forecast.archived(context), problem.probability
    price_eur_mwh = np.resize(1000 * probability @ problem.price_eur_kwh, len(context.day.shifted(1)))
    tomorrow = home_forecast.next_day(
        context, problem.fleet.map(lambda devices: devices.expected(probability)), price_eur_mwh
    )
    return home_forecast.outlook(context, forecast, forecast.load_kw - forecast.pv_kw, np.inf, tomorrow)


def _by_rule(context: Context, fleet: Fleet, start: Handover, method: str) -> Plan:
    """Makes a price-independent bid: the expected net load plus what the devices do without an optimiser."""
    day, net_kw, steps = context.day, context.net_load.median, range(len(context.day))
    if method == "naive":
        past = context.run.table("history", "fleet_history").set_index("time")
        net_kw = week_before_kw(past["load_kw"] - past["pv_kw"], day.times, net_kw)
    if method == "rules":
        schedule = Dispatch.of(rules.by_rules(fleet, steps, day.step_hours, context.homes, net_kw), len(day))
    else:
        schedule = Dispatch.of(rules.uncontrolled(fleet, steps, day.step_hours), len(day))
    schedule = _made_safe(context, fleet, schedule)[0]
    metered_kw = net_kw + schedule.power_kw.sum(axis=0)
    grid = terms.limits(context, context.at_decision, start.position_kw, start.metered_kw)
    position_kw = nearest_allowed_kw(metered_kw, grid, bidding.physical_range_kw(context))
    cost_eur = float(context.price.median @ metered_kw) * day.step_hours / 1000
    report = SolveReport("no solver", cost_eur, None, 0.0)
    return Plan(
        Curves.flat(position_kw), schedule, grid.excess_kw(metered_kw), float(schedule.unserved_kwh.sum()), report
    )


def _tables(context: Context, plan: Plan, start: Handover) -> dict[str, pd.DataFrame]:
    day, schedule = context.day, plan.schedule
    assert plan.curves is not None
    totals = {
        "net_load_kw": context.net_load.median,
        "devices_kw": schedule.power_kw.sum(axis=0),
        "excess_kw": plan.excess_kw,
    }
    return {
        "bids": publishable(context, plan.curves, start),
        "schedule": long(
            day.times,
            "device_id",
            context.devices.device_id,
            power_kw=schedule.power_kw,
            stored_kwh=schedule.stored_kwh,
            **band_columns(plan.band_kw),
        ),
        "plan": pd.DataFrame({"time": day.times, **totals}),
    }


def _summary(method: str, report: SolveReport) -> str:
    return f"bid and schedule: planned cost EUR {report.cost_eur:.2f} (method: {method})"


def _shortfalls(plan: Plan) -> list[str]:
    alerts = []
    if plan.shortfall_kwh > 0.01:
        alerts.append(
            f"the plan falls {plan.shortfall_kwh:.2f} kWh short of the hot water, heat or car charge that homes need; "
            "check the devices' power and the grid limits"
        )
    return alerts
