"""Prices the fleet's flexibility around a published bid: offers, demand curves, and the extra cost of requests.

The first offers assume the median price forecast. A curve ends where the next kWh would cost 90% of the lowest penalty
on comfort or a grid limit. For a day's requests, one joint quote is archived as `request_cost`.
"""

from dataclasses import dataclass, replace

import pandas as pd

from hems_tasks import clock
from hems_tasks.config import Config
from hems_tasks.errors import HemsError
from hems_tasks.market.limits import grid_limits, planning_limits, shortfall_alerts
from hems_tasks.market.offers import demand_table, offer_table, swept_prices_eur_mwh
from hems_tasks.market.request_settings import GridRequest
from hems_tasks.market.requests import asked, request_table
from hems_tasks.optimize import flexibility
from hems_tasks.optimize.problem import GridLimits, Problem
from hems_tasks.optimize.settings import SolverSettings
from hems_tasks.stages._1_inputs.requests import known_requests
from hems_tasks.stages._2_bid import bidding, terms
from hems_tasks.stages._4_steering.steering import Steering, handover_to
from hems_tasks.stages._5_settlement.handover import Handover
from hems_tasks.stages._runner import carry_out, recording_failure, run_stage
from hems_tasks.stages._table import STAGES
from hems_tasks.stages.context import Context
from hems_tasks.stages.outcome import Outcome
from hems_tasks.stages.stage import Result, stamp
from hems_tasks.store.runs import Archive, Run, RunKey
from hems_tasks.store.view import View

# A pool can promise a little more than its members can do, so offers are made on finer pools than plans.
_MOST_UNPOOLED = 64
_POOLS_OF_ALL_KINDS = 32
_MOST_HOME_GROUPS = 16
"""The most groups of homes in a pooled fleet. More take three times as long and give the same offers."""


@dataclass(frozen=True)
class _Moment:
    """What is known when flexibility is priced."""

    view: View
    start: Handover

    def result(self, summary: str, tables: dict[str, pd.DataFrame], facts: dict[str, object]) -> Result:
        known = {"known_at": stamp(self.view.cut), "revision": self.view.revision, **self.start.facts("start")}
        return Result(summary, {**tables, **self.start.tables("start")}, facts | known)


def offers(key: RunKey) -> Outcome:
    """Makes the offers that go with a bid. A failure is an alert, since nothing else rests on them."""
    return run_stage(key, "offers")


def refresh_offers(config: Config, at: pd.Timestamp) -> Outcome:
    """Makes tomorrow's offers again, once, when its bid has cleared and the position is no longer a guess."""
    run = Archive(config.store, config.name).record(config.day_at(at).shifted(1).date)
    if run is None or not run.done("offers") or not run.done("clear") or run.manifest("offers")["cleared"]:
        return Outcome("")
    failure = run.failure("offers")
    if failure and failure["failed_at"] >= run.manifest("clear")["finished_at"]:
        return Outcome("")  # another try at every step would only fail, and alert, again
    return recording_failure(run, STAGES["offers"], lambda: remake(run, run.manifest("offers")["points"]))


def remake(run: Run, points: int) -> Outcome:
    """Makes new offers from all that is known now. For a day that is over, it uses what the bid knew."""
    return carry_out(run, "offers", lambda context: _offers(context, _latest(context), points), again=True)


def quote(run: Run, request: GridRequest) -> Outcome:
    """Prices one more grid request. The quote is archived, and binds nobody."""
    return carry_out(run, "quote", lambda context: _quote(context, _latest(context), request), again=True)


def compute(context: Context) -> Result:
    if not context.reproducing:
        return _offers(context, _at_bid(context), context.config.offers.points)
    facts = context.run.manifest("offers")
    view = context.view("offers", pd.Timestamp(facts["known_at"]))
    return _offers(context, _Moment(view, Handover.read(context.run, "offers", "start")), facts["points"])


def _at_bid(context: Context) -> _Moment:
    return _Moment(context.at_decision, Handover.read(context.run, "solve", "start"))


def _latest(context: Context) -> _Moment:
    if clock.now() >= context.day.end:
        return _at_bid(context)
    view = context.inputs.view(clock.now())
    return _Moment(view, handover_to(context, view))


