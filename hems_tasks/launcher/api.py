"""Asks a starting Airflow, over its REST API, how far it has come."""

import datetime as dt
from typing import Any

import requests

from hems_tasks.errors import HemsError
from hems_tasks.resources import folder


class Api:
    def __init__(self, address: str, user: str, password: str) -> None:
        self._address = address
        self._login = {"username": user, "password": password}
        self.session = requests.Session()
        # The password must not travel through a proxy that the environment names.
        self.session.trust_env = False

    def call(self, method: str, path: str, body: Any = None) -> Any:
        if "Authorization" not in self.session.headers:
            token = self._request("POST", "/auth/token", self._login)["access_token"]
            self.session.headers["Authorization"] = f"Bearer {token}"
        return self._request(method, f"/api/v2{path}", body)

    def dags_parsed(self, since: dt.datetime) -> bool:
        try:
            errors = self.call("GET", "/importErrors")["import_errors"]
            dags = self.call("GET", "/dags")["dags"]
        except requests.RequestException:
            return False
        for error in errors:
            if _after(error["timestamp"], since):
                raise HemsError(f"Airflow cannot load {error['filename']}:\n{error['stack_trace']}")
        parsed = {dag["dag_id"] for dag in dags if _after(dag["last_parsed_time"], since)}
        return parsed >= {path.stem for path in folder("dags").glob("hems_*.py")}

    def scheduler_alive(self, since: dt.datetime) -> bool:
        try:
            return _after(self.call("GET", "/monitor/health")["scheduler"]["latest_scheduler_heartbeat"], since)
        except requests.RequestException:
            return False

    def _request(self, method: str, path: str, body: Any) -> Any:
        response = self.session.request(method, self._address + path, json=body, timeout=60)
        if not response.ok:
            raise requests.HTTPError(f"{method} {path}: {response.status_code} {response.text}", response=response)
        return response.json()


def _after(time: str | None, since: dt.datetime) -> bool:
    return time is not None and dt.datetime.fromisoformat(time) >= since
