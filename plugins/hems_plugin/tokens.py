"""Hands the passwords of Airflow connections to the stages, which read service tokens from the environment."""

import os
from contextlib import suppress

from airflow.sdk import Connection
from airflow.sdk.exceptions import AirflowNotFoundException
from airflow.sdk.log import mask_secret

from hems_tasks.config import Config
from hems_tasks.ingest.services.settings import TOKEN_VARIABLES


def lend_tokens(config: Config) -> None:
    """For the services that the config uses. Each task has a process of its own, so no other task sees them."""
    for service, variable in TOKEN_VARIABLES.items():
        if all(getattr(source, service) is None for source in config.sources.given().values()):
            continue
        if not os.environ.get(variable):
            with suppress(AirflowNotFoundException):
                os.environ[variable] = Connection.get(service).password or ""
        if token := os.environ.get(variable):
            mask_secret(token)
