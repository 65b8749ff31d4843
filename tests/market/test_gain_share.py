import numpy as np
import pandas as pd

from hems_tasks.market._gain_share import month_credits
from hems_tasks.market._losers import losers_line


def credits(cash, stored, moved, margin, share):
    return month_credits(np.array(cash), np.array(stored), np.array(moved, float), margin, share).tolist()


def test_losers_are_made_whole_first_and_the_rest_is_shared_by_energy_moved():
    assert credits([-100, 50, 0], [0, 0, 0], [1, 3, 0], 900, 0.5) == [200, 300, 0]


def test_a_home_is_made_whole_even_if_the_aggregator_lost():
    assert credits([-100, 50], [0, 0], [1, 1], -40, 0.7) == [100, 0]


def test_an_emptied_store_counts_as_a_loss_but_a_filled_one_does_not_stand_in_for_cash():
    assert credits([20, -30], [-50, 80], [1, 1], 0, 0.7) == [30, 30]


def test_odd_cents_are_handed_out_once():
    assert credits([0, 0, 0], [0, 0, 0], [1, 1, 1], 100, 1.0) == [34, 33, 33]


def test_homes_that_lose_more_than_the_rounding_are_named():
    bills = pd.DataFrame({"home_id": ["a", "b", "c"], "saving_eur": [-1.5, -0.01, 2.0]})
    assert losers_line(bills, "today") == ["today, 1 home is worse off than if left alone: 'a' by EUR 1.50"]
