"""Bids for a fleet that is steered home by home: fits the curves to what the homes will do in each scenario."""

import time
from dataclasses import replace

import numpy as np

from hems_tasks.devices.base import Flows
from hems_tasks.devices.fleet import Fleet
from hems_tasks.layout import Array
from hems_tasks.optimize._by_home.outlook import HomeOutlook
from hems_tasks.optimize._by_home.resolve import HomePlan, plan_coupled, plan_homes
from hems_tasks.optimize._solved import solve
from hems_tasks.optimize.model import build
from hems_tasks.optimize.pooling import Grouping
from hems_tasks.optimize.problem import Plan, Problem
from hems_tasks.optimize.settings import SolverSettings

_SAMPLED_HOMES = 400
"""How many homes are planned in every scenario. The others are planned only in the expected scenario."""


def bid_by_home(problem: Problem, outlook: HomeOutlook, settings: SolverSettings) -> Plan:
    """Plans the homes in each scenario, and then solves for the bid curves with the devices' power fixed."""
    started, count, probability = time.perf_counter(), len(problem.horizon.steps), problem.probability
    expected_fleet = problem.fleet.map(lambda devices: devices.expected(probability))
    expected = plan_homes(_under(problem, probability, expected_fleet), outlook, settings, count)
    devices_kw, own_eur = _by_scenario(problem, outlook, expected)
    fitted = replace(problem, homes=None)
    solved = solve(
        build(fitted, problem.fleet, Grouping({}), own_eur, {"devices": [[Flows(kw)] for kw in devices_kw.tolist()]}),
        settings,
    )
    schedule, band_kw = expected.schedule(count, first_is_now=False)
    return Plan(
        curves=solved.curves(),
        schedule=schedule,
        excess_kw=probability @ problem.grid.excess_kw(solved.metered_kw()),
        shortfall_kwh=max(expected.coupling.shortfall_kwh, float(schedule.unserved_kwh.sum())),
        report=replace(solved.report, status="feasible", bound_eur=None, seconds=time.perf_counter() - started),
        band_kw=band_kw,
    )


def _by_scenario(problem: Problem, outlook: HomeOutlook, expected: HomePlan) -> tuple[Array, Array]:
    """Returns the devices' power, [scenario, step], and all costs but the market's, [scenario].

    power[s] = expected power + scale * (the sample's power in s - the sample's power in the expected scenario)
    """
    scenarios, count = len(problem.probability), len(problem.horizon.steps)
    devices_kw = np.tile(expected.devices_kw, (scenarios, 1))
    own_eur = np.full(scenarios, _stores_eur(expected) + _others_eur(expected, outlook))
    if scenarios == 1 or not problem.recourse:
        return devices_kw, own_eur
    sample, usual, scale = outlook, expected, 1.0
    if len(outlook.home_id) > _SAMPLED_HOMES:
        sample, scale = _sample(expected, outlook)
        rest_kw = expected.response.total_kw - scale * _power_kw(expected, sample, outlook)
        usual = plan_coupled(expected.problem, sample, expected.coupling, count, rest_kw, scale)
    rest_kw = expected.response.total_kw - scale * usual.response.total_kw
    for s, weights in enumerate(np.eye(scenarios)):
        one = _under(problem, weights, problem.fleet.map(lambda devices: devices.in_scenario(s)))  # noqa: B023
        planned = plan_coupled(one, sample, expected.coupling, count, rest_kw, scale)
        devices_kw[s] += scale * (planned.devices_kw - usual.devices_kw)
        own_eur[s] += scale * (_stores_eur(planned) - _stores_eur(usual))
    return devices_kw, own_eur


def _under(problem: Problem, weights: Array, fleet: Fleet) -> Problem:
    """Returns the problem with one scenario: the mean of its scenarios under `weights`."""

    def mean(values: Array) -> Array:
        return (weights @ values)[None]

    homes = problem.homes
    if homes is not None:
        homes = replace(homes, import_eur_kwh=mean(homes.import_eur_kwh), export_eur_kwh=mean(homes.export_eur_kwh))
    return replace(
        problem,
        fleet=fleet,
        probability=np.ones(1),
        price_eur_kwh=mean(problem.price_eur_kwh),
        net_load_kw=mean(problem.net_load_kw),
        surprise=replace(problem.surprise, day_ahead_kw=None),
        homes=homes,
        risk_weight=0.0,
    )


def _sample(expected: HomePlan, outlook: HomeOutlook) -> tuple[HomeOutlook, float]:
    """Samples homes across all sizes of store. Also returns the ratio of the fleet's store size to the sample's."""
    stores = expected.homes.stores
    size_kw = np.concatenate([devices.size() for devices in expected.problem.fleet])[stores.device]
    home_kw = np.bincount(stores.home, size_kw, len(outlook.home_id))
    places = ((np.arange(_SAMPLED_HOMES) + 0.5) * len(home_kw) / _SAMPLED_HOMES).astype(int)
    some = np.sort(np.argsort(home_kw, kind="stable")[places])
    sample = replace(outlook, **{name: getattr(outlook, name)[some] for name in ("home_id", "net_kw", "offsets_kw")})
    return sample, float(home_kw.sum() / home_kw[some].sum())


def _power_kw(planned: HomePlan, sample: HomeOutlook, outlook: HomeOutlook) -> Array:
    is_sampled = outlook.home_id.isin(sample.home_id)[planned.homes.stores.home]
    return planned.response.stores["power_kw"][:, is_sampled].sum(axis=1)


def _stores_eur(planned: HomePlan) -> float:
    """Returns the stores' wear and their effect on retail costs, less the value of the energy gained by midnight."""
    found, records, problem = planned.response.stores, planned.homes.stores.records, planned.problem
    own_eur = found["own_eur"].sum() - records["end_eur_kwh"] @ (found["level_kwh"][-1] - records["level_kwh"])
    if problem.homes is not None:
        own_eur += problem.horizon.step_hours * problem.homes.export_eur_kwh[0] @ planned.response.total_kw
    return float(own_eur)


def _others_eur(planned: HomePlan, outlook: HomeOutlook) -> float:
    """Returns the homes' retail costs without the stores, plus the costs of the other kinds of device."""
    problem, coupling = planned.problem, planned.coupling
    others_eur = float(sum(trace.cost_eur.sum() for trace in coupling.others.values()))
    if (terms := problem.homes) is None:
        return others_eur
    home_kw, own = terms.loads.net_kw(problem.net_load_kw[0]), terms.loads.home_id.get_indexer(outlook.home_id)
    home_kw[own] = outlook.net_kw[:, : home_kw.shape[1]]
    home_kw += coupling.by_home_kw(terms.loads.home_id)
    drawn_kw, fed_kw = np.maximum(home_kw, 0).sum(axis=0), np.maximum(-home_kw, 0).sum(axis=0)
    meters_eur = problem.horizon.step_hours * (terms.import_eur_kwh[0] @ drawn_kw - terms.export_eur_kwh[0] @ fed_kw)
    return others_eur + float(meters_eur)
