"""Works out a finished day: what the devices did, what it cost, and how good the forecasts were."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from itertools import takewhile
from typing import Any

import numpy as np
import pandas as pd

from hems_tasks import clock
from hems_tasks.devices._homes import Simulator, band_columns
from hems_tasks.devices.fleet import Dispatch, Fleet, sum_by
from hems_tasks.forecast import scores
from hems_tasks.ingest.quality import some_of
from hems_tasks.layout import Array
from hems_tasks.market import bills as billing
from hems_tasks.market._losers import losers_line
from hems_tasks.market.limits import grid_limits, limit_columns, shortfall_alerts
from hems_tasks.market.requests import asked
from hems_tasks.market.settlement import Prices
from hems_tasks.market.tariffs import Retail
from hems_tasks.optimize import rules
from hems_tasks.optimize.problem import GridLimits
from hems_tasks.stages._1_inputs.requests import known_requests
from hems_tasks.stages._2_bid import peaks, terms
from hems_tasks.stages._3_after_bid.clear import clearing_prices
from hems_tasks.stages._3_after_bid.positions import difference_alerts, real_kwh
from hems_tasks.stages._3_after_bid.share_credits import share_credits
from hems_tasks.stages._4_steering import device_watch
from hems_tasks.stages._4_steering.steering import Steering, handover_to
from hems_tasks.stages._5_settlement.handover import Handover
from hems_tasks.stages._5_settlement.home_limits import breach_alerts, excess_kw, turned_down_alerts
from hems_tasks.stages._5_settlement.imbalance_scores import imbalance_scores
from hems_tasks.stages._5_settlement.ledger import Ledger
from hems_tasks.stages._5_settlement.metering import Metered, metered
from hems_tasks.stages._5_settlement.real_devices import for_comparison, on_grid_meters
from hems_tasks.stages._5_settlement.savings import Comparison
from hems_tasks.stages.context import Context
from hems_tasks.stages.stage import Result
from hems_tasks.store.shapes import long
from hems_tasks.store.view import View

_IMBALANCE_PRICES_DUE = pd.Timedelta(days=1)
"""How long after a day's end its imbalance prices are due. Until then, missing ones raise no alert."""
_DEVICE_COSTS = ("wear_cost_eur", "spill_cost_eur", "shedding_cost_eur")
_COSTS = ("day_ahead_cost_eur", "imbalance_cost_eur", *_DEVICE_COSTS, "fee_cost_eur")


