"""What the DAGs make of Airflow's `[hems]` settings, without a scheduler."""

import datetime as dt
import json
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

import hems_tasks
from hems_plugin import form, schedules
from hems_plugin.communities import communities, config_of
from hems_tasks.config import load_config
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


@pytest.mark.slow
def test_parsing_the_dags_imports_no_solver_or_model_library(serve, tmp_path):
    serve(small_community(tmp_path, "town"))
    script = "import runpy, sys\nfor path in sys.argv[1:]: runpy.run_path(path)\nprint(*sys.modules)"
    dags = sorted(folder("dags").glob("*.py"))
    modules = set(subprocess.check_output([sys.executable, "-c", script, *dags], text=True).split())
    assert "hems_plugin.day_ahead" in modules
    assert not modules & {"pyomo", "sklearn", "statsmodels", "pvlib", "plotly", "duckdb"}


def parsed(name):
    return runpy.run_path(str(folder("dags") / f"{name}.py"))[name]()


def test_the_graph_shows_the_order_of_the_day_and_no_other_edge(serve, tmp_path):
    serve(small_community(tmp_path, "town"))
    follows = {
        task.task_id.removeprefix("community."): {name.removeprefix("community.") for name in task.upstream_task_ids}
        for task in parsed("hems_day_ahead").tasks
    }
    forecasts = {"forecast_price", "forecast_load", "forecast_pv"}
    assert follows == {
        "choose_communities": set(),
        "ingest": {"choose_communities"},
        "history": {"ingest"},
        **{name: {"history"} for name in forecasts},
        "scenarios": forecasts,
        "wait_for_earlier_days": {"scenarios"},
        "peaks": {"wait_for_earlier_days"},
        "reach": {"wait_for_earlier_days"},
        "home_forecast": {"wait_for_earlier_days"},
        "after_home_forecast_peaks_reach": {"home_forecast", "peaks", "reach"},
        "solve": {"wait_for_earlier_days", "after_home_forecast_peaks_reach"},
        "publish": {"solve"},
        "share": {"publish"},
        "value": {"publish"},
        "imbalance_model": {"publish"},
        "after_share": {"share"},
        "offers": {"publish", "after_share"},
        "clear": {"publish", "after_share"},
        "replay": {"clear"},
        "settle": {"replay"},
    }


@pytest.mark.parametrize("name", sorted(path.stem for path in folder("dags").glob("hems_*.py")))
def test_every_task_has_a_plain_name_and_help(serve, tmp_path, name):
    serve(small_community(tmp_path, "town"))
    tasks = parsed(name).tasks
    assert tasks
    assert [task.task_id for task in tasks if not (task.task_display_name[0].isupper() and task.doc_md)] == []


@pytest.mark.slow
def test_a_workers_preload_imports_every_module_of_every_stage():
    script = "import sys, hems_plugin.preload; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", script], text=True).split())
    root = Path(hems_tasks.__file__).parents[1]
    files = (root / "hems_tasks/stages").rglob("*.py")
    modules = {".".join(path.relative_to(root).with_suffix("").parts).removesuffix(".__init__") for path in files}
    assert "hems_tasks.stages._2_bid.solve" in modules
    assert modules - loaded == set()


def test_a_request_in_the_form_is_dated_and_joins_those_of_the_config(tmp_path):
    daily = {"start": "12:00", "end": "13:00", "max_export_kw": 5}
    path = small_community(tmp_path, "town", grid={"requests": [daily]})
    fields = {"request_start": "22:00", "request_end": "6:00", "request_max_import_kw": 0, "request_cancel": False}
    changes = form.overrides(fields, load_config(path), dt.date(2025, 6, 30))
    standing, added = load_config(path, overrides=changes).grid.requests
    assert standing == load_config(path).grid.requests[0]
    assert (str(added.start), str(added.end), added.max_import_kw) == ("2025-06-30 22:00:00", "2025-07-01 06:00:00", 0)


def test_a_request_without_its_end_is_refused(tmp_path):
    config = load_config(small_community(tmp_path, "town"))
    with pytest.raises(HemsError, match="request: end"):
        form.overrides({"request_start": "17:00", "request_max_import_kw": 3}, config, dt.date(2025, 6, 1))


@pytest.mark.parametrize("typed", [" fixed: {buy: 0.12} ", "{fixed: {buy: 0.12}}", {"fixed": {"buy": 0.12}}])
def test_a_tariff_typed_into_the_form_holds_only_what_was_given(tmp_path, typed):
    config = load_config(small_community(tmp_path, "town", tariff={"alternatives": {"own": {"vat_pct": 9}}}))
    assert form.new_tariffs({"new_tariffs": typed}, config) == {"fixed": {"buy": {"eur_kwh": 0.12}}}
    assert form.new_tariffs({"new_tariffs": None}, config) == {}
    with pytest.raises(HemsError, match="did you mean buy"):
        form.new_tariffs({"new_tariffs": "fixed: {buyy: 1}"}, config)
