"""What the plugin registers. Only the API server loads the app, at its first request."""

from typing import Any
from urllib.parse import urlsplit

from airflow.sdk.configuration import conf

_PREFIX = "/hems"


class _Pages:
    async def __call__(self, scope: Any, receive: Any, send: Any) -> None:
        from hems_plugin.pages.in_airflow import app

        await app(scope, receive, send)


def apps() -> list[dict[str, Any]]:
    return [{"name": "hems", "app": _Pages(), "url_prefix": _PREFIX}]


def views() -> list[dict[str, Any]]:
    """The entry in the navigation, and the tab on each run."""
    root = base_path() + _PREFIX
    common = {"name": "hems", "icon": f"{root}/static/icon.svg"}
    return [
        common | {"destination": "nav", "url_route": "hems", "href": f"{root}/", "nav_top_level": True},
        common | {"destination": "dag_run", "url_route": "hems-run", "href": root + "/run?dag={DAG_ID}&run={RUN_ID}"},
    ]


def base_path() -> str:
    """Where Airflow is served behind a proxy, such as `/airflow`."""
    return urlsplit(conf.get("api", "base_url", fallback="") or "").path.rstrip("/")
