"""`hems_backtest` under a real scheduler. See conftest.py for the communities."""

import pandas as pd
import pytest

from hems_tasks.backtest._kept import all_kept
from hems_tasks.config import load_config
from tests.airflow.instance import hems

pytestmark = pytest.mark.airflow

DAY = "2025-02-12"
OWN = "plain planning.method=rules control.method=rules"


def test_a_backtest_from_the_form_gives_the_commands_result(site, tmp_path):
    form = {"community": "town", "first_day": DAY, "last_day": DAY, "policies": ["naive"], "own_policies": [OWN]}
    run = site.api.trigger("hems_backtest", **form)
    assert run["state"] == "success"
    [kept] = all_kept(load_config(site.configs["town"], site.store))[0]
    assert (kept.name, [policy.name for policy in kept.policies]) == (run["dag_run_id"], ["naive", "plain", "perfect"])
    options = "--day", DAY, "--policy", OWN, "--jobs", "1", "--out", tmp_path
    assert hems("backtest", site.configs["town"], "--store", site.store, *options).startswith(kept.headline)
    pd.testing.assert_frame_equal(kept.figures().summary, pd.read_parquet(tmp_path / "summary.parquet"))
