"""The communities that this Airflow serves, named in the `[hems]` section of its configuration."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from airflow.sdk.configuration import conf

from hems_tasks.config import Config, load_config
from hems_tasks.errors import HemsError


def listed(option: str) -> list[Any]:
    """An option of the `[hems]` section that holds a JSON list."""
    text = conf.get("hems", option, fallback="") or "[]"
    try:
        value = json.loads(text)
    except ValueError:
        value = None
    if not isinstance(value, list):
        raise HemsError(f"Airflow's option `[hems] {option}` must be a JSON list; see docs/guides/deployment.md")
    return value


@dataclass(frozen=True)
class Community:
    """A config file. One that does not load keeps its place, so that its own tasks fail and the others go on."""

    path: Path
    config: Config | None
    error: str = ""

    @property
    def name(self) -> str:
        return self.config.name if self.config else str(self.path)


def _load(path: Path) -> Config:
    store = conf.get("hems", "store", fallback="")
    return load_config(path, Path(store) if store else None, listed("set"))


def communities() -> list[Community]:
    paths = [path for entry in listed("configs") for path in _matches(Path(entry))]
    if not paths:
        raise HemsError('no community is configured; set Airflow\'s option `[hems] configs` to ["/path/to/your.yaml"]')
    found: list[Community] = []
    for path in paths:
        try:
            config = _load(path)
            if any(config.name == other.name for other in found):
                raise HemsError(f"{path}: another community is already named {config.name!r}")
            found.append(Community(path, config))
        except HemsError as error:
            found.append(Community(path, None, str(error)))
    return found


def _matches(path: Path) -> list[Path]:
    if "*" not in str(path) or path.exists():
        return [path]
    return sorted(Path(path.anchor).glob(str(path.relative_to(path.anchor))))


def configs() -> list[Config]:
    """The configs that load."""
    return [community.config for community in communities() if community.config]


def config_of(name: str) -> Config:
    community = next((community for community in communities() if community.name == name), None)
    if community is None:
        raise HemsError(f"no community is named {name!r} now; if its config changed during this run, clear the run")
    if community.config is None:
        raise HemsError(community.error)
    return community.config