def _offers(context: Context, moment: _Moment, points: int) -> Result:
    day, market, settings = context.day, context.config.market, _settings(context)
    points, problem = min(points, market.max_curve_points - 1), _with_position_held(context, moment)
    table = offer_table(day, flexibility.flexibility_offers(problem, settings, points), market)
    table = table[table["time"] >= moment.view.cut].reset_index(drop=True)
    price = swept_prices_eur_mwh(context.price.quantile(0.1), context.price.quantile(0.9), points + 1, market)
    demand_kw = flexibility.demand_curves(_before_the_bid(context), settings, price / 1000)
    tables = {"offers": table, "demand_curves": demand_table(day, price, demand_kw, market)}
    facts: dict[str, object] = {"points": points, "cleared": _prices_are_out(context, moment.view)}
    most_kw = table.groupby(["direction", "time"])["power_kw"].max().groupby("direction").mean()
    summary = f"offers: on average {most_kw.get('up', 0):.1f} kW up and {most_kw.get('down', 0):.1f} kW down in a step"
    requests = known_requests(context, moment.view)
    if requests is not None and asked(requests, day).requested.any():
        cost = _request_cost(context, problem, None, requests)
        tables, facts, summary = tables | dict(cost.tables), facts | dict(cost.facts), f"{summary}\n{cost.summary}"
    return moment.result(summary, tables, facts)


def _quote(context: Context, moment: _Moment, request: GridRequest) -> Result:
    known, problem = known_requests(context, moment.view), _with_position_held(context, moment)
    new = request_table([request], [context.day]).assign(issued_at=moment.view.cut)
    if not asked(new, context.day).requested.any():
        raise HemsError(
            f"the request from {request.start} to {request.end} touches no step of {context.day} that is still to "
            "come; check its times and the day"
        )
    cost = _request_cost(context, problem, known, pd.concat([known, new], ignore_index=True))
    return moment.result(cost.summary, dict(cost.tables), {**cost.facts, "request": request.model_dump(mode="json")})


def _request_cost(context: Context, held: Problem, before: pd.DataFrame | None, after: pd.DataFrame) -> Result:
    """Prices the change from the requests `before` to those `after`, with the position as it is and with a new bid."""
    config, day, settings = context.config, context.day, _settings(context)

    def cost(problem: Problem) -> flexibility.RequestCost:
        without, with_them = (_limits(context, problem.grid, requests) for requests in (before, after))
        return flexibility.request_cost(replace(problem, grid=without), with_them, settings)

    kept, rebid = cost(held), cost(_before_the_bid(context))
    steps = held.horizon.steps
    bounds = replace(grid_limits(config.grid, day, after), previous_metered_kw=held.grid.previous_metered_kw)
    excess_kw = bounds.excess_kw(kept.power_kw, steps[0])
    table = pd.DataFrame(
        {"time": day.times[steps], "baseline_kw": kept.baseline_kw, "power_kw": kept.power_kw, "excess_kw": excess_kw}
    )
    lines = [
        f"extra cost of what is requested: EUR {kept.extra_cost_eur:.2f} with the bid as it is, "
        f"EUR {rebid.extra_cost_eur:.2f} with a new bid that allows for it",
        *shortfall_alerts("the fleet would miss", table, config.timezone, terms.tolerance_kw(context)),
    ]
    facts = {"request_cost_eur": kept.extra_cost_eur, "request_cost_if_rebid_eur": rebid.extra_cost_eur}
    return Result("; ".join(lines), {"request_cost": table}, facts)


def _limits(context: Context, like: GridLimits, requests: pd.DataFrame | None) -> GridLimits:
    found = planning_limits(context.config.grid, context.day, requests)
    return replace(found, previous_position_kw=like.previous_position_kw, previous_metered_kw=like.previous_metered_kw)


def _with_position_held(context: Context, moment: _Moment) -> Problem:
    """Builds a re-solve's problem. Until prices are out, it takes their median and the position that clears there."""
    steering = Steering(context)
    return steering.problem(steering.situation(moment.view, moment.start, steering.in_force()))


def _before_the_bid(context: Context) -> Problem:
    start = Handover.read(context.run, "solve", "start")
    problem = bidding.day_ahead_problem(context, context.fleet.with_state(start.state), start, "deterministic")
    return replace(problem, risk_weight=0.0)


def _prices_are_out(context: Context, view: View) -> bool:
    return bool(view.frame("day_ahead_prices", context.day.times)["price_eur_mwh"].notna().all())


def _settings(context: Context) -> SolverSettings:
    solver, fleet = context.config.solver, context.devices
    finer = _MOST_UNPOOLED if len(fleet) <= _MOST_UNPOOLED else _POOLS_OF_ALL_KINDS // len(fleet.kinds)
    pools = solver.pools and max(solver.pools, finer)
    groups = solver.home_groups if len(fleet) <= _MOST_UNPOOLED else min(solver.home_groups, _MOST_HOME_GROUPS)
    return solver.model_copy(update={"pools": pools, "home_groups": groups, "binaries": "as_needed"})
