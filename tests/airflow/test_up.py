"""`hems up` without a full start; tests/deployment/test_install.py has that on the demo."""

import os
import signal
import socket
import subprocess
import time
from contextlib import ExitStack

import pytest

from hems_tasks.config import load_config
from hems_tasks.launcher._logs import prune
from hems_tasks.launcher.demo_days import fill
from hems_tasks.launcher.settings import environment
from hems_tasks.stages._5_settlement.handover import stale_days
from hems_tasks.store.runs import Archive
from tests.airflow.conftest import small_community
from tests.airflow.instance import HEMS, Up, survivors, until


def refused(folder, *arguments):
    result = subprocess.run([HEMS, "up", *map(str, arguments)], cwd=folder, capture_output=True, text=True, timeout=120)
    assert result.returncode == 1
    assert "Traceback" not in result.stderr
    return result.stderr


def test_a_port_in_use_is_named(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        assert f"port {port}: address already in use; choose another with --port" in refused(tmp_path, "--port", port)


def test_two_communities_of_one_name_are_refused(tmp_path):
    configs = [small_community(tmp_path / folder, "town") for folder in "ab"]
    assert "two communities are named 'town'" in refused(tmp_path, *configs)


def test_the_callers_environment_may_tune_airflow_but_not_open_it_up(tmp_path, monkeypatch):
    monkeypatch.setenv("AIRFLOW__CORE__PARALLELISM", "7")
    monkeypatch.setenv("AIRFLOW__API__HOST", "0.0.0.0")
    monkeypatch.setenv("AIRFLOW__DATABASE__SQL_ALCHEMY_CONN", "sqlite:////another/airflow.db")
    settings = environment(tmp_path, 8080, [], None, [])
    assert (settings["AIRFLOW__CORE__PARALLELISM"], settings["AIRFLOW__API__HOST"]) == ("7", "127.0.0.1")
    assert str(tmp_path) in settings["AIRFLOW__DATABASE__SQL_ALCHEMY_CONN"]


def test_old_logs_go_and_those_of_bids_and_of_runs_cleared_lately_stay(tmp_path):
    ages = {
        "dag_id=hems_intraday/run_id=old/task_id=steer/attempt=1.log": 15,
        "dag_id=hems_intraday/run_id=recent/task_id=steer/attempt=1.log": 13,
        "dag_id=hems_intraday/run_id=cleared/task_id=steer/attempt=1.log": 30,
        "dag_id=hems_intraday/run_id=cleared/task_id=steer/attempt=2.log": 1,
        "dag_id=hems_day_ahead/run_id=recent/task_id=solve/attempt=1.log": 399,
        "dag_id=hems_day_ahead/run_id=old/task_id=solve/attempt=1.log": 401,
        "dag_processor/2020-01-01/hems/old.py.log": 15,
        "scheduler.log": 500,
    }
    for name in ages:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    for path in tmp_path.rglob("*"):
        written = time.time() - 86_400 * ages.get(str(path.relative_to(tmp_path)), 600)
        os.utime(path, (written, written))
    prune(tmp_path)
    left = {str(path.relative_to(tmp_path)) for path in tmp_path.rglob("*.log")}
    assert left == {name for name in ages if "old" not in name}


@pytest.mark.airflow
def test_it_starts_the_gateway_and_no_component_outlives_a_launcher_that_is_killed_outright(tmp_path):
    with ExitStack() as stack:
        broker = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        settings = "--store", tmp_path / "store", "--set", f"gateway.mqtt.port={broker.getsockname()[1]}"
        up = stack.enter_context(Up(tmp_path, small_community(tmp_path, "town"), *settings))
        until((tmp_path / "store/airflow/logs/dag-processor.log").exists, "the first components")
        broker.settimeout(120)
        with broker.accept()[0] as gateway:
            assert b"MQTT" in gateway.recv(100)
        family = up.family()
        os.kill(up.process.pid, signal.SIGKILL)
        assert family
        until(lambda: not survivors(family), "them to stop")


@pytest.mark.slow
@pytest.mark.parametrize("now", ["00:05", "14:30"])
def test_the_demo_has_settled_days_set_points_and_a_bid_at_any_time_of_day(tmp_path, monkeypatch, now):
    monkeypatch.setenv("HEMS_NOW", f"2025-06-10T{now}+02:00")
    config = load_config(small_community(tmp_path, "town"))
    fill(config)
    fill(config)
    archive = Archive(config.store, "town")
    assert [(day.day, len(archive.runs(day))) for day in archive.days()] == [(7, 1), (8, 1), (9, 1), (10, 1), (11, 1)]
    *past, today, tomorrow = map(archive.record, archive.days())
    assert all(run.done("settle") for run in past)
    assert today.manifest("resolve")["last_step"] == int(now[:2])
    assert [run.manifest("publish")["kind"] for run in (today, tomorrow)] == ["live", "live"]
    assert not stale_days(archive)


@pytest.mark.slow
def test_the_demo_catches_up_after_some_days_off(tmp_path, monkeypatch):
    config = load_config(small_community(tmp_path, "town"))
    for day in (10, 14):
        monkeypatch.setenv("HEMS_NOW", f"2025-06-{day}T09:00+02:00")
        fill(config)
    archive = Archive(config.store, "town")
    assert [day.day for day in archive.days() if archive.record(day).done("settle")] == list(range(7, 14))
    assert not stale_days(archive)
