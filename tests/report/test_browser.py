"""The file of `hems report`, and the pages at a phone's width, in a real browser."""

from urllib.parse import urlencode, urlsplit

import pandas as pd
import pytest
from playwright.sync_api import expect

from hems_tasks.report import charts
from hems_tasks.report.blocks import Chart, Page, Section
from hems_tasks.report.render import write_report
from tests.browser import browser_page, drawn_charts
from tests.community import hems
from tests.report.shown import client_for
from tests.report.town import HOME, LONG_DAY, NOW, at

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def page():
    with browser_page(offline=True, color_scheme="dark") as (page, faults):
        yield page
        assert faults == []


def test_the_report_works_offline_on_a_day_with_a_repeated_hour(town, tmp_path, page):
    hems("report", town.path, "--day", LONG_DAY, "--out", tmp_path / "day.html")
    page.goto((tmp_path / "day.html").as_uri())
    assert drawn_charts(page) >= 11
    expect(page.locator("html")).to_have_css("color-scheme", "dark")
    position = page.locator(".plot").first
    assert position.locator(".xtick").all_text_contents() == [f"{hour:02}:00" for hour in range(0, 25, 3)]
    position.evaluate("plot => Plotly.Fx.hover(plot, {xval: 190})")
    expect(position.locator(".hoverlayer")).to_contain_text("02:00 CET")
    curve = page.locator("figure", has_text="Bid curve")
    curve.get_by_role("slider").fill("3")
    expect(curve.locator("output")).to_have_text("02:00 CET to 03:00")
    price = town.archive.record(LONG_DAY).table("clear", "position")["price_eur_mwh"][3]
    expect(curve.locator(".legend")).to_contain_text(f"at {price:.2f}")
    with page.expect_download() as download:
        page.get_by_role("link", name="Set-points").click()
    assert len(pd.read_csv(download.value.path())) == 3 * 25


def test_no_page_is_wider_than_a_phone(town, page):
    client, phone = client_for(town), page.context.browser.new_page(viewport={"width": 390, "height": 800})

    def answer(route):
        address = urlsplit(route.request.url)
        response = client.get(address.path, params=address.query)
        route.fulfill(status=response.status_code, headers=dict(response.headers), body=response.content)

    phone.set_default_timeout(120_000)
    phone.route("**/*", answer)
    with at(NOW):
        for name in ("", "day", "homes", "home", "bills", "history", "compare", "backtests"):
            assert phone.goto(f"http://127.0.0.1/{name}?{urlencode({'day': LONG_DAY, 'home': HOME})}").ok
            drawn_charts(phone)
            assert phone.evaluate("document.documentElement.scrollWidth") == 390, name


def test_markup_in_a_label_is_shown_as_it_was_written(tmp_path, page):
    text = '<a href="#x">a</a> & <b>%{y}</b>'
    chart = Chart("t", charts.axis(text), charts.axis("kW"), [charts.bars(text, [text], [1], "#888888")] * 2)
    write_report(Page("t", sections=[Section("", [chart])]), tmp_path / "label.html")
    page.goto((tmp_path / "label.html").as_uri())
    for part in (".legendtext", ".xtitle", ".xtick"):
        expect(page.locator(part).first).to_have_text(text)
