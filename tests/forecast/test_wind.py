import numpy as np
import pytest
from scipy.signal import lfilter

from hems_tasks.errors import HemsError
from hems_tasks.forecast.arma import Arma
from hems_tasks.forecast.wind import wind_speed_scenarios

NOISE = np.random.default_rng(0).standard_normal(20_000)
PAST_MS = (2.5 + 0.2 * lfilter([1], [1, -0.9], NOISE)) ** 2


def test_arma_recovers_the_correlation_of_a_known_process():
    found = Arma.fit(lfilter([1, 0.4], [1, -0.7], NOISE)).correlation(3)[0]
    first = (1 + 0.7 * 0.4) * (0.7 + 0.4) / (1 + 2 * 0.7 * 0.4 + 0.4**2)
    assert found == pytest.approx([1, first, 0.7 * first], abs=0.02)


def test_scenarios_centre_on_the_forecast_and_persist_as_the_past_did():
    forecast_ms = np.linspace(4, 9, 24)
    speeds = wind_speed_scenarios(PAST_MS, forecast_ms, 2001, seed=1)
    assert speeds.shape == (2001, 24)
    assert np.median(speeds, axis=0) == pytest.approx(forecast_ms)
    assert np.corrcoef(speeds[:, 10], speeds[:, 11])[0, 1] == pytest.approx(0.9, abs=0.03)


def test_without_a_forecast_the_scenarios_are_as_wide_as_the_past():
    speeds = wind_speed_scenarios(PAST_MS, np.full(24, np.nan), 2000, seed=1)
    assert speeds.std() == pytest.approx(PAST_MS.std(), rel=0.1)


def test_no_wind_data_at_all_is_an_error():
    with pytest.raises(HemsError, match="wind_speed_ms"):
        wind_speed_scenarios(np.array([]), np.full(24, np.nan), 5, seed=1)
