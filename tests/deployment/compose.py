"""docker-compose.yaml's services as processes on loopback, with its own commands, settings and health checks."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import psutil
import yaml

from tests.airflow.instance import Airflow, free_port, until

ROOT = Path(__file__).parents[2]
COMPOSE = yaml.safe_load((ROOT / "docker-compose.yaml").read_text())


def generate_secrets(folder):
    subprocess.run(["make", "--silent", "--file", ROOT / "Makefile", ".env"], cwd=folder, check=True)
    return dict(line.split("=", 1) for line in (folder / ".env").read_text().splitlines())


def interpolate(text, variables):
    """Compose's `$$`, `${NAME:-default}` and `${NAME:?error}`."""

    def value(match):
        if match[0] == "$$":
            return "$"
        return variables.get(match[1], match[3]) if match[2] == "-" else variables[match[1]]

    return re.sub(r"\$\$|\$\{(\w+):([-?])([^}]*)\}", value, text)


def postgres_programs():
    debian = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))
    found = debian[-1] if debian else shutil.which("initdb")
    assert found and shutil.which("redis-server"), "PostgreSQL and Redis are needed; `make test-celery` installs them"
    return Path(found).parent


class NativeCompose:
    def __init__(self, folder, **settings):
        """`folder` stands in for /opt/hems, and `settings` replace some of the file's."""
        self.folder, self.settings = folder, settings
        self.secrets = generate_secrets(folder)
        self.ports = {name: free_port() for name in ("postgres", "redis", "api-server")}
        self.processes = {}
        self._database = Path(tempfile.mkdtemp(prefix="hems-postgres-"))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for name in reversed(list(self.processes)):
            self.kill(name)
        shutil.rmtree(self._database)

    def up(self):
        self._start_postgres()
        self.start("redis", "--bind", "127.0.0.1", "--port", self.ports["redis"], "--save", "")
        assert self.start("init").wait() == 0, self.log("init")
        for name in ("api-server", "dag-processor", "triggerer", "scheduler", "worker-1", "worker-2"):
            self.start(name)
        return Airflow(f"http://127.0.0.1:{self.ports['api-server']}", self.secrets["ADMIN_PASSWORD"])

    def start(self, name, *flags):
        command = [self._native(word) for word in self._service(name)["command"]]
        return self._spawn(name, [*command, *map(str, flags)], env=self._environment(name), cwd=self.folder)

    def healthy(self, name):
        assert self.processes[name].poll() is None, self.log(name)
        check = self._native(self._service(name)["healthcheck"]["test"])
        check = check.replace("redis-cli", f"redis-cli -p {self.ports['redis']}")
        return subprocess.run(check, shell=True, env=self._environment(name), capture_output=True).returncode == 0

    def family(self, name):
        with suppress(psutil.NoSuchProcess):
            if self.processes[name].poll() is None:
                head = psutil.Process(self.processes[name].pid)
                return [head, *head.children(recursive=True)]
        return []

    def kill(self, name):
        """As when its machine loses power. PostgreSQL is let go, so that it frees its shared memory."""
        for process in self.family(name)[: 1 if name == "postgres" else None]:
            with suppress(psutil.NoSuchProcess):
                process.terminate() if name == "postgres" else process.kill()
        self.processes[name].wait()

    def log(self, name):
        return (self.folder / f"{name}.log").read_text()

    def _start_postgres(self):
        programs, login = postgres_programs(), self._environment("postgres")
        # PostgreSQL refuses to run as root.
        owner = {"user": "postgres", "group": "postgres"} if os.geteuid() == 0 else {}
        if owner:
            shutil.chown(self._database, **owner)
        data, user = self._database / "data", login["POSTGRES_USER"]
        (self._database / "password").write_text(login["POSTGRES_PASSWORD"])
        (self._database / "password").chmod(0o644)
        initdb = [programs / "initdb", data, "-U", user, "-A", "scram-sha-256", "-E", "UTF8", "--pwfile=password"]
        subprocess.run([*initdb, "--no-sync"], cwd=self._database, check=True, capture_output=True, **owner)
        server = [programs / "postgres", "-D", data, "-h", "127.0.0.1", "-p", login["PGPORT"], "-k", ""]
        self._spawn("postgres", server, cwd=self._database, **owner)
        until(lambda: self.healthy("postgres"), "PostgreSQL")
        password = {"PGPASSWORD": login["POSTGRES_PASSWORD"]}
        subprocess.run([programs / "createdb", "-h", "127.0.0.1", "-U", user, user], env=login | password, check=True)

    def _spawn(self, name, command, **options):
        with (self.folder / f"{name}.log").open("w") as log:
            self.processes[name] = subprocess.Popen(command, stdout=log, stderr=log, start_new_session=True, **options)
        return self.processes[name]

    def _service(self, name):
        return COMPOSE["services"][re.sub(r"-\d$", "", name)]

    def _environment(self, name):
        given = {key: self._native(value) for key, value in self._service(name)["environment"].items()}
        container = {
            "PATH": os.pathsep.join(map(str, [Path(sys.executable).parent, postgres_programs(), os.environ["PATH"]])),
            "HOSTNAME": name,
            "AIRFLOW_HOME": str(self.folder / "airflow"),
            "AIRFLOW__API__HOST": "127.0.0.1",
            "AIRFLOW__API__PORT": str(self.ports["api-server"]),
            "PGPORT": str(self.ports["postgres"]),
            "no_proxy": "127.0.0.1",
        }
        return os.environ | container | given | self.settings

    def _native(self, text):
        text = interpolate(text, self.secrets).replace("/opt/hems", str(self.folder))
        text = text.replace("127.0.0.1:8080", "api-server:8080")
        return re.sub(r"(postgres|redis|api-server):\d+", lambda host: f"127.0.0.1:{self.ports[host[1]]}", text)
