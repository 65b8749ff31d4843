import numpy as np
import pytest
from scipy.stats import norm
from sklearn.metrics import mean_pinball_loss

from hems_tasks.forecast.scores import energy_score, pinball, score
from hems_tasks.forecast.values import LEVELS

NORMAL = norm.ppf(LEVELS)[:, None]


def test_pinball_loss_agrees_with_scikit_learn():
    actual = np.array([-2.0, 0.3, 1.0])
    quantiles = NORMAL.repeat(3, axis=1)
    expected = [mean_pinball_loss(actual, row, alpha=level) for level, row in zip(LEVELS, quantiles, strict=True)]
    assert pinball(quantiles, actual) == pytest.approx(expected)


@pytest.mark.parametrize("z", [0.0, 0.7, -2.0])
def test_crps_is_near_the_closed_form_for_a_normal(z):
    exact = z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - 1 / np.sqrt(np.pi)
    assert score(NORMAL, np.array([z])).crps == pytest.approx(exact, abs=0.015)


def test_unknown_outcomes_count_for_nothing():
    found = score(NORMAL.repeat(3, axis=1), np.array([1.0, np.nan, -3.0]))
    assert (found.mae, found.coverage_pct) == (2, 50)
    assert np.isnan(score(NORMAL, np.array([np.nan])).crps)


def test_energy_score_of_two_weighted_paths():
    paths = np.array([[1.0, 1.0], [5.0, 5.0]])
    # 0.75 * 1 + 0.25 * 3 from the outcome, less 0.75 * 0.25 * 4 between them.
    assert energy_score(paths, np.array([2.0, 2.0]), np.array([0.75, 0.25])) == pytest.approx(0.75)
