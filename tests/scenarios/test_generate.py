import numpy as np
import pytest

from hems_tasks.scenarios.generate import generate
from hems_tasks.scenarios.settings import ScenarioSettings
from tests.forecast.histories import from_paths, persistent_noise

SUN = persistent_noise(150, seed=1)
PRICE = from_paths("price", 80 - 20 * SUN)
LOAD = from_paths("load", 30 + 2 * persistent_noise(150, seed=2))
PV = from_paths("pv", (10 + 5 * SUN).clip(min=0))


def scenarios(seed=0, **settings):
    return generate(PRICE, LOAD, PV, ScenarioSettings(**settings), seed)


def correlation(left, right):
    return np.corrcoef(left.ravel(), right.ravel())[0, 1]


def test_joint_days_keep_the_dependence_between_hours_and_between_series():
    found = scenarios()
    assert len(np.unique(found.price_eur_mwh, axis=0)) == 1000
    assert correlation(found.price_eur_mwh[:, 1:], found.price_eur_mwh[:, :-1]) == pytest.approx(0.8, abs=0.03)
    assert correlation(found.price_eur_mwh, found.pv_kw) < -0.98
    assert found.price_eur_mwh.std() == pytest.approx(20, rel=0.05)
    assert found.pv_kw.min() >= 0


def test_the_seed_decides_the_sample():
    assert (scenarios(1).load_kw == scenarios(1).load_kw).all()
    assert (scenarios(1).load_kw != scenarios(2).load_kw).any()


def test_monte_carlo_errors_are_independent_and_of_the_forecasts_size():
    found = scenarios(method="monte_carlo")
    errors = found.price_eur_mwh - PRICE.median
    assert abs(correlation(errors[:, 1:], errors[:, :-1])) < 0.03
    assert errors.std() == pytest.approx(20, rel=0.05)
    assert found.pv_kw.min() >= 0


@pytest.mark.parametrize("reduction", ["backward", "forward", "kmeans"])
def test_a_tree_holds_every_combination_with_the_product_of_their_probabilities(reduction):
    found = scenarios(method="monte_carlo", count=100, branches=3, reduction=reduction)
    assert len(found) == 27
    marginals = []
    for values in (found.price_eur_mwh, found.load_kw, found.pv_kw):
        branch = np.unique(values, axis=0, return_inverse=True)[1]
        marginals.append(np.bincount(branch, found.probability)[branch])
    assert found.probability == pytest.approx(np.prod(marginals, axis=0))


def test_interval_scenarios_are_the_corners_of_the_bands_that_optimism_chooses():
    found = scenarios(method="interval", optimism_price=1, optimism_pv=0)
    price, pv = np.quantile(PRICE.paths, [0.5, 0.9], axis=0), np.quantile(PV.paths, [0.1, 0.5], axis=0)
    assert found.probability.tolist() == [0.25] * 4
    np.testing.assert_allclose(found.price_eur_mwh, price[[0, 0, 1, 1]])
    np.testing.assert_allclose(found.pv_kw, pv[[0, 1, 0, 1]])


@pytest.mark.parametrize(
    ("optimism", "levels", "probability"), [(0.5, [0.9, 0.1, 0.5], [0.3, 0.3, 0.4]), (0, [0.1, 0.5], [0.6, 0.4])]
)
def test_interstoch_has_high_low_and_central_pv(optimism, levels, probability):
    found = scenarios(method="interstoch", optimism_pv=optimism)
    assert found.probability == pytest.approx(probability)
    np.testing.assert_allclose(found.pv_kw, np.quantile(PV.paths, levels, axis=0))
