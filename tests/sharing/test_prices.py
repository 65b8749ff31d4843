import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from hems_tasks.sharing.prices import Prices, credits_eur, internal_prices, settled_guarantee_eur

PRICE = arrays(float, 6, elements=st.sampled_from([-0.5, -0.1, -0.05, 0, 1e-9, 0.01, 0.1, 0.3, 4]))
ENERGY = arrays(float, (4, 6), elements=st.integers(-30, 30).map(lambda tenths: tenths / 10))


def prices_for(buy, sell, *energy_kwh):
    found = internal_prices(Prices(np.array([buy]), np.array([sell])), np.array(energy_kwh, float)[:, None])
    return found.buy_eur_kwh[0], found.sell_eur_kwh[0]


@pytest.mark.parametrize("ratio", [0, 0.1, 0.5, 0.9, 1])
def test_ordinary_prices_follow_the_papers_equation_19(ratio):
    buy, sell = 0.3, 0.1
    paper_sell = sell * buy / ((buy - sell) * ratio + sell)
    assert prices_for(buy, sell, 10, -10 * ratio) == pytest.approx((paper_sell * ratio + buy * (1 - ratio), paper_sell))


def test_a_surplus_brings_both_prices_down_to_the_retail_sell_price():
    assert prices_for(0.3, 0.1, 1, -5) == pytest.approx((0.1, 0.1))


@pytest.mark.parametrize("sell", [0.0, -0.05, -0.1, -0.4])
def test_prices_fall_with_supply_at_zero_and_negative_retail_prices(sell):
    buying, selling = np.array([prices_for(sell + 0.1, sell, 10, -supply) for supply in range(11)]).T
    assert (np.diff(buying) < 0).all()
    assert (np.diff(selling) < 0).all()
    assert (buying[0], selling[0], buying[-1], selling[-1]) == pytest.approx((sell + 0.1, sell + 0.1, sell, sell))


def test_nothing_is_shared_where_selling_pays_more_than_buying():
    assert prices_for(0.1, 0.3, 2, -1) == (0.1, 0.3)


@given(PRICE, PRICE, ENERGY)
def test_each_steps_books_balance_and_nobody_does_worse_than_at_retail(buy, sell, energy_kwh):
    found = internal_prices(Prices(buy, sell), energy_kwh)
    paid_eur = np.where(energy_kwh > 0, found.buy_eur_kwh, found.sell_eur_kwh) * energy_kwh
    retail_eur, net_kwh = np.where(energy_kwh > 0, buy, sell) * energy_kwh, energy_kwh.sum(axis=0)
    outside_eur = np.where(buy > sell, np.where(net_kwh > 0, buy, sell) * net_kwh, retail_eur.sum(axis=0))
    assert paid_eur.sum(axis=0) == pytest.approx(outside_eur, abs=1e-9)
    assert (paid_eur <= retail_eur + 1e-9).all()


def test_only_what_the_meter_bears_out_is_credited():
    retail = Prices(np.array([0.3]), np.array([0.1]))
    traded_kwh, metered_kwh = np.array([[4.0], [-3], [-2], [0]]), np.array([[5.0], [-2], [1], [-7]])
    credit_eur, shared_kwh = credits_eur(retail, traded_kwh, metered_kwh)
    # 2 kWh meet 4: sellers get 0.03 / (0.2 * 0.5 + 0.1) = 0.15, and buyers pay (0.15 + 0.3) / 2.
    assert shared_kwh.ravel() == pytest.approx([2, -2, 0, 0])
    assert credit_eur.ravel() == pytest.approx([4 * 0.075, 2 * 0.05, 0, 0])


def test_the_guarantee_is_settled_as_far_as_delivered_and_never_beyond_a_homes_credit():
    traded_kwh, promised_eur = np.array([[2.0], [2.0], [-4.0]]), np.array([0.3, 0.1, -0.4])

    def settled(credit_eur, metered_kwh):
        return settled_guarantee_eur(promised_eur, np.array(credit_eur), traded_kwh, np.array(metered_kwh))

    assert settled([1, 1, 0], [[2], [3], [-4]]) == pytest.approx(promised_eur)
    assert settled([1, 1, 0], [[2], [2], [-2]]) == pytest.approx([0.15, 0.05, -0.2])
    assert settled([0.1, 1, 0], [[2], [2], [-4]]) == pytest.approx([0.1, 0.1, -0.2])
