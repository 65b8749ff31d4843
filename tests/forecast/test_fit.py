from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pydantic import ValidationError

from hems_tasks.errors import HemsError
from hems_tasks.forecast.fit import forecast
from hems_tasks.forecast.settings import METHODS, SERIES, ForecastSettings
from hems_tasks.forecast.values import Forecast
from tests.forecast.histories import delivery, history, world

SETTINGS = ForecastSettings()
# The pattern and naive methods treat every series alike.
CASES = [(m, series) for m, served in METHODS.items() for series in served if m not in ("pattern", "naive")]
every_method = pytest.mark.parametrize(("method", "series"), [*CASES, ("pattern", "load"), ("naive", "pv")])


def assert_sound(found, day, table):
    """Whole, ordered, and of the right size."""
    truth = table[found.series].reindex(day.times).to_numpy()
    assert found.times.equals(day.times)
    assert found.paths.shape[1] == len(day)
    assert np.isfinite(found.paths).all()
    assert (np.diff(found.quantiles, axis=0) >= -1e-9).all()
    assert np.abs(found.median - truth).mean() < 0.8 * table[found.series].mean()


@every_method
@pytest.mark.parametrize(
    ("date", "step_minutes"), [("2024-03-31", 60), ("2024-10-27", 15), ("2024-04-02", 30), ("2024-10-29", 5)]
)
def test_every_step_length_is_forecast_on_and_after_clock_changes(method, series, date, step_minutes):
    day = delivery(date, step_minutes)
    table = world(day, 35)
    found = forecast(series, history(series, day, table), SETTINGS, method)
    assert found.method == method
    assert_sound(found, day, table)


HARDSHIPS = {
    "no weather": lambda h: replace(h, weather=h.weather[[]]),
    "no weather for the day": lambda h: replace(h, weather=h.weather[h.weather.index < h.day.start]),
    "weather only for the day": lambda h: replace(h, weather=h.weather[h.weather.index >= h.day.start]),
    "gaps in the weather": lambda h: replace(h, weather=h.weather.drop(h.weather.index[100:300]).iloc[::2].asfreq("h")),
    "no location or zone": lambda h: replace(h, latitude=None, longitude=None, zone=None),
    "readings end early": lambda h: replace(h, values=h.values.where(h.values.index < h.day.shifted(-9).start)),
    "a week is missing": lambda h: replace(h, values=h.values.mask((np.arange(len(h.values)) // 168) == 2)),
    "an hour is always missing": lambda h: replace(h, values=h.values.mask(h.values.index.hour == 3)),
}


@pytest.mark.slow
@every_method
@pytest.mark.parametrize("hardship", HARDSHIPS)
def test_patchy_inputs_still_give_the_method_asked_for(method, series, hardship):
    day = delivery()
    table = world(day, 40)
    found = forecast(series, HARDSHIPS[hardship](history(series, day, table)), SETTINGS, method)
    assert found.method == method
    assert_sound(found, day, table)


@every_method
@pytest.mark.parametrize("days", [2, 3, 5, 8, 9, 11, 14])
def test_a_short_history_gives_a_forecast_with_a_spread(method, series, days):
    day = delivery()
    table = world(day, days)
    found = forecast(series, history(series, day, table), SETTINGS, method)
    assert_sound(found, day, table)
    assert found.quantile(0.9)[13] > found.quantile(0.1)[13]


@pytest.mark.parametrize("series", SERIES)
def test_one_morning_of_readings_falls_back_to_naive(series):
    day = delivery()
    found = forecast(series, history(series, day, world(day, 1)), SETTINGS)
    assert found.method == "naive"
    assert np.isfinite(found.quantiles).all()


def test_no_history_is_an_error_that_names_the_source():
    day = delivery()
    with pytest.raises(HemsError, match=r"sources\.meters has nothing"):
        forecast("load", history("load", day, world(day, 5).assign(load=np.nan)), SETTINGS)


def test_a_fleet_without_pv_is_forecast_to_make_none():
    day = delivery()
    found = forecast("pv", history("pv", day, world(day, 30).assign(pv=0.0)), SETTINGS)
    assert not found.quantiles.any()
    assert not found.paths.any()


@pytest.mark.parametrize("series", SERIES)
def test_hourly_data_on_quarter_hours_gives_the_hourly_forecast_held(series):
    hourly, fine = (
        forecast(series, history(series, day, world(day, 30, data_minutes=60)), SETTINGS)
        for day in (delivery(), delivery(step_minutes=15))
    )
    np.testing.assert_allclose(fine.quantiles, hourly.quantiles.repeat(4, axis=1), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("series", "method"), [("load", "spline"), ("pv", "kernel"), ("load", "blend"), ("pv", "blend")]
)
def test_the_weather_halves_the_naive_error(series, method):
    errors = {method: 0.0, "naive": 0.0}
    for seed in range(6):
        day = delivery()
        table = world(day, 60, seed=seed)
        for name in errors:
            found = forecast(series, history(series, day, table), SETTINGS, name)
            errors[name] += np.abs(found.median - table[series].reindex(day.times)).mean()
    assert errors[method] < 0.5 * errors["naive"]


def test_the_kde_centres_on_the_same_weekday_of_three_months():
    day = delivery("2024-08-10")
    table = world(day, 120)
    saturdays = [table["price"].reindex(day.shifted(-7 * weeks).times) for weeks in range(1, 14)]
    found = forecast("price", history("price", day, table), SETTINGS, "kde")
    np.testing.assert_allclose(found.paths.mean(axis=0), np.mean(saturdays, axis=0))


def test_a_forecast_survives_parquet(tmp_path):
    day = delivery("2024-10-27")
    found = forecast("load", history("load", day, world(day, 20)), SETTINGS)
    for name, table in found.tables().items():
        table.to_parquet(tmp_path / name)
    read = Forecast.from_tables({path.name: pd.read_parquet(path) for path in tmp_path.iterdir()})
    assert (read.series, read.method) == ("load", found.method)
    assert read.times.equals(day.times)
    for name in ("quantiles", "paths", "origins"):
        np.testing.assert_array_equal(getattr(read, name), getattr(found, name))


def test_a_method_for_another_series_is_refused():
    with pytest.raises(ValidationError, match="'kde' does not forecast load"):
        ForecastSettings(load="kde")


ODDITIES = {
    "nine days, long ago": lambda v: v.where(np.arange(len(v)) < 9 * 24),
    "zero until last week": lambda v: v.where(np.arange(len(v)) > len(v) - 7 * 24, 0.0),
    "zero since last month": lambda v: v.where(np.arange(len(v)) < len(v) - 30 * 24, 0.0),
    "one reading is not zero": lambda v: v.where(np.arange(len(v)) == 500, 0.0),
    "every day the same": lambda v: v * 0 + v.index.hour,
    "a spike": lambda v: v.mask(np.arange(len(v)) == len(v) - 40, 4000.0),
}


@pytest.mark.slow
@every_method
@pytest.mark.parametrize("oddity", ODDITIES)
def test_an_odd_history_gives_a_forecast_near_its_range(method, series, oddity):
    day = delivery()
    usual = history(series, day, world(day, 72))
    values = ODDITIES[oddity](usual.values)
    found = forecast(series, replace(usual, values=values), SETTINGS, method)
    assert np.isfinite(found.paths).all()
    assert np.abs(found.median).max() <= 2 * values.abs().max()
    assert np.abs(found.quantiles).max() <= 5 * values.abs().max()
