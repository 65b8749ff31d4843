"""A real Airflow under test, driven as a user would: `hems up` and the REST API."""

import signal
import socket
import subprocess
import sys
import time
from pathlib import Path
from urllib.parse import quote

import psutil

from hems_tasks.launcher.api import Api

HEMS = Path(sys.executable).with_name("hems")
PATIENCE_SECONDS = 900


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def until(condition, what, every_seconds=1):
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(every_seconds)
    return result


def hems(*arguments, command=HEMS, **options):
    result = subprocess.run([command, *map(str, arguments)], capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stderr
    return result.stdout


class Airflow(Api):
    def __init__(self, url, password):
        super().__init__(url, "admin", password)
        self.url, self.user, self.password = url, "admin", password

    def runs(self, dag_id, run_type):
        return self.call("GET", f"/dags/{dag_id}/dagRuns?run_type={run_type}&limit=100")["dag_runs"]

    def finished(self, run):
        def ended():
            fresh = self.call("GET", _path(run))
            return fresh if fresh["state"] in ("success", "failed") else None

        return until(ended, run["dag_run_id"])

    def scheduled(self, dag_id):
        """The first scheduled run, once it has ended."""
        return self.finished(until(lambda: self.runs(dag_id, "scheduled"), f"a scheduled run of {dag_id}")[0])

    def trigger(self, dag_id, **conf):
        return self.finished(self.call("POST", f"/dags/{dag_id}/dagRuns", {"logical_date": None, "conf": conf}))

    def start_backfill(self, first, last, conf, **options):
        """Its runs, in date order."""

        def idle():
            backfills = self.call("GET", "/backfills?dag_id=hems_day_ahead")["backfills"]
            return all(backfill["completed_at"] for backfill in backfills)

        until(idle, "the previous backfill")
        before = {run["dag_run_id"] for run in self.runs("hems_day_ahead", "backfill")}
        days = {"from_date": f"{first}T00:00:00Z", "to_date": f"{last}T00:00:00Z"}
        self.call("POST", "/backfills", {"dag_id": "hems_day_ahead", "dag_run_conf": conf, **days, **options})
        runs = [run for run in self.runs("hems_day_ahead", "backfill") if run["dag_run_id"] not in before]
        return sorted(runs, key=lambda run: run["partition_key"])

    def backfill(self, first, last, conf, **options):
        return [self.finished(run) for run in self.start_backfill(first, last, conf, **options)]

    def clear(self, run):
        self.call("POST", f"{_path(run)}/clear", {"dry_run": False})
        return self.finished(run)

    def tasks(self, run):
        return self.call("GET", f"{_path(run)}/taskInstances?limit=100")["task_instances"]

    def states(self, run, map_index):
        tasks = [task for task in self.tasks(run) if task["map_index"] == map_index]
        return {task["task_id"].removeprefix("community."): task["state"] for task in tasks}


class Up:
    """`hems up` on a free port."""

    def __init__(self, folder, *arguments, command=HEMS, port=None, env=None):
        self.port = port or free_port()
        self.output = folder / "up.txt"
        with self.output.open("w") as output:
            self.process = subprocess.Popen(
                [command, "up", *map(str, arguments), "--port", str(self.port)],
                cwd=folder,
                env=env,
                stdout=output,
                stderr=output,
            )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        if self.process.poll() is None:
            self.stop(signal.SIGTERM)

    def ready(self):
        """Logs in with the address and password that were printed."""

        def printed():
            assert self.process.poll() is None, self.output.read_text()
            return "Ctrl-C" in self.output.read_text()

        until(printed, "hems up")
        words = self.output.read_text().split()
        return Airflow(words[words.index("at") + 1], words[words.index("password:") + 1])

    def family(self):
        return psutil.Process(self.process.pid).children(recursive=True)

    def stop(self, signal_number):
        """The exit code, and the processes that outlived it."""
        family = self.family()
        self.process.send_signal(signal_number)
        code = self.process.wait(120)
        return code, survivors(family)


def survivors(processes):
    def alive(process):
        try:
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    return [process for process in processes if alive(process)]


def listening(processes):
    """Every address that the processes listen on."""
    ids = {process.pid for process in processes}
    sockets = psutil.net_connections("inet")
    return {tuple(each.laddr) for each in sockets if each.pid in ids and each.status == psutil.CONN_LISTEN}


def _path(run):
    return f"/dags/{run['dag_id']}/dagRuns/{quote(run['dag_run_id'])}"