def compute(context: Context, keeps_start: bool = False) -> Result:
    """Settles the day: simulates the devices on the real readings, and works out costs, bills and savings.

    With `keeps_start`, the day begins as it did in its archived settlement, whatever the day before now says.
    """
    keeps_start = keeps_start or context.reproducing
    run, day, hours = context.run, context.day, context.day.step_hours
    view, steering = context.view("settle", day.end).without_delays(), Steering(context)
    prices, price_estimated = _prices(context, view)
    start = Handover.read(run, "settle", "start") if keeps_start else handover_to(context, view)
    readings = context.readings(view)
    read = metered(context, view)
    observed = context.fleet.map(lambda devices: devices.observe(readings))
    setpoints = steering.in_force()
    simulator = Simulator(observed, read.home_id, hours, context._managed_limits_kw(read.home_id))
    dispatch = simulator.run(
        observed.with_state(start.state), setpoints, read.net_kw, range(len(day)), readings.telemetry
    )
    homes, device_alerts = on_grid_meters(context, view, read, dispatch)
    compared = for_comparison(context, view, read, homes)
    home_kw = _at_meters_kw(context, homes, dispatch)
    own_kwh = steering.position_kwh(prices.day_ahead_eur_mwh)
    position_kwh, metered_kwh = real_kwh(context, view, own_kwh), home_kw.sum(axis=0) * hours
    retail = Retail.of(context.config.tariff, day, prices.day_ahead_eur_mwh)
    usage = billing.Usage(homes.home_id, home_kw, hours, peaks.before_day_kw(context, start, homes.home_id))
    costs = _costs_eur(prices, retail, position_kwh, usage, dispatch)
    credit_eur, shared_kwh = share_credits(context, usage, retail)
    if context.config.sharing.waives_levies:
        costs[_COSTS.index("fee_cost_eur")] -= retail.passed_on_eur_kwh * shared_kwh
    baseline_eur, baseline_peak_kw = _baseline(context, prices, retail, observed, compared, start)
    settlement = pd.DataFrame(
        {
            "time": day.times,
            "position_kwh": position_kwh,
            "metered_kwh": metered_kwh,
            **dict(zip(_COSTS, costs, strict=True)),
            "baseline_cost_eur": baseline_eur,
            "price_eur_mwh": prices.day_ahead_eur_mwh,
            "long_eur_mwh": prices.long_eur_mwh,
            "short_eur_mwh": prices.short_eur_mwh,
            "load_kwh": homes.load_kw.sum(axis=0) * hours,
            "pv_kwh": homes.pv_kw.sum(axis=0) * hours,
            "shared_kwh": shared_kwh,
            "unserved_kwh": dispatch.unserved_kwh.sum(axis=0),
            **_against_limits(context, view, start, metered_kwh / hours),
            "estimated": homes.estimated.any(axis=0) | price_estimated | _is_intermediate(context, view),
        }
    )
    bills, state = billing.bill(usage, retail, sharing_eur=-credit_eur), dispatch.end.state_table()
    device_cost_eur = float(settlement[list(_DEVICE_COSTS)].to_numpy().sum())
    ledger = Ledger.as_settled(run, start) if keeps_start else Ledger.before(run, start)
    margin_eur = billing.books(bills, settlement, device_cost_eur)[["margin_eur", "request_income_eur"]].iloc[0].sum()
    comparison = Comparison(context, ledger, observed, dispatch, compared, retail)
    savings = comparison.savings(bills, margin_eur, prices.day_ahead_eur_mwh)
    bills = savings.bills[~savings.bills["home_id"].isin(homes.unread)].reset_index(drop=True)
    settlement["alone_eur"] = savings.alone_eur
    settlement = settlement.assign(**savings.gains_eur(settlement, settlement[list(_DEVICE_COSTS)].sum(axis=1)))
    books = billing.books(bills, settlement, device_cost_eur)
    if retail.tariff.peak_eur_kw_month:
        state = peaks.handed_on(context, start, state, homes.home_id, usage.peak_kw[:, -1], baseline_peak_kw)
    before = device_watch.Watch.read(context, start.state)
    if context._watches_devices and context.is_record:
        state = device_watch.watch(context, view, before, simulator).marking(context, state)
    end = Handover(state, float(position_kwh[-1] / hours), float(metered_kwh[-1] / hours))
    did = {name: getattr(dispatch, name) for name in ("power_kw", "stored_kwh", "unserved_kwh", "measured")}
    did |= {"setpoint_kw": setpoints.power_kw, "cost_eur": dispatch.cost_eur, "alone_kw": savings.alone_kw}
    if context.config.control.has_bands:
        did |= {**band_columns(setpoints.band_kw), "asked_kw": simulator.asked_kw}
    if (turned_down_kw := simulator.turned_down_kw) is not None:
        did["turned_down_kw"] = turned_down_kw
    used = {"load_kw": homes.load_kw, "pv_kw": homes.pv_kw, "meter_kw": home_kw, "estimated": homes.estimated}
    home_excess_kw = excess_kw(context, homes.home_id, home_kw)
    if home_excess_kw is not None:
        used["excess_kw"] = home_excess_kw
    tables = {
        "settlement": settlement,
        "bills": bills,
        "books": books,
        "dispatch": long(day.times, "device_id", context.devices.device_id, **did),
        "home_meters": long(day.times, "home_id", homes.home_id, **used),
        "scores": _scores(context, prices, compared, price_estimated),
        "quality": homes.findings,
        **start.tables("start"),
        **end.tables("end"),
        **ledger.tables("start"),
        **savings.ledger.tables("end"),
    }
    steered = run.manifest("resolve") if run.done("resolve") else {"live": True}
    facts = {
        "revision": view.revision,
        "cost_eur": float(np.sum(costs)),
        "baseline_cost_eur": float(settlement["baseline_cost_eur"].sum()),
        "alone_cost_eur": float(savings.alone_eur.sum()),
        "stored_eur": savings.stored_eur,
        "saving_eur": float(savings.alone_eur.sum() - np.sum(costs)) + savings.stored_eur,
        **{name: float(books[name].iloc[0]) for name in ("bills_eur", "margin_eur", "request_income_eur")},
        "unserved_kwh": float(dispatch.unserved_kwh.sum()),
        "provisional": bool(settlement["estimated"].any()),
        "withheld_bills": len(homes.unread),
        "simulated": not dispatch.measured.all(),
        # Live set-points are history. A replay's were chosen for a state, and are stale once that has changed.
        "stale": not steered["live"] and steered["start_digest"] != start.digest,
        **start.facts("start"),
        **end.facts("end"),
        **ledger.facts("start"),
        **savings.ledger.facts("end"),
    }
    misses = [
        *shortfall_alerts("the metered power missed", settlement, day.timezone, terms.tolerance_kw(context)),
        *breach_alerts(homes.home_id, home_excess_kw),
        *turned_down_alerts(context.devices.device_id, simulator.turned_down_kw),
    ]
    # Nobody chose a stale day's set-points for this start, so what they miss is no alarm.
    alerts = [] if facts["stale"] else misses
    alerts += [*device_alerts, *difference_alerts(context, own_kwh, position_kwh)]
    alerts += device_watch.ever_ignored(context, simulator, before)
    if homes.unread:
        alerts.append(f"bills are withheld for homes with no readings near the day: {some_of(pd.Index(homes.unread))}")
    if price_estimated.any() and clock.now() >= day.end + _IMBALANCE_PRICES_DUE:
        facts["prices_overdue"] = True
    if homes.estimated.any() or "prices_overdue" in facts:
        alerts.append("the settlement is provisional: it rests on estimated readings or imbalance prices")
    if day.shifted(1).date.day == 1:
        alerts += _month_losers(context, bills)
    return Result(_summary(context, facts), tables, facts, tuple(alerts))


