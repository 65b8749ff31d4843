"""Reads a config file, and the changes that `--set` makes to it."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar

import yaml
from pydantic import ValidationError

from hems_tasks.config._mistakes import explain
from hems_tasks.config._mistakes import section_of as section_of
from hems_tasks.config._yaml_limits import refuse_endless
from hems_tasks.config.schema import Config
from hems_tasks.errors import HemsError
from hems_tasks.ingest.files.text import read_text

_TYPED_TAGS = ("tag:yaml.org,2002:null", "tag:yaml.org,2002:merge")


class _Loader(yaml.SafeLoader):
    """Leaves scalars as text for the schema to convert. YAML would read the zone NO as false, and 10:00 as 600."""

    yaml_implicit_resolvers: ClassVar[dict[Any, Any]] = {  # type: ignore[misc]
        first: [(tag, pattern) for tag, pattern in resolvers if tag in _TYPED_TAGS]
        for first, resolvers in yaml.SafeLoader.yaml_implicit_resolvers.items()
    }

    def construct_document(self, node: yaml.Node) -> Any:
        refuse_endless(node)
        return super().construct_document(node)

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if str(key.value) in seen:
                raise yaml.MarkedYAMLError(problem=f"{key.value} is given twice", problem_mark=key.start_mark)
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)


def load_config(path: Path, store: Path | None = None, overrides: Sequence[str] = ()) -> Config:
    """Paths in the file and in `overrides` are relative to the file; `store` is relative to the working folder."""
    if not path.is_file():
        raise HemsError(f"there is no config file {path}; `hems init DIR` writes one to start from")
    settings = _parse(read_text(path), str(path))
    if not isinstance(settings, dict):
        raise HemsError(f"{path} holds no settings; it needs lines such as `name: my-community`")
    if store is not None:
        settings["store"] = store.absolute()
    return _validate(settings, overrides, path.absolute().parent, str(path))


def with_overrides(config: Config, overrides: Sequence[str]) -> Config:
    return _validate(
        config.model_dump(mode="json", exclude_unset=True) | {"store": config.store}, overrides, Path.cwd(), config.name
    )


def _validate(settings: dict[str, Any], overrides: Sequence[str], folder: Path, origin: str) -> Config:
    for override in overrides:
        _apply(settings, override)
    # A heading with nothing under it, as when its lines are commented out, means the defaults.
    settings = {key: value for key, value in settings.items() if value is not None or key not in Config.model_fields}
    try:
        return Config.model_validate(settings, context={"folder": folder})
    except ValidationError as error:
        problems = dict.fromkeys(explain(problem) for problem in error.errors())
        raise HemsError(f"{origin}: " + "\n  ".join(problems)) from None


def _parse(text: str, origin: str) -> Any:
    tabbed = [number for number, line in enumerate(text.split("\n"), 1) if re.match(r" *\t\s*[^\s#]", line)]
    # Editors and web pages leave tabs and no-break spaces in indents, which YAML refuses.
    text = re.sub(r"(?m)^[ \t]+", lambda indent: indent[0].expandtabs(4), text.replace("\N{NO-BREAK SPACE}", " "))
    try:
        return yaml.load(re.sub(r"(?m)[ \t]+(?=\r?$)", "", text), _Loader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        tabs = f"; line {tabbed[0]} is indented with a tab, which counts as 4 spaces: use spaces" if tabbed else ""
        raise HemsError(f"{origin}{line}: not valid YAML: {error.problem}{tabs}") from None
    except (yaml.YAMLError, RecursionError) as error:
        raise HemsError(f"{origin}: not valid YAML: {error}") from None


def _apply(settings: dict[str, Any], override: str) -> None:
    key, equals, text = override.partition("=")
    if not equals or not key.strip():
        raise HemsError(f"--set {override!r}: write it as dotted.key=value, such as planning.method=robust")
    *parents, last = key.strip().split(".")
    for parent in parents:
        if settings.get(parent) is None:
            settings[parent] = {}
        if not isinstance(settings[parent], dict):
            raise HemsError(f"--set {key}: {parent} is a value, with no settings under it")
        settings[parent] = dict(settings[parent])  # YAML aliases share one mapping
        settings = settings[parent]
    structured = text.strip() in ("", "null", "~") or text.lstrip()[0] in "[{\"'"
    settings[last] = _parse(text, f"--set {key}") if structured else text
