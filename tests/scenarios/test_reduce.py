import numpy as np
import pytest
from scipy.spatial.distance import cdist

from hems_tasks.scenarios.reduce import reduce
from hems_tasks.scenarios.selection import backward, forward
from hems_tasks.scenarios.settings import ScenarioSettings
from hems_tasks.scenarios.values import Scenarios

every_reduction = pytest.mark.parametrize("reduction", ["backward", "forward", "kmeans"])


def kantorovich(distance, probability, kept):
    return probability @ distance[:, sorted(kept)].min(axis=1)


def sample(count=300, steps=12):
    rng = np.random.default_rng(1)
    price, load, pv = rng.standard_normal((3, count, steps)).cumsum(axis=2)
    return Scenarios(np.full(count, 1 / count), 80 + 10 * price, 30 + load, (5 + 3 * pv).clip(min=0))


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("keep", [1, 4, 20])
def test_backward_reduction_gives_up_what_brute_force_does(seed, keep):
    rng = np.random.default_rng(seed)
    points, probability = rng.standard_normal((25, 3)), rng.dirichlet(np.ones(25))
    distance = cdist(points, points)
    kept = set(range(25))
    while len(kept) > keep:
        kept.remove(min(kept, key=lambda loser: kantorovich(distance, probability, kept - {loser})))
    assert set(backward(distance, probability, keep)) == kept


def test_probability_moves_to_the_nearest_survivor_and_the_distance_is_money():
    price = np.array([[50.0], [60.0], [150.0]])
    full = Scenarios(np.array([0.5, 0.2, 0.3]), price, np.full((3, 1), 100.0), np.zeros((3, 1)))
    kept, distance = reduce(full, ScenarioSettings(keep=2, reduction="backward", match_moments=False))
    assert kept.price_eur_mwh.ravel().tolist() == [50, 150]
    assert kept.probability == pytest.approx([0.7, 0.3])
    assert distance == pytest.approx(0.2 * 10 * 0.1)  # a fifth of the time, 10 EUR/MWh on 0.1 MW


@pytest.mark.parametrize(("spread_eur_mwh", "prices_left"), [(1, 2), (1000, 1)])
def test_the_costlier_error_is_the_one_kept_apart(spread_eur_mwh, prices_left):
    price, load = np.array([[50.0], [50], [70], [70]]), np.array([[10.0], [20], [10], [20]])
    full = Scenarios(np.array([0.4, 0.3, 0.2, 0.1]), price, load, np.zeros((4, 1)))
    kept, _ = reduce(full, ScenarioSettings(keep=2, reduction="backward", match_moments=False), spread_eur_mwh)
    assert len(np.unique(kept.price_eur_mwh)) == prices_left


@pytest.mark.parametrize("name", ["price_eur_mwh", "load_kw", "pv_kw"])
@every_reduction
def test_the_kept_set_has_the_samples_mean_and_range_and_is_stretched_up_to_twofold_to_its_spread(name, reduction):
    full = sample()
    kept, _ = reduce(full, ScenarioSettings(keep=15, reduction=reduction, match_moments=True))
    before, after = getattr(full, name), getattr(kept, name)
    np.testing.assert_allclose(kept.probability @ after, before.mean(axis=0))
    assert (after >= before.min(axis=0) - 1e-9).all()
    spread = np.sqrt(kept.probability @ (after - before.mean(axis=0)) ** 2)
    plain = getattr(reduce(full, ScenarioSettings(keep=15, reduction=reduction, match_moments=False))[0], name)
    plain_spread = np.sqrt(kept.probability @ (plain - kept.probability @ plain) ** 2)
    np.testing.assert_allclose(spread, np.minimum(before.std(axis=0), 2 * plain_spread), rtol=0.15)


@every_reduction
def test_equal_scenarios_leave_no_survivor_without_probability(reduction):
    same = np.ones((50, 4))
    kept, distance = reduce(
        Scenarios(np.full(50, 0.02), same, same, same), ScenarioSettings(keep=5, reduction=reduction)
    )
    assert kept.probability == pytest.approx([1])
    assert distance == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("seed", range(5))
def test_forward_selection_chooses_what_brute_force_does(seed):
    rng = np.random.default_rng(seed)
    points, probability = rng.standard_normal((25, 3)), rng.dirichlet(np.ones(25))
    distance, kept = cdist(points, points), set()
    while len(kept) < 6:
        kept.add(min(range(25), key=lambda new: kantorovich(distance, probability, kept | {new})))
    assert set(forward(distance, probability, 6)) == kept


def test_kmeans_keeps_the_weighted_centres():
    price = np.array([[50.0], [60.0], [150.0]])
    full = Scenarios(np.array([0.6, 0.15, 0.25]), price, np.full((3, 1), 100.0), np.zeros((3, 1)))
    kept, _ = reduce(full, ScenarioSettings(keep=2, reduction="kmeans", match_moments=False))
    order = kept.price_eur_mwh.ravel().argsort()
    assert kept.price_eur_mwh.ravel()[order] == pytest.approx([52, 150])
    assert kept.probability[order] == pytest.approx([0.75, 0.25])
