"""States the day-ahead problem for each planning method."""

from dataclasses import replace

import numpy as np

from hems_tasks._counted import counted
from hems_tasks.devices.car import Cars
from hems_tasks.devices.fleet import Fleet
from hems_tasks.devices.surroundings import Outlook
from hems_tasks.layout import Array
from hems_tasks.optimize.problem import Problem, Surprise
from hems_tasks.optimize.settings import Method
from hems_tasks.stages._2_bid import drivers, terms
from hems_tasks.stages._5_settlement.handover import Handover
from hems_tasks.stages.context import Context

_SURPRISE_OFFSETS = 3


def foreseen_fleet(context: Context, start: Handover, alerts: list[str] | None = None) -> Fleet:
    """Returns the devices in their start state, with their drivers forecast. Fallbacks are added to `alerts`."""
    config, view, scenarios = context.config, context.at_decision, context.scenarios
    outlook = Outlook(
        day=context.day,
        seed=context.seed("devices"),
        comfort=config.comfort,
        gamma_hot_water=config.planning.gamma_hot_water,
        homes=context.homes,
        load_kw=scenarios.load_kw,
        pv_kw=scenarios.pv_kw,
        panel=view.panel,
        weather=lambda times: view.frame("weather", times),
    )
    return drivers.foreseen(context, context.devices.with_state(start.state), outlook, [] if alerts is None else alerts)


def blind_spots(context: Context, foreseen: Fleet) -> list[str]:
    """Returns alerts for devices that were forecast without their data, and for limits on unknown homes."""
    needs = {name: devices.needs_weather for name, devices in foreseen.kinds.items() if devices.needs_weather}
    missing = context.at_decision.frame("weather", context.day.times).isna().sum()
    alerts = [
        f"{name}: the weather has no {column} for {counted(missing[column], 'step')}, so they are planned on "
        "earlier days' "
        "weather; check sources.weather"
        for name, column in needs.items()
        if missing[column]
    ]
    cars = foreseen.kinds.get("cars")
    if isinstance(cars, Cars) and context.config.sources.charging:
        unknown = cars.device_id[np.isnan(cars.last_seen).ravel()].tolist()
        alerts += [
            f"{counted(len(unknown), 'car has', 'cars have')} no recent session in sources.charging, such as {c!r}"
            for c in unknown[:1]
        ]
    if context.config.grid.home_limits:
        listed = context.run.table("begin", "home_limits")["home_id"]
        unknown = listed[~listed.isin(context.homes.home_id)].tolist()
        alerts += [
            f"grid.home_limits: {counted(len(unknown), 'home has', 'homes have')} a limit but no meter readings, "
            f"such as {h!r}"
            for h in unknown[:1]
        ]
    return alerts


def physical_range_kw(context: Context) -> tuple[Array, Array]:
    """Returns the lowest and the highest power that the homes and their devices could take in each step."""
    net_kw = np.concatenate([context.net_load.quantiles, context.scenarios.net_load_kw])
    low_kw, high_kw = context.devices.reach_kw()
    least_kw, most_kw = net_kw.min(axis=0) + low_kw, net_kw.max(axis=0) + high_kw
    if context.run._has("reach", "reach"):
        reach = context.run.table("reach", "reach")  # where a request outlasts the stored energy
        return np.fmax(least_kw, reach["least_kw"].to_numpy()), np.fmin(most_kw, reach["most_kw"].to_numpy())
    return least_kw, most_kw


def day_ahead_problem(context: Context, fleet: Fleet, start: Handover, method: Method) -> Problem:
    """Builds the day-ahead problem for a planning method.

    deterministic:  median price and median net load
    stochastic:     scenarios of price and net load, plus the forecast error that a re-solve will still face
    robust:         median price, and the worst net load within median +- gamma * (q90 - q10) / 2
    hybrid:         price scenarios, with the robust method's net load
    """
    config, view, scenarios, net_load = context.config, context.at_decision, context.scenarios, context.net_load
    planning = config.planning
    if method in ("stochastic", "hybrid"):
        probability, price_eur_mwh = scenarios.probability, scenarios.price_eur_mwh
    else:
        probability, price_eur_mwh = np.ones(1), context.price.median[None]
        fleet = fleet.map(lambda devices: devices.expected(scenarios.probability))
    problem = Problem(
        horizon=terms.horizon(context, view, 0, probability @ price_eur_mwh),
        fleet=_offered(context, fleet),
        probability=probability,
        price_eur_kwh=price_eur_mwh / 1000,
        net_load_kw=np.tile(net_load.median, (len(probability), 1)),
        spread_eur_kwh=terms.spread_eur_kwh(context),
        grid=terms.limits(context, view, start.position_kw, start.metered_kw),
        surprise=Surprise(np.zeros((1, len(context.day)))),
        curve_points=planning.curve_points,
        curve_caution=planning.curve_caution,
        position_range_kw=physical_range_kw(context),
        homes=terms.home_terms(context, view, price_eur_mwh, start),
        recourse=planning.recourse,
        risk_weight=planning.risk_weight,
        risk_level=planning.risk_level,
    )
    if method == "stochastic":
        # A scenario foresees its own day, which no re-solve will; what a re-solve cannot see is priced beside it.
        offsets_kw = np.array([part.mean(axis=0) for part in np.array_split(net_load.surprise_kw, _SURPRISE_OFFSETS)])
        day_ahead_kw = np.array([net_load.quantile((i + 0.5) / _SURPRISE_OFFSETS) for i in range(_SURPRISE_OFFSETS)])
        surprise = Surprise(offsets_kw, day_ahead_kw=day_ahead_kw)
        return replace(problem, net_load_kw=scenarios.net_load_kw, surprise=surprise)
    if method in ("robust", "hybrid"):
        margin_kw = planning.gamma * (net_load.quantile(0.9) - net_load.quantile(0.1)) / 2
        budget = None if planning.gamma_budget_hours is None else planning.gamma_budget_hours / context.day.step_hours
        return replace(problem, surprise=Surprise(np.array([-margin_kw, margin_kw]), True, budget))
    return problem


def _offered(context: Context, fleet: Fleet) -> Fleet:
    planning = context.config.planning
    shares = {"batteries": planning.battery_flexibility, "cars": planning.car_flexibility}
    return Fleet({name: d.offered(shares[name]) if shares.get(name, 1) < 1 else d for name, d in fleet.kinds.items()})
