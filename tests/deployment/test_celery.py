"""The Compose file's settings on a native PostgreSQL, Redis and two Celery workers."""

import datetime as dt

import pandas as pd
import psutil
import pytest

from hems_tasks.store.runs import Archive
from tests.airflow.conftest import small_community
from tests.airflow.instance import hems, listening, until
from tests.deployment.compose import NativeCompose

pytestmark = pytest.mark.celery

DAYS = ["2025-06-01", "2025-06-02"]


def tables(store, community):
    """Without timings, or revision numbers, which count how many pieces the inputs arrived in."""
    runs = [run for day in DAYS for run in Archive(store, community).runs(dt.date.fromisoformat(day))]
    return {
        (run.key.day, run.key.version, stage, name): table.drop(columns=["seconds", "revision"], errors="ignore")
        for run in runs
        for stage in run.stages()
        for name, table in run.tables(stage).items()
    }


def kill_a_worker_in_the_middle_of_a_task(compose):
    def busy():
        for name in ("worker-1", "worker-2"):
            for process in compose.family(name):
                # A stage keeps its lock file open while it works.
                if any(file.path.endswith(".resolve.lock") for file in open_files(process)):
                    return name
        return None

    compose.kill(until(busy, "a worker that replays a day", every_seconds=0.05))


def open_files(process):
    try:
        return process.open_files()
    except (OSError, psutil.Error):
        return []


def test_a_backfill_that_loses_a_worker_gives_the_same_archive_as_a_local_run(tmp_path):
    configs = {name: small_community(tmp_path / "communities", name) for name in ("east", "west")}
    impatient = {
        "AIRFLOW__SCHEDULER__TASK_INSTANCE_HEARTBEAT_TIMEOUT": "30",
        "AIRFLOW__SCHEDULER__TASK_QUEUED_TIMEOUT": "60",
        "AIRFLOW__SCHEDULER__USE_JOB_SCHEDULE": "False",
    }
    with NativeCompose(tmp_path, **impatient) as compose:
        started = dt.datetime.now(dt.UTC)
        api = compose.up()
        until(lambda: api.dags_parsed(since=started), "the DAGs")
        for name in sorted(compose.processes.keys() - {"init"}):
            until(lambda: compose.healthy(name), name)  # noqa: B023
        everything = [process for name in compose.processes for process in compose.family(name)]
        assert listening(everything) == {("127.0.0.1", port) for port in compose.ports.values()}

        runs = api.start_backfill(*DAYS, {}, max_active_runs=2)
        kill_a_worker_in_the_middle_of_a_task(compose)
        assert [api.finished(run)["state"] for run in runs] == ["success", "success"]
        retried = [task["task_id"] for run in runs for task in api.tasks(run) if task["try_number"] > 1]
        assert "community.replay" in retried
        assert all("Workload finished" in compose.log(worker) for worker in ("worker-1", "worker-2"))

    for name, config in configs.items():
        hems("run", config, "--store", tmp_path / "local", "--day", DAYS[0], "--to", DAYS[-1])
        on_celery, local = tables(tmp_path / "store", name), tables(tmp_path / "local", name)
        assert on_celery.keys() == local.keys()
        assert (DAYS[-1], 1, "settle", "settlement") in local
        for key, table in local.items():
            pd.testing.assert_frame_equal(on_celery[key], table, check_exact=True, obj=str(key))
