"""Asks the app for a page, and reads its words and figures."""

import datetime as dt
import html
import json
import re

from fastapi.testclient import TestClient

from hems_plugin.pages.app import create_app
from hems_tasks.report.run_tab import DagRunFacts
from tests.report.town import FAILED

STARTED = dt.datetime(2024, 10, 28, 5, tzinfo=dt.UTC)


def _cell(markup):
    text = html.unescape(re.sub(r"<[^>]*>", "", markup)).replace("\u2212", "-").strip()
    return int(re.sub("[€,.]", "", text)) if "€" in text else text


class Shown:
    def __init__(self, response):
        self.status, self.html = response.status_code, response.text
        words = re.sub(r"<[^>]*>", " ", re.sub(r"<script.*?</script>", "", self.html, flags=re.DOTALL))
        self.text = " ".join(html.unescape(words).replace("\u2212", "-").split())
        found = re.findall(r'class="plot" role="img" aria-label="(.*?)".*?json">(.*?)</script>', self.html, re.DOTALL)
        self.figures = [(html.unescape(title), json.loads(figure)) for title, figure in found]

    def table(self, title):
        """The cells of the table with that title, by the first of each row, with amounts of money in whole cents."""
        card = next(part for part in self.html.split("<h3>") if html.unescape(part).startswith(title) and "<td" in part)
        rows = [re.findall(r"<td[^>]*>(.*?)</td>", row, re.DOTALL) for row in card.split("</table>")[0].split("<tr")]
        return {row[0]: row[1:] for row in ([_cell(cell) for cell in row] for row in rows if row)}

    def figure(self, title):
        return next(figure for name, figure in self.figures if name.startswith(title))

    def trace(self, title, name):
        return next(trace["y"] for trace in self.figure(title)["data"] if trace["name"] == name)


def client_for(community, guard=lambda: None, **more):
    config = community.config()
    runs = {"hems_day_ahead": str(FAILED), "hems_settle": None, "other": None}

    def find_run(dag, run):
        return DagRunFacts(dag, run, STARTED, runs[dag], None) if dag in runs else None

    return TestClient(create_app(lambda: {config.name: config, **more}, guard, find_run))


def show(community, name, /, status=200, **query):
    shown = Shown(client_for(community).get(f"/{name}", params=query))
    assert shown.status == status, shown.text
    return shown
