import numpy as np
import pytest

from hems_tasks.forecast.fit import forecast
from hems_tasks.forecast.settings import ForecastSettings
from tests.forecast.histories import delivery, history, world


@pytest.mark.parametrize("days", [30, 31, 32])
def test_a_cycle_of_three_days_is_continued_past_the_day_that_is_not_over(days):
    day = delivery()
    table = world(day, days)
    table["load"] = np.array([10.0, 20, 40])[np.arange(len(table)) // len(day) % 3]
    found = forecast("load", history("load", day, table), ForecastSettings(load="pattern"))
    assert len(found.paths) == 26
    assert found.median == pytest.approx(table["load"].iloc[-1])
