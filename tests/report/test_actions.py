"""The routes that change something, with a stand-in for Airflow. tests/airflow has the real one."""

import pytest
from fastapi import HTTPException
from fastapi.testclient import TestClient

from hems_plugin.pages._actions import Actions, Progress
from hems_plugin.pages.app import create_app
from tests.community import DAY, LEAN, write_community
from tests.report.shown import Shown

OWN = {"sec-fetch-site": "same-origin"}
WHAT_IF = f"/act?action=what_if&day={DAY}"


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    community = write_community(tmp_path_factory.mktemp("acts"), history_days=10, **LEAN)
    community.run(DAY, "grid.max_import_kw=30")
    return community.config()


def client(config, started, user=lambda: "ops", progress=None):
    actions = Actions(user, lambda conf, by: started.append((conf, by)) or "run 1", lambda _: progress)
    return TestClient(
        create_app(lambda: {"three": config}, lambda: None, None, actions=actions), follow_redirects=False
    )


def test_a_what_if_asks_only_for_the_fields_that_were_changed(config):
    started = []
    assert 'name="grid.max_import_kw" value="30"' in client(config, started).get(WHAT_IF).text
    form = {"grid.max_import_kw": "30", "grid.max_export_kw": "4", "changes": "\r\n tariff.vat_pct=21\r\n"}
    assert client(config, started).post(WHAT_IF, data=form, headers=OWN).status_code == 303
    assert [(conf["changes"], by) for conf, by in started] == [(["grid.max_export_kw=4", "tariff.vat_pct=21"], "ops")]


def test_a_mistake_comes_back_as_text_with_the_form_still_filled(config):
    started = []
    shown = Shown(client(config, started).post(WHAT_IF, data={"changes": "</textarea><b>=1"}, headers=OWN))
    assert (shown.status, started) == (400, [])
    assert "Nothing was run" in shown.text and "&lt;/textarea&gt;&lt;b&gt;=1</textarea>" in shown.html


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"origin": "http://testserver"}, 303),
        ({}, 403),
        ({"origin": "null"}, 403),
        ({"origin": "http://testserver:81"}, 403),
        ({"sec-fetch-site": "cross-site"}, 403),
        ({"sec-fetch-site": "same-site", "origin": "http://testserver"}, 403),
    ],
)
def test_only_a_form_from_the_pages_themselves_is_taken(config, headers, status):
    started = []
    assert client(config, started).post(f"/act?action=close&day={DAY}", headers=headers).status_code == status
    assert len(started) == (status == 303)


def test_a_user_who_may_only_read_starts_nothing(config):
    def reader():
        raise HTTPException(403, "Forbidden")

    started = []
    shown = Shown(client(config, started, reader).post(WHAT_IF, headers=OWN))
    assert (shown.status, started) == (403, []) and "may trigger" in shown.text


@pytest.mark.parametrize(
    ("state", "result", "text"),
    [("queued", {}, "is queued"), ("running", {"error": "too late"}, "Cause: too late"), ("failed", {}, "The log")],
)
def test_the_waiting_page_says_how_the_action_stands(config, state, result, text):
    progress = Progress(state, {"action": "restore", "delivery_day": str(DAY)}, result)
    assert text in Shown(client(config, [], progress=progress).get("/acting?run=x")).text
