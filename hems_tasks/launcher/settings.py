"""Airflow's settings for one machine: loopback, SQLite, LocalExecutor."""

import json
import os
from collections.abc import Sequence
from pathlib import Path

HOST = "127.0.0.1"
BUNDLES = [{"name": "hems", "classpath": "hems_plugin.bundle.HemsBundle", "kwargs": {}}]


def address(port: int) -> str:
    return f"http://{HOST}:{port}"


def environment(
    home: Path, port: int, configs: Sequence[Path], store: Path | None, overrides: Sequence[str]
) -> dict[str, str]:
    """The caller's environment may tune Airflow, but cannot lead it to another database or off loopback."""
    tuning = {
        "CORE__PARALLELISM": str(max(4, min(os.cpu_count() or 1, 3 * len(configs)))),
        "CORE__HOSTNAME_CALLABLE": "socket.gethostname",
        "API__INSTANCE_NAME": "hems",
        "API__BASE_URL": address(port),
        # A finished task can keep its slot for this long.
        "WORKERS__MIN_HEARTBEAT_INTERVAL": "2",
        # The defaults of 5 s and 30 s fail tasks while every core is busy solving.
        "WORKERS__EXECUTION_API_TIMEOUT": "60",
        "CORE__DAGBAG_IMPORT_TIMEOUT": "120",
        "DAG_PROCESSOR__DAG_FILE_PROCESSOR_TIMEOUT": "180",
        "DAG_PROCESSOR__STALE_DAG_THRESHOLD": "300",
        # Tasks read the configs afresh. Parsing only updates the schedules and the form.
        "DAG_PROCESSOR__MIN_FILE_PROCESS_INTERVAL": "120",
        "CORE__MIN_SERIALIZED_DAG_UPDATE_INTERVAL": "0",
    }
    fixed = {
        "CORE__EXECUTOR": "LocalExecutor",
        "CORE__LOAD_EXAMPLES": "False",
        "CORE__DAGS_ARE_PAUSED_AT_CREATION": "False",
        "CORE__AUTH_MANAGER": "airflow.api_fastapi.auth.managers.simple.simple_auth_manager.SimpleAuthManager",
        "CORE__SIMPLE_AUTH_MANAGER_USERS": "admin:admin",
        "CORE__SIMPLE_AUTH_MANAGER_ALL_ADMINS": "False",
        "CORE__SIMPLE_AUTH_MANAGER_PASSWORDS_FILE": str(home / "passwords.json"),
        "CORE__EXECUTION_API_SERVER_URL": f"{address(port)}/execution/",
        # Three processes share the file, so each waits for the others' writes.
        "DATABASE__SQL_ALCHEMY_CONN": f"sqlite:///{home / 'airflow.db'}?timeout=60",
        "DATABASE__SQL_ALCHEMY_CONN_ASYNC": f"sqlite+aiosqlite:///{home / 'airflow.db'}?timeout=60",
        "API__HOST": HOST,
        "API__PORT": str(port),
        # Its page loads scripts from the internet.
        "API__ENABLE_SWAGGER_UI": "False",
        "SCHEDULER__ENABLE_HEALTH_CHECK": "False",
        "LOGGING__COLORED_CONSOLE_LOG": "False",
        "DAG_PROCESSOR__DAG_BUNDLE_CONFIG_LIST": _json(BUNDLES),
        "HEMS__CONFIGS": _json([str(path.absolute()) for path in configs]),
        "HEMS__STORE": str(store.absolute()) if store else "",
        "HEMS__SET": _json(list(overrides)),
    }
    return {
        **{f"AIRFLOW__{key}": value for key, value in tuning.items()},
        **os.environ,
        **{f"AIRFLOW__{key}": value for key, value in fixed.items()},
        "AIRFLOW_HOME": str(home),
        "AIRFLOW_CONFIG": str(home / "airflow.cfg"),
        # Tasks reach the API server directly, whatever proxy the machine has.
        "no_proxy": ",".join(filter(None, [os.environ.get("no_proxy") or os.environ.get("NO_PROXY"), HOST])),
    }


def _json(value: object) -> str:
    """Airflow would expand a `$` as an environment variable."""
    return json.dumps(value).replace("$", r"\u0024")
