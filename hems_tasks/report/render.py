"""A page as HTML: served beside its assets, or as one file that holds them."""

from collections.abc import Sequence
from functools import cache
from importlib import resources
from pathlib import Path
from typing import Any
from zlib import crc32

from jinja2 import Environment, PackageLoader, StrictUndefined, Template

from hems_tasks.report.blocks import Chart, Form, Link, Page
from hems_tasks.store.files import write_text

ASSETS = {
    "hems.css": "text/css",
    "hems.js": "text/javascript",
    "plotly.min.js": "text/javascript",
    "icon.svg": "image/svg+xml",
}
"""With their media types."""


def served(page: Page, tabs: Sequence[Link] = (), switch: Form | None = None) -> str:
    """Loads its assets from `static/`, beside the page."""
    return _template().render(page=page, tabs=tabs, switch=switch, inline=False)


def standalone(page: Page) -> str:
    """Opens anywhere, and fetches nothing."""
    return _template().render(page=page, tabs=(), switch=None, inline=True)


def write_report(page: Page, path: Path) -> None:
    write_text(path, standalone(page))


@cache
def asset(name: str) -> str:
    folder = resources.files(__package__) / "assets"
    if name == "plotly.min.js":
        folder = resources.files("plotly") / "package_data"
    return (folder / name).read_text(encoding="utf-8")


@cache
def _address(name: str) -> str:
    """Changes with the content, so that browsers may keep an asset for good."""
    return f"static/{name}?v={crc32(asset(name).encode()):08x}"


def _figure(chart: Chart) -> dict[str, Any]:
    layout = {"xaxis": chart.x, "yaxis": chart.y, **chart.layout}
    return {"data": chart.traces, "layout": layout, "choices": chart.choices}


def _has_charts(page: Page) -> bool:
    return any(isinstance(block, Chart) for section in page.sections for block in section.blocks)


@cache
def _template() -> Template:
    environment = Environment(
        loader=PackageLoader(__package__, "assets"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    environment.globals |= {"asset": asset, "address": _address, "figure": _figure, "has_charts": _has_charts}
    environment.filters["kind"] = lambda block: type(block).__name__.removeprefix("_")
    return environment.get_template("page.html")
