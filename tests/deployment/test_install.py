"""hems as users get it: installed with pip into an environment of its own, and run outside the checkout."""

import datetime as dt
import json
import os
import re
import shutil
import signal
import sys
from zoneinfo import ZoneInfo

import pytest

from hems_tasks.store.runs import Archive
from tests.airflow.conftest import small_community
from tests.airflow.instance import Up, hems
from tests.deployment.compose import ROOT

pytestmark = pytest.mark.install

DAGS = {
    "hems_actions",
    "hems_backtest",
    "hems_day_ahead",
    "hems_gate_watch",
    "hems_intraday",
    "hems_settle",
    "hems_tariffs",
}


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """The working tree as a commit, so that changes not yet committed are tested too."""
    folder = tmp_path_factory.mktemp("repository")
    for name in hems("ls-files", "--cached", "--others", "--exclude-standard", command="git", cwd=ROOT).splitlines():
        if (ROOT / name).is_file():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, folder / name)
    author = ["-c", "user.name=test", "-c", "user.email=test@example.org", "-c", "commit.gpgsign=false"]
    for arguments in (["init"], ["add", "."], [*author, "commit", "-m", "Snapshot"]):
        hems(*arguments, command="git", cwd=folder)
    return folder


@pytest.fixture(scope="module")
def programs(repository, tmp_path_factory):
    """The bin folder of a new environment with the wheel and its dependencies, and nothing else."""
    folder = tmp_path_factory.mktemp("installed")
    hems("-m", "build", "--outdir", folder / "dist", repository, command=sys.executable)
    hems("-m", "venv", folder / "venv", command=sys.executable)
    (wheel,) = folder.glob("dist/*.whl")
    hems("install", "--constraint", ROOT / "constraints.txt", wheel, command=folder / "venv/bin/pip")
    yield folder / "venv/bin"
    shutil.rmtree(folder)


def installed_files(programs):
    (packages,) = programs.parent.glob("lib/*/site-packages")
    files = [path for name in ("hems_tasks", "hems_plugin") for path in (packages / name).rglob("*")]
    return {str(path.relative_to(packages)): path.read_bytes() for path in files if _is_source(path)}


def _is_source(path):
    return path.is_file() and "__pycache__" not in path.parts


def assert_it_settles_a_day(programs, folder):
    config = small_community(folder, "town")
    hems("run", config, "--store", "store", "--day", "2025-06-01", command=programs / "hems", cwd=folder)
    assert Archive(folder / "store", "town").record(dt.date(2025, 6, 1)).done("settle")


def test_the_wheel_holds_every_file_of_the_product_and_runs_a_day(repository, programs, tmp_path):
    places = {
        "hems_tasks": "hems_tasks",
        "plugins/hems_plugin": "hems_plugin",
        "dags": "hems_tasks/dags",
        "sql": "hems_tasks/sql",
    }
    expected = {
        f"{target}/{path.relative_to(repository / source)}"
        for source, target in places.items()
        for path in (repository / source).rglob("*")
        if _is_source(path)
    }
    assert installed_files(programs).keys() == expected
    assert_it_settles_a_day(programs, tmp_path)


def test_a_git_url_installs_the_same_files_and_runs_a_day(repository, programs, tmp_path):
    from_wheel = installed_files(programs)
    hems("uninstall", "--yes", "hems", command=programs / "pip")
    hems("install", f"git+{repository.as_uri()}", command=programs / "pip")
    assert installed_files(programs) == from_wheel
    assert_it_settles_a_day(programs, tmp_path)


def test_the_demo_comes_up_stops_on_ctrl_c_and_keeps_its_data_over_a_restart(programs, tmp_path):
    today = dt.datetime.now(ZoneInfo("Europe/Amsterdam")).date()
    quick = ["--set", "scenarios.keep=3"]
    with Up(tmp_path, *quick, command=programs / "hems") as up:
        api = up.ready()
        assert "warning" not in up.output.read_text()
        archive = Archive(tmp_path / ".hems/demo", "demo")
        assert sum(archive.record(day).done("settle") for day in archive.days()) >= 3
        assert archive.record(today).done("resolve")
        assert len(archive.record(today + dt.timedelta(days=1)).table("solve", "bids"))
        assert {dag["dag_id"] for dag in api.call("GET", "/dags?paused=false")["dags"]} == DAGS
        settled = api.scheduled("hems_settle")
        assert settled["state"] == "success"
        assert up.stop(signal.SIGINT) == (0, [])

    with Up(tmp_path, *quick, command=programs / "hems", port=up.port) as up:
        again = up.ready()
        assert again.password == api.password
        assert settled["dag_run_id"] in [run["dag_run_id"] for run in again.runs("hems_settle", "scheduled")]
        # The first stop interrupted this run.
        assert again.scheduled("hems_day_ahead")["state"] == "success"


def test_an_existing_airflow_gains_the_dags_by_the_documented_settings(programs, tmp_path):
    (documented,) = re.findall(r"```ini\n(.*?)```", (ROOT / "docs/guides/deployment.md").read_text(), re.DOTALL)
    small_community(tmp_path / "communities", "town")
    (tmp_path / "dags").mkdir()
    (tmp_path / "dags/own.py").write_text("from airflow.sdk import DAG\n\ndag = DAG('own')\n")
    settings = documented.replace("/srv/hems", str(tmp_path)) + "\n[core]\nload_examples = False\n"
    (tmp_path / "airflow.cfg").write_text(settings)

    def airflow(*arguments):
        env = os.environ | {"AIRFLOW_HOME": str(tmp_path)}
        return hems(*arguments, command=programs / "airflow", cwd=tmp_path, env=env)

    airflow("db", "migrate")
    airflow("dags", "reserialize")
    listing = airflow("dags", "list", "--output", "json").splitlines()[-1]  # Airflow's warnings come first
    assert {dag["dag_id"] for dag in json.loads(listing)} == DAGS | {"own"}
    airflow("dags", "test", "hems_day_ahead", "--conf", json.dumps({"delivery_day": "2025-06-01"}))
    assert Archive(tmp_path / "store", "town").record(dt.date(2025, 6, 1)).done("settle")
