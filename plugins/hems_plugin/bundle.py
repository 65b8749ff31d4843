"""The DAG bundle that finds the DAGs wherever hems is installed."""

from typing import Any

from airflow.dag_processing.bundles.local import LocalDagBundle

from hems_tasks.resources import folder


class HemsBundle(LocalDagBundle):
    def __init__(self, **kwargs: Any) -> None:
        super().__init__(path=str(folder("dags")), **kwargs)
