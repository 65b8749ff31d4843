"""The imbalance price forecast, on made-up gaps whose right forecast is known."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

from hems_tasks.errors import HemsError
from hems_tasks.forecast._imbalance import ImbalanceModel, Quarters
from hems_tasks.forecast.values import LEVELS

KEPT, SHOCK = 0.7, 60.0


def quarters(days, seed=0, apart=0.0):
    """Each gap is 70% of the one before, plus a normal shock."""
    count = 96 * days
    gap = lfilter([1], [1, -KEPT], np.random.default_rng(seed).normal(0, SHOCK, count))
    prices = 80 + np.array([gap - apart, gap + apart])
    return Quarters(np.arange(count) % 96, np.full(count, 80.0), prices, np.full(count, np.nan))


def forecasts(model, later, lead):
    """Origins, and [long or short, origin], each made with all later prices hidden."""
    origins, found = np.arange(100, len(later.slot) - lead, 3), []
    for origin in origins:
        is_known = np.arange(len(later.slot)) <= origin
        known = replace(later, imbalance_eur_mwh=np.where(is_known, later.imbalance_eur_mwh, np.nan))
        found.append(model.gaps_eur_mwh(known, origin, np.array([origin + lead]))[:, 0])
    return origins, np.array(found).T


@pytest.mark.parametrize("lead", [1, 2, 5])
def test_two_weeks_are_enough_to_come_near_the_best_forecast_with_calibrated_bands(lead):
    model, later = ImbalanceModel.fit(quarters(14)), quarters(10, seed=1)
    origins, gaps = forecasts(model, later, lead)
    before, actual = later.gap_eur_mwh[0, origins], later.gap_eur_mwh[0, origins + lead]
    assert np.std(actual - gaps[0]) < 1.05 * np.std(actual - KEPT**lead * before)
    quantiles = model.quantiles_eur_mwh(gaps, np.full(len(origins), lead))[0]
    assert (np.diff(quantiles, axis=0) >= 0).all()
    assert 0.72 < np.mean((quantiles[LEVELS.index(0.1)] < actual) & (actual < quantiles[LEVELS.index(0.9)])) < 0.88


def test_swings_have_no_mean_and_are_as_large_as_the_news_to_come():
    swings = ImbalanceModel.fit(quarters(60)).swings_eur_mwh(np.array([2, 24]), np.array([2]))
    assert swings[0] == pytest.approx(0)
    news = KEPT**2 * SHOCK / np.sqrt(1 - KEPT**2)
    assert swings[1] == pytest.approx(news * np.array([-1.09, 0, 1.09]), abs=0.15 * news)  # a normal's thirds


def test_dual_prices_keep_their_distance():
    gaps = forecasts(ImbalanceModel.fit(quarters(14, apart=25)), quarters(2, seed=1, apart=25), 2)[1]
    assert gaps[1] - gaps[0] == pytest.approx(50, abs=1)


def test_spikes_and_gaps_in_the_history_leave_ordinary_forecasts_sound():
    past, later = quarters(14), quarters(10, seed=1)
    past.imbalance_eur_mwh[:, [200, 900]] = -15_000, 9_000
    past.imbalance_eur_mwh[:, 400:500] = past.day_ahead_eur_mwh[:30] = np.nan
    origins, gaps = forecasts(ImbalanceModel.fit(past), later, 1)
    assert np.std(later.gap_eur_mwh[0, origins + 1] - gaps[0]) < 1.15 * SHOCK


def test_the_systems_imbalance_is_used_where_it_tells_more_than_the_price():
    def with_system(made):
        return replace(made, system_mw=-3 * np.roll(made.gap_eur_mwh[0], -1))

    later = with_system(quarters(4, seed=1))
    origins, gaps = forecasts(ImbalanceModel.fit(with_system(quarters(14))), later, 1)
    assert np.std(later.gap_eur_mwh[0, origins + 1] - gaps[0]) < 0.5 * SHOCK


def test_a_day_of_history_is_refused_with_the_cause():
    with pytest.raises(HemsError, match=r"needs 2 days of imbalance prices to learn from, and has 1\.0"):
        ImbalanceModel.fit(quarters(1))
