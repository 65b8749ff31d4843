from dataclasses import replace

import numpy as np
import pytest
from pyomo.core import Block, ConcreteModel, Constraint, NonNegativeReals, Objective, Var

from hems_tasks.devices.appliance import Appliances
from hems_tasks.devices.base import Horizon
from hems_tasks.devices.fleet import Fleet
from hems_tasks.optimize.settings import SolverSettings
from hems_tasks.optimize.solver import Solver
from hems_tasks.sharing.household import Household, Terms, add_household
from hems_tasks.sharing.market import run_market
from hems_tasks.sharing.member import Member
from hems_tasks.sharing.prices import Prices
from hems_tasks.sharing.scenarios import own_scenarios
from hems_tasks.sharing.settings import SharingSettings
from tests.problems import batteries, devices, tanks

METHODS = ["parallel", "sequential"]


def home(name, net_load_kw, *kinds, **more):
    net_kw = np.atleast_2d(np.array(net_load_kw, float))
    fleet = Fleet({type(kind).__name__: kind for kind in kinds})
    return Household(name, fleet, np.full(len(net_kw), 1 / len(net_kw)), net_kw, **more)


def terms(sell, fee=0.2, spread=0.03):
    sell = np.array(sell, float)
    return Terms(Horizon(range(len(sell)), 1.0), Prices(sell + fee, sell), spread)


def street(seed, lowest=0.03):
    """Eight homes over twelve steps, with sun in the middle."""
    rng, sun = np.random.default_rng(seed), np.sin(np.linspace(-0.6, 3.7, 12)).clip(0)
    homes = []
    for i in range(8):
        net_kw = rng.gamma(4, 0.25, (3, 12)) - rng.choice([0, 3, 5]) * rng.uniform(0.6, 1, (3, 1)) * sun
        battery = batteries(capacity_kwh=rng.uniform(3, 9), power_kw=2.5, charge_efficiency=0.9)
        homes.append(home(f"h{i}", net_kw, *[[], [battery], [tanks(rng.uniform(0, 0.8, 12))]][i % 3]))
    return homes, terms(0.15 - (0.15 - lowest) * sun + rng.normal(0, 0.01, 12), fee=0.1)


def central_optimum_eur(homes, stated):
    """One MILP that sees every home, and trades only the community's net quantity."""
    m, steps, retail = ConcreteModel(), stated.horizon.steps, stated.retail
    m.home = Block(range(len(homes)))
    parts = [add_household(m.home[i], one, stated) for i, one in enumerate(homes)]
    m.bought, m.sold = Var(steps, domain=NonNegativeReals), Var(steps, domain=NonNegativeReals)
    m.net = Constraint(steps, rule=lambda _, t: m.bought[t] - m.sold[t] == sum(part.power_kw[t] for part in parts))
    trade_eur = sum(retail.buy_eur_kwh[t] * m.bought[t] - retail.sell_eur_kwh[t] * m.sold[t] for t in steps)
    m.cost = Objective(expr=trade_eur + sum(part.cost_eur for part in parts))
    pairs = [pair for part in parts for pair in part.either_or]
    return Solver(m, pairs, SolverSettings(gap=0.0005, binaries="all")).solve().cost_eur


def test_a_home_alone_buys_the_newsvendors_quantile():
    # One kWh too few costs 0.03 and one too many 0.02 + 0.03, so it covers 3/8 of the outcomes: 2 of 1, 2, 3, 4.
    member = Member(home("a", [[1], [2], [3], [4]]), terms([0.1], fee=0.02))
    assert member.alone_kwh == pytest.approx([2])
    assert member.alone_eur == pytest.approx(2 * 0.12 + (3 * 0.15 - 0.07) / 4)


@pytest.mark.parametrize("method", METHODS)
def test_a_seller_and_a_buyer_split_the_fee_at_the_papers_prices(method):
    found = run_market([home("a", [4]), home("b", [-2])], terms([0.1]), SharingSettings(method=method))
    assert found.converged
    assert found.alone_eur == pytest.approx([1.2, -0.2])
    assert found.shared_eur.sum() == pytest.approx(0.6)
    assert found.internal_eur == pytest.approx([4 * 0.225, -2 * 0.15])


def test_a_battery_stores_its_neighbours_sun_and_gains_by_it():
    homes = [home("sunny", [-2, 2]), home("store", [0, 0], batteries(power_kw=2.0, charge_efficiency=0.9))]
    found = run_market(homes, terms([0.1, 0.1]), SharingSettings())
    assert found.alone_eur == pytest.approx([0.4, 0])
    assert found.quantity_kwh[1] == pytest.approx([2, -1.8], abs=0.03)
    assert found.shared_eur.sum() == pytest.approx(0.2 * 0.3, abs=0.005)
    assert found.shared_eur[1] < -0.1
    assert found.shared_eur[0] <= 0.4 + 1e-9


