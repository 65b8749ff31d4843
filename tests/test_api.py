"""Mistakes in calling the Python API. test_manual.py runs its examples."""

import datetime as dt

import pytest

import hems_tasks
from tests.community import DAY, day, write_community


@pytest.fixture
def config(tmp_path):
    return hems_tasks.load_config(str(write_community(tmp_path).path), overrides="planning.method=rules")


@pytest.mark.parametrize(
    ("call", "arguments", "message"),
    [
        ("plan", ["10 June"], "'10 June' is not a day"),
        ("plan", [dt.datetime(2024, 6, 10, 23, tzinfo=dt.UTC)], "give a date without a time"),
        ("run", [DAY, day(-1)], "is before the first"),
        ("run", ["2150-01-01"], "is not over"),
        ("run_backtest", [DAY, DAY, "clever"], "clever"),
        ("settle", [DAY], "no bid"),
        ("step", [], "has no bid"),
    ],
)
def test_a_mistake_is_named(config, call, arguments, message):
    with pytest.raises(hems_tasks.HemsError, match=message):
        getattr(hems_tasks, call)(config, *arguments)


def test_a_bid_gives_its_tables_and_says_which_it_lacks(config):
    result = hems_tasks.plan(config, DAY)
    assert (result.day, result.version, result.table("bids")["time"].nunique()) == (DAY, 1, 24)
    with pytest.raises(hems_tasks.HemsError, match="has no bills so far"):
        result.table("bills")
    with pytest.raises(hems_tasks.HemsError, match="choose from forecasts, bids"):
        result.table("bid")
    assert hems_tasks.query(config, "SELECT count(*) AS n FROM devices WHERE home_id = ?", ["' OR ''='"])["n"][0] == 0
    with pytest.raises(hems_tasks.HemsError, match="no_such_view"):
        hems_tasks.query(config, "FROM no_such_view")
