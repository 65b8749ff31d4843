"""What the DAGs make of Airflow's `[hems]` settings, without a scheduler."""

import json
import subprocess
import sys

import pytest

from hems_plugin import schedules
from hems_plugin.communities import communities, config_of
from hems_tasks.errors import HemsError
from hems_tasks.resources import folder
from tests.airflow.conftest import small_community


@pytest.fixture
def serve(monkeypatch):
    return lambda *paths: monkeypatch.setenv("AIRFLOW__HEMS__CONFIGS", json.dumps(list(map(str, paths))))


@pytest.mark.parametrize(
    ("steps", "timezone", "cron"),
    [
        ([60], "Europe/Amsterdam", "0 * * * *"),
        ([60, 15], "Europe/Amsterdam", "*/15 * * * *"),
        ([30, 5], "Europe/Lisbon", "*/5 * * * *"),
        ([60], "Asia/Kolkata", "*/30 * * * *"),
    ],
)
def test_intraday_runs_whenever_any_communitys_step_begins(serve, tmp_path, steps, timezone, cron):
    serve(*(small_community(tmp_path, f"c{step}", step_minutes=step, timezone=timezone) for step in steps))
    assert schedules.intraday().expression == cron


def test_the_gate_is_watched_on_the_markets_clock_wherever_the_community_is(serve, tmp_path):
    serve(small_community(tmp_path, "porto", timezone="Europe/Lisbon"))
    assert schedules.gate_watch().summary == "11:30 Europe/Brussels"
    assert schedules.day_ahead().summary == "10:00 Europe/Lisbon"


def test_a_config_that_does_not_load_spoils_only_its_own_community(serve, tmp_path):
    bad = small_community(tmp_path, "bad", step_minuts=15)
    small_community(tmp_path, "good")
    serve(tmp_path / "*/community.yaml")
    assert [community.name for community in communities()] == [str(bad), "good"]
    assert config_of("good").name == "good"
    with pytest.raises(HemsError, match="step_minuts"):
        config_of(str(bad))


@pytest.mark.parametrize(("text", "advice"), [("", "no community is configured"), ("a.yaml", "must be a JSON list")])
def test_a_wrong_list_of_configs_says_what_to_set(monkeypatch, text, advice):
    monkeypatch.setenv("AIRFLOW__HEMS__CONFIGS", text)
    with pytest.raises(HemsError, match=advice):
        communities()


def test_parsing_the_dags_imports_no_solver_or_model_library(serve, tmp_path):
    serve(small_community(tmp_path, "town"))
    script = "import runpy, sys\nfor path in sys.argv[1:]: runpy.run_path(path)\nprint(*sys.modules)"
    dags = sorted(folder("dags").glob("*.py"))
    modules = set(subprocess.check_output([sys.executable, "-c", script, *dags], text=True).split())
    assert "hems_plugin.day_ahead" in modules
    assert not modules & {"pyomo", "sklearn", "statsmodels", "pvlib", "plotly", "duckdb"}
