"""Imports flow one way: see docs/contributing.md."""

import ast
from pathlib import Path

import hems_tasks

ORDER = (
    *(
        "_counted",
        "errors",
        "resources",
        "clock",
        "layout",
        "settings",
        "spreadsheet",
        "store",
        "ingest",
        "forecast",
        "scenarios",
        "devices",
    ),
    *(
        "optimize",
        "market",
        "sharing",
        "demo",
        "config",
        "stages",
        "_gateway",
        "report",
        "cases",
        "backtest",
        "launcher",
    ),
    *("_api", "__init__", "cli"),
)
PACKAGE = Path(hems_tasks.__file__).parent


def imports():
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                yield from ((path.relative_to(PACKAGE), (prefix + name.name).split(".")) for name in node.names)


def test_no_package_imports_one_above_it():
    upward = [
        f"{path} imports {name[1]}"
        for path, name in imports()
        if name[0] == "hems_tasks" and ORDER.index(name[1]) > ORDER.index(path.parts[0].removesuffix(".py"))
    ]
    assert upward == []


def test_the_pipeline_never_imports_airflow():
    assert [path for path, name in imports() if name[0] in ("airflow", "hems_plugin")] == []
