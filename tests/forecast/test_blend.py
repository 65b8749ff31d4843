from dataclasses import replace

import numpy as np
import pytest
from sklearn.linear_model import Ridge

from hems_tasks.forecast.fit import forecast
from hems_tasks.forecast.methods.blend.learners import folds, forest, ridge
from hems_tasks.forecast.settings import SERIES, ForecastSettings
from tests.forecast.histories import ZONE, delivery, history, world


def blend(series, day, table, **changes):
    found = forecast(series, replace(history(series, day, table), **changes), ForecastSettings())
    assert found.method == "blend"
    return found


def error(found, table):
    return np.abs(found.median - table[found.series].reindex(found.times)).mean()


def test_held_out_predictions_equal_refits_without_the_week():
    rng = np.random.default_rng(0)
    basis, weight, fold = rng.standard_normal((80, 5)), rng.uniform(0.5, 1, 80), folds(np.ones(80, bool))
    target = basis @ rng.standard_normal((5, 2)) + rng.standard_normal((80, 2))
    weight[-1] = 0
    mean = np.average(target, axis=0, weights=weight)
    found = ridge(basis, target, weight, fold, penalty=3.0)
    for held in np.unique(fold):
        rest = fold != held
        refit = Ridge(3.0, fit_intercept=False).fit(basis[rest], target[rest] - mean, weight[rest])
        np.testing.assert_allclose(found[~rest], mean + refit.predict(basis[~rest]))


def test_trees_cannot_recall_a_week_that_they_predict():
    fold = folds(np.ones(140, bool)).repeat(10)
    target = (-1.0) ** fold  # only a week's own rows tell its sign
    found = forest(fold[:, None], target, np.ones(len(fold)), fold)
    assert np.mean(found * target) < 0


@pytest.mark.slow
@pytest.mark.parametrize("series", SERIES)
def test_the_band_holds_four_outcomes_in_five(series):
    inside = []
    # A price errs by whole days, so it takes more of them to count.
    for seed in range(40 if series == "price" else 12):
        day = delivery()
        table = world(day, 50, seed=seed)
        found, truth = blend(series, day, table), table[series].reindex(day.times).to_numpy()
        inside += list(((found.quantile(0.1) <= truth) & (truth <= found.quantile(0.9)))[truth > 1])
    assert 0.7 < np.mean(inside) < 0.9


def test_at_every_step_one_path_in_ten_lies_above_the_band():
    found = blend("price", delivery(), world(delivery(), 120))
    assert (found.paths > found.quantile(0.9)).mean(axis=0) == pytest.approx(0.1, abs=0.01)


def test_pv_follows_shade_that_began_two_weeks_ago():
    day = delivery()
    table = world(day, 120)
    table.loc[(table.index >= day.shifted(-14).start) & (table.index.hour >= 12), "pv"] *= 0.6
    found, afternoon = blend("pv", day, table), day.times.hour >= 12
    assert found.median[afternoon].sum() / table["pv"][day.times[afternoon]].sum() == pytest.approx(1, abs=0.12)


def test_weather_that_moves_the_price_is_used():
    day = delivery()
    table = world(day, 90)
    table.loc[day.start :, "cloud_cover_pct"] = 95
    table["price"] += table["cloud_cover_pct"]
    without = blend("price", day, table, weather=table[[]])
    assert error(blend("price", day, table), table) < 0.4 * error(without, table)


def test_weather_that_does_not_move_the_price_changes_nothing():
    day = delivery()
    table = world(day, 120)
    np.testing.assert_array_equal(blend("price", day, table).paths, blend("price", day, table, weather=table[[]]).paths)


@pytest.mark.parametrize("method", ["blend", "kernel"])
def test_irradiance_alone_tells_a_dark_day(method):
    day = delivery()
    table = world(day, 60)
    table.loc[day.start :, "pv"] *= 0.35 / (1 - 0.007 * table["cloud_cover_pct"].iloc[-1])
    seen = history("pv", day, table.assign(ghi_w_m2=22 * table["pv"]).drop(columns="cloud_cover_pct"))
    assert error(forecast("pv", seen, ForecastSettings(pv=method)), table) < 0.2 * table["pv"][day.start :].mean()


def test_a_public_holiday_is_priced_like_a_sunday():
    day = delivery("2024-05-20")  # Whit Monday
    table = world(day, 120)
    working = blend("price", day, table, zone=None)
    assert (working.median - blend("price", day, table).median).mean() == pytest.approx(20, abs=8)


def test_the_pattern_within_the_hour_is_learned_days_after_prices_go_to_quarter_hours():
    day = delivery("2025-10-06", 15)
    table = world(day, 60, data_minutes=60)
    saw = np.array([15, 5, -5, -15])
    table["price"] += np.where(table.index >= day.shifted(-5).start, saw[table.index.minute // 15], 0)
    quarters = blend("price", day, table).median.reshape(-1, 4)
    np.testing.assert_allclose(quarters.mean(axis=0) - quarters.mean(), saw, atol=2)


def test_load_keeps_to_the_wall_clock_and_pv_to_the_sun_after_a_clock_change():
    day = delivery("2024-04-02")
    table = world(day, 40)
    assert day.times[blend("load", day, table).median.argmax()].tz_convert(ZONE).hour in (19, 20)
    pv = blend("pv", day, table).median
    assert np.average(day.times.hour, weights=pv) == pytest.approx(11.2, abs=0.2)