def _month_losers(context: Context, bills: pd.DataFrame) -> list[str]:
    date = context.day.date
    month = takewhile(lambda run: run.date >= date.replace(day=1), context.run.archive.records_before(date))
    earlier = [run.table("settle", "bills") for run in month if run.done("settle")]
    return losers_line(pd.concat([*earlier, bills]), f"over {date:%B}")


def _summary(context: Context, facts: Mapping[str, Any]) -> str:
    marks = [mark for mark in ("simulated", "provisional", "stale") if facts[mark]]
    marks += ["synthetic"] * context.config.synthetic
    summary = f"{context.day} cost EUR {facts['cost_eur']:.2f}, with a saving of EUR {facts['saving_eur']:.2f}"
    return summary + f" ({', '.join(marks)})" * bool(marks)


def _prices(context: Context, view: View) -> tuple[Prices, Array]:
    """Returns the settlement prices, and the steps whose imbalance price should be there but is missing."""
    config, count = context.config, len(context.day)
    long_short = np.full((2, count), np.nan)
    if config.sources.imbalance_prices:
        long_short = view.frame("imbalance_prices", context.day.times)[["long_eur_mwh", "short_eur_mwh"]].to_numpy().T
    prices = Prices.with_spread(clearing_prices(context, view), config.market.imbalance_spread_eur_mwh, *long_short)
    return prices, np.isnan(long_short).any(axis=0) & bool(config.sources.imbalance_prices)


def _is_intermediate(context: Context, view: View) -> Array:
    """Marks the steps that are settled at an imbalance price that its publisher may still revise."""
    is_marked = view._marked("imbalance_prices", "intermediate", context.day.times)
    return is_marked & bool(context.config.sources.imbalance_prices)