@pytest.mark.parametrize(("seed", "lowest"), [(1, 0.03), (2, 0.0), (3, -0.06), (4, -0.3)])
def test_parallel_rounds_reach_the_central_optimum(seed, lowest):
    homes, stated = street(seed, lowest)
    found, best_eur = run_market(homes, stated, SharingSettings()), central_optimum_eur(homes, stated)
    assert found.converged
    assert found.central_bound_eur <= best_eur + 1e-6
    assert found.shared_eur.sum() - best_eur <= 0.05 * (found.alone_eur.sum() - best_eur)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("max_rounds", [1, 2, pytest.param(12, marks=pytest.mark.slow)])
@pytest.mark.parametrize("lowest", [0.03, -0.3])
def test_books_balance_and_no_home_loses_wherever_the_rounds_stop(method, max_rounds, lowest):
    homes, stated = street(5, lowest)
    found = run_market(homes, stated, SharingSettings(method=method, max_rounds=max_rounds))
    net_kwh, retail = found.quantity_kwh.sum(axis=0), stated.retail
    outside_eur = net_kwh.clip(min=0) @ retail.buy_eur_kwh + net_kwh.clip(max=0) @ retail.sell_eur_kwh
    assert (found.internal_eur + found.guarantee_eur).sum() == pytest.approx(outside_eur)
    assert (found.shared_eur <= found.alone_eur + 1e-8).all()
    assert found.shared_eur.sum() < found.alone_eur.sum() - 0.1
    assert len(found.changes) <= max_rounds
    assert max_rounds > 1 or not found.converged


@pytest.mark.parametrize("fee", [0, -0.1])
def test_without_a_margin_every_home_keeps_its_own_cost(fee):
    homes, stated = street(6)
    stated = replace(stated, retail=Prices(stated.retail.sell_eur_kwh + fee, stated.retail.sell_eur_kwh))
    found = run_market(homes, stated, SharingSettings())
    assert found.converged
    assert found.shared_eur == pytest.approx(found.alone_eur)


def test_a_home_earns_nothing_from_itself_where_selling_pays_more_than_buying():
    assert Member(home("a", [[1], [-1]]), terms([0.3], fee=-0.2)).alone_eur >= 0


def test_a_home_keeps_its_connection_limit():
    member = Member(home("a", [0, 3], batteries(power_kw=2.0), max_import_kw=2), terms([0.2, 0.1]))
    assert member.alone_kwh == pytest.approx([1, 2])


def test_scenarios_are_the_homes_own_whole_days_and_the_latest_weigh_most():
    load_kw = np.array([[1, np.nan], [2, 2], [4, 4.0]])
    found = own_scenarios(load_kw, load_kw / 2, count=5)
    assert found.net_load_kw.tolist() == [[1, 1], [2, 2]]
    assert found.probability[0] > found.probability[1]
    assert own_scenarios(load_kw[:1], load_kw[:1], count=5) is None


@pytest.mark.slow
def test_appliances_run_whole_and_still_come_close_to_the_central_optimum():
    homes, stated = street(7)
    liked, anytime = np.linspace(0, 1, 12)[None], np.ones((1, 12), bool)
    washer = devices(Appliances, power_kw=2.0, duration_hours=2.0, comfort_eur=0.2).preferring(liked, anytime, 1.0)
    homes = [replace(one, fleet=Fleet({**one.fleet.kinds, "washer": washer})) for one in homes]
    found, best_eur = run_market(homes, stated, SharingSettings()), central_optimum_eur(homes, stated)
    assert found.converged
    assert (found.shared_eur <= found.alone_eur + 1e-8).all()
    assert found.central_bound_eur <= best_eur + 1e-6
    assert -0.0005 * best_eur <= found.shared_eur.sum() - best_eur <= 0.02 * best_eur


def test_an_appliance_is_not_spread_thin_over_the_sunny_steps():
    # Half a cycle in each step would be free. A whole one buys 1 kWh at 0.30 and sells 1 kWh at 0.10.
    washer = devices(Appliances, power_kw=2.0, duration_hours=1.0).preferring(np.ones((1, 2)), np.ones((1, 2), bool), 1)
    member = Member(home("a", [-1, -1], washer), terms([0.1, 0.1]))
    assert sorted(member.alone_kwh) == pytest.approx([-1, 1])
    assert (member.alone_eur, member.alone_bound_eur) == pytest.approx((0.2, 0.2))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_a_home_with_several_appliances_plans_within_one_percent_of_its_optimum(seed):
    rng, stated = np.random.default_rng(seed), terms(np.linspace(0.1, 0.12, 12))
    sizes = {"power_kw": rng.uniform(1, 3, 4), "duration_hours": [1.0, 2.0, 2.0, 3.0], "comfort_eur": 0.1}
    machines = devices(Appliances, 4, **sizes).preferring(rng.uniform(0, 1, (4, 12)), np.ones((4, 12), bool), 1.0)
    one = home("a", rng.normal(-1.2, 0.4, (3, 12)), machines, batteries(capacity_kwh=0.5))
    member, best_eur = Member(one, stated), central_optimum_eur([one], stated)
    assert member.alone_bound_eur <= best_eur + 1e-6
    assert member.alone_eur == pytest.approx(best_eur, rel=0.011)
