import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from hems_tasks.forecast.net_load import OFFSET_LEVELS, NetLoad, combine
from tests.forecast.histories import from_paths, persistent_noise

LOAD_KW = 30 + 2 * persistent_noise(600, seed=0)
NO_PV = from_paths("pv", np.zeros((1, 24)), dated=False)
UNKNOWN = np.full(24, np.nan)


@pytest.fixture(scope="module")
def net_load():
    return combine(from_paths("load", LOAD_KW), NO_PV)


@pytest.mark.parametrize(("dated", "deviation_kw"), [(True, 1.0), (False, np.hypot(2, 1))])
def test_errors_of_the_same_past_day_cancel_and_unrelated_ones_add_in_squares(dated, deviation_kw):
    found = combine(from_paths("load", LOAD_KW, dated), from_paths("pv", LOAD_KW / 2, dated))
    width = (found.quantile(0.9) - found.quantile(0.1)).mean()
    assert width == pytest.approx(2 * norm.ppf(0.9) * deviation_kw, rel=0.05)


def test_a_reading_moves_later_steps_as_the_errors_persist(net_load):
    observed = UNKNOWN.copy()
    observed[:6] = net_load.median[:6] + 4
    updated = net_load.update(observed)
    assert (updated[:, :6] == observed[:6]).all()
    np.testing.assert_allclose((updated[4] - net_load.median)[6:], 4 * 0.8 ** np.arange(1, 19), atol=0.3)
    np.testing.assert_allclose(updated[:, 6] - updated[4, 6], 2 * 0.6 * norm.ppf(OFFSET_LEVELS), atol=0.2)
    assert (np.diff(updated, axis=0) >= 0).all()


def test_without_readings_the_update_is_the_day_ahead_forecast(net_load):
    np.testing.assert_allclose(net_load.update(UNKNOWN), [net_load.quantile(level) for level in OFFSET_LEVELS])


def test_the_surprise_is_the_innovation_of_the_process(net_load):
    np.testing.assert_allclose(net_load.surprise_kw[:, 1:].mean(axis=1), 2 * 0.6 * norm.ppf(OFFSET_LEVELS), atol=0.15)


def test_hourly_readings_on_quarter_hours_update_as_they_do_on_hours(net_load):
    load = from_paths("load", LOAD_KW.repeat(4, axis=1), step_minutes=15)
    fine = combine(load, from_paths("pv", np.zeros((1, 96)), dated=False, step_minutes=15))
    observed = np.where(np.arange(24) < 9, 33.0, np.nan)
    np.testing.assert_allclose(fine.update(observed.repeat(4)), net_load.update(observed).repeat(4, axis=1), atol=0.01)


def test_a_certain_net_load_stays_finite_when_a_reading_contradicts_it():
    found = combine(from_paths("load", np.ones((1, 24)), dated=False), NO_PV)
    assert found.update(np.where(np.arange(24) < 3, 5.0, np.nan))[:, 3:] == pytest.approx(1)


def test_net_load_survives_parquet(net_load, tmp_path):
    for name, table in net_load.tables().items():
        table.to_parquet(tmp_path / name)
    read = NetLoad.from_tables({path.name: pd.read_parquet(path) for path in tmp_path.iterdir()})
    observed = np.where(np.arange(24) < 9, 33.0, np.nan)
    np.testing.assert_array_equal(read.update(observed), net_load.update(observed))