def _at_meters_kw(context: Context, homes: Metered, dispatch: Dispatch) -> Array:
    home = homes.home_id.get_indexer(context.devices.home_id)
    return homes.net_kw + sum_by(home, dispatch.power_kw, len(homes.home_id))


def _costs_eur(prices: Prices, retail: Retail, position_kwh: Array, usage: billing.Usage, dispatch: Dispatch) -> Array:
    """Returns the costs as [cost in the order of _COSTS, step]."""
    market_eur = prices.costs_eur(position_kwh, usage.meter_kw.sum(axis=0) * usage.hours)
    return np.array([*market_eur, *map(dispatch.costs_eur, _DEVICE_COSTS), billing.passed_on_eur(usage, retail)])


def _against_limits(context: Context, view: View, start: Handover, metered_kw: Array) -> dict[str, Array]:
    """Returns each step's limits and requests, by how much they were missed, and what keeping them earned."""
    requests = known_requests(context, view)
    grid, wanted = grid_limits(context.config.grid, context.day, requests), asked(requests, context.day)
    missed_kw = replace(grid, previous_metered_kw=start.metered_kw).excess_kw(metered_kw)
    alone = GridLimits(wanted.low_kw, wanted.high_kw, wanted.ramp_kw, previous_metered_kw=start.metered_kw)
    income_eur = wanted.payment_eur * (alone.excess_kw(metered_kw) <= terms.tolerance_kw(context))
    return {
        "excess_kw": missed_kw,
        **limit_columns(grid),
        "requested": wanted.requested,
        "request_income_eur": income_eur,
    }


def _baseline(
    context: Context, prices: Prices, retail: Retail, fleet: Fleet, homes: Metered, start: Handover
) -> tuple[Array, Array]:
    """Returns the cost of bidding last week's net load with uncontrolled devices, and each home's peak then.

    The devices run the day twice and the second run counts, so that the baseline neither pays for filling a store nor
    gains by emptying one.
    """
    steps, hours = range(len(context.day)), context.day.step_hours

    def settled(devices: Fleet) -> Dispatch:
        warmed = Dispatch.of(rules.uncontrolled(devices, steps, hours), len(steps)).end
        return Dispatch.of(rules.uncontrolled(warmed, steps, hours), len(steps))

    real, position_kw = settled(fleet), homes.last_week_kw + settled(context.fleet).power_kw.sum(axis=0)
    peak_kw = peaks.before_day_kw(context, start, homes.home_id, "baseline")
    usage = billing.Usage(homes.home_id, _at_meters_kw(context, homes, real), hours, peak_kw)
    return _costs_eur(prices, retail, position_kw * hours, usage, real).sum(axis=0), usage.peak_kw[:, -1]


def _scores(context: Context, prices: Prices, homes: Metered, price_estimated: Array) -> pd.DataFrame:
    """Scores the day-ahead forecasts against repeating last week, and scores the imbalance price forecasts."""
    scenarios, week_before = context.scenarios, context.day.times - pd.Timedelta(days=7)
    net_kw = np.where(homes.estimated.mean(axis=0) > 0.5, np.nan, homes.net_kw.sum(axis=0))
    last_price = terms.known_prices(context.at_decision, week_before, context.price.median)
    series = {
        "price": (context.price, scenarios.price_eur_mwh, prices.day_ahead_eur_mwh, last_price),
        "net_load": (context.net_load, scenarios.net_load_kw, net_kw, homes.last_week_kw),
    }
    rows = [
        {
            "series": name,
            **asdict(scores.score(forecast.quantiles, actual)),
            "energy_score": scores.energy_score(paths, actual, scenarios.probability),
            "naive_mae": pd.Series(actual - naive).abs().mean(),
            "naive_energy_score": scores.energy_score(naive[None], actual),
        }
        for name, (forecast, paths, actual, naive) in series.items()
    ]
    published_eur_mwh = np.where(price_estimated, np.nan, [prices.long_eur_mwh, prices.short_eur_mwh])
    return pd.DataFrame([*rows, *imbalance_scores(context, published_eur_mwh)])
