"""What hems offers through Airflow, HTTP and SQL. At a release, record it: python -m tests.released.offered > FILE"""

import json
import os
import runpy
import sys
import tempfile
from pathlib import Path
from unittest import mock

from hems_plugin.pages.app import create_app
from hems_tasks.report.database import Scope, connect
from hems_tasks.resources import folder
from tests.community import DAY, write_community

_EVERY_TABLE = (
    "sharing.enabled=true",
    "tariff.import_fee_eur_kwh=0.1",
    "planning.value_of_information=true",
    "offers.when=always",
    "control.method=schedule",
    "scenarios.keep=2",
)


def offered(scratch):
    """A set of names, such as `task hems_settle community.settle` and `column bids quantity_kwh`."""
    community = write_community(scratch / "community")
    community.run(DAY, *_EVERY_TABLE)
    return {*_in_airflow(community, scratch), *_routes(), *_columns(community.config().store)}


def _in_airflow(community, scratch):
    settings = {"AIRFLOW__HEMS__CONFIGS": json.dumps([str(community.path)]), "AIRFLOW_HOME": str(scratch / "airflow")}
    with mock.patch.dict(os.environ, settings):
        dags = [runpy.run_path(str(path))[path.stem]() for path in folder("dags").glob("hems_*.py")]
    for dag in dags:
        yield f"dag {dag.dag_id}"
        yield from (f"task {dag.dag_id} {task_id}" for task_id in dag.task_ids)
        yield from (f"field {dag.dag_id} {field}" for field in dag.params)


def _routes():
    for path, methods in create_app(dict, lambda: None, lambda *_: None).openapi()["paths"].items():
        for method, operation in methods.items():
            yield f"route {method} {path}"
            yield from (f"parameter {path} {parameter['name']}" for parameter in operation.get("parameters", ()))


def _columns(store):
    with connect(Scope(store)) as connection:
        for (view,) in connection.sql("SHOW TABLES").fetchall():
            for column, kind, *_ in connection.sql(f"DESCRIBE {view}").fetchall():
                yield f"column {view} {column} {kind}"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        sys.stdout.writelines(f"{line}\n" for line in sorted(offered(Path(name))))
