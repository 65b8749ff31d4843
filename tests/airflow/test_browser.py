"""An operator's way through Airflow's UI and the pages in it, in a browser. See conftest.py for the communities."""

import configparser
import datetime as dt
import re
from functools import partial
from urllib.parse import quote, urlencode

import jwt
import pandas as pd
import pytest
import requests
from playwright.sync_api import expect

from hems_tasks.store.runs import Archive
from tests.airflow.instance import until
from tests.browser import browser_page, drawn_charts
from tests.community import hems

pytestmark = pytest.mark.airflow

DAG = "hems_day_ahead"
DAY = dt.date(2025, 9, 10)


@pytest.fixture(scope="module")
def logged_in(site):
    with browser_page(timezone_id="Europe/Amsterdam", base_url=site.api.url) as (page, faults):
        page.goto("/")
        page.locator("input[name=username]").fill(site.api.user)
        page.locator("input[name=password]").fill(site.api.password)
        page.keyboard.press("Enter")
        expect(page.get_by_role("link", name="hems", exact=True)).to_be_visible()
        faults.clear()  # Airflow's UI learns from a 401 that it has to show the login
        yield page, faults


@pytest.fixture
def page(logged_in):
    page, faults = logged_in
    yield page
    found = faults.copy()
    faults.clear()
    assert found == []


def open_form(page):
    page.goto(f"/dags/{DAG}")
    page.get_by_test_id("trigger-dag-button").click()
    return page.get_by_role("dialog").first


def pick(page, form, field, option):
    form.get_by_role("combobox", name=field).click()
    page.get_by_role("option", name=option, exact=True).click()


def submit(page, button, path):
    with page.expect_response(lambda reply: reply.request.method == "POST" and reply.url.endswith(path)) as sent:
        button.click()
    assert sent.value.ok, sent.value.text()


def backfill_by_form(site, page):
    until(
        lambda: all(b["completed_at"] for b in site.api.call("GET", f"/backfills?dag_id={DAG}")["backfills"]),
        "other backfills",
    )
    form = open_form(page)
    form.get_by_text("Backfill", exact=True).click()
    for end in (0, 1):
        form.get_by_test_id("datetime-input").nth(end).click()
        date = page.get_by_placeholder("YYYY/MM/DD").filter(visible=True)
        date.fill(f"{DAY:%Y/%m/%d}")
        form.get_by_text("Date Range").click()
        expect(date).to_have_count(0)
    # Without this, Airflow drops the fields below.
    form.get_by_text("Override parameters on existing runs", exact=True).click()
    pick(page, form, "Community", "town")
    expect(form.get_by_text("1 run will be triggered.")).to_be_visible()
    submit(page, form.get_by_role("button", name="Run Backfill"), "/backfills")
    return next(run for run in site.api.runs(DAG, "backfill") if run["partition_key"] == str(DAY))


def what_if_by_form(site, page):
    form = open_form(page)
    form.locator("input[name=element_delivery_day]").fill(str(DAY))
    pick(page, form, "Community", "town")
    form.locator("label:has(input[name=element_what_if])").click()
    form.get_by_role("button", name="Planning").click()
    pick(page, form, "Method", "deterministic")
    submit(page, form.get_by_test_id("trigger-dag-submit"), "/dagRuns")
    return next(run for run in site.api.runs(DAG, "manual") if run["conf"].get("delivery_day") == str(DAY))


@pytest.fixture(scope="module")
def what_if(site, logged_in):
    """The run of a what-if from the trigger form, beside a record from the backfill form."""
    page, _ = logged_in
    assert site.api.finished(backfill_by_form(site, page))["state"] == "success"
    return site.api.finished(what_if_by_form(site, page))


def test_the_forms_make_a_record_and_a_what_if(site, what_if, page):
    assert what_if["state"] == "success"
    runs = Archive(site.store, "town").runs(DAY)
    found = [(run.manifest("publish")["kind"], run.manifest("solve")["method"], run.done("settle")) for run in runs]
    assert found == [("replay", "stochastic", True), ("what_if", "deterministic", True)]


def test_each_page_opens_from_the_navigation_without_an_error(what_if, page):
    page.goto("/")
    page.get_by_role("link", name="hems", exact=True).click()
    frame = page.frame_locator("iframe")

    def arrive(title):
        expect(frame.locator("h1")).to_have_text(title)
        return drawn_charts(frame)

    def follow(link, title):
        frame.get_by_role("link", name=link, exact=True).first.click()
        return arrive(title)

    expect(frame.get_by_text("Tomorrow's bid").first).to_be_visible()
    if frame.locator("h1").inner_text() != "town":
        frame.get_by_label("Community").select_option("town")
    arrive("town")
    follow("History", "History")
    frame.get_by_role("link", name="All", exact=True).click()
    expect(frame.locator(".tools [aria-current]")).to_have_text("All")
    assert arrive("History") == 5
    frame.get_by_label(f"{DAY}: ").click()
    assert arrive("Wednesday 10 September 2025") >= 11
    assert follow("Compare", "Compare versions") == 6
    expect(frame.get_by_role("row", name="planning.method stochastic deterministic")).to_be_visible()
    follow("Homes", "Homes")
    frame.get_by_label("Home or device").fill("0001")
    frame.get_by_role("button", name="Search").click()
    expect(frame.get_by_text("Homes 1 to 1 of 1")).to_be_visible()
    assert follow("h0001", "h0001") == 5  # with the bands of its battery and its tank


def test_the_runs_tab_shows_its_version_and_downloads_its_bids(site, what_if, page):
    page.goto(f"/dags/{DAG}/runs/{quote(what_if['dag_run_id'])}")
    page.locator("a[href$='hems-run']").click()
    frame = page.frame_locator("iframe")
    expect(frame.locator(".heading")).to_contain_text(re.compile(r"town · version 2.*What-if", re.DOTALL))
    assert drawn_charts(frame) >= 11
    with page.expect_download() as download:
        frame.get_by_role("link", name="Bids").click()
    assert download.value.suggested_filename == f"town-{DAY}-v2-what-if-bids.csv"
    bids, archived = pd.read_csv(download.value.path()), Archive(site.store, "town").runs(DAY)[1].table("solve", "bids")
    assert bids["quantity_kwh"].tolist() == pytest.approx(archived["quantity_kwh"].tolist())


def test_the_pages_follow_airflows_theme_as_it_changes(page):
    page.goto("/plugin/hems/hems/?community=town")
    root = page.frame_locator("iframe").locator("html")
    expect(root).to_have_css("color-scheme", "light")
    page.get_by_role("button", name="User").click()
    page.get_by_text("Appearance").click()
    page.get_by_text("Dark Mode").click()
    expect(root).to_have_css("color-scheme", "dark")


@pytest.mark.parametrize(
    "path", ["", "day", "homes", "home", "history", "compare", "run", "download", "act", "acting", "static/hems.js"]
)
def test_nothing_is_served_without_the_login(site, path):
    assert requests.get(f"{site.api.url}/hems/{path}", timeout=120).status_code == 401


def test_tariffs_are_compared_from_the_form_and_read_on_the_runs_tab(site, page):
    page.goto("/dags/hems_tariffs")
    page.get_by_test_id("trigger-dag-button").click()
    form = page.get_by_role("dialog").first
    for field in ("first_day", "last_day"):
        form.locator(f"input[name=element_{field}]").fill(str(DAY))
    pick(page, form, "Community", "town")
    form.get_by_role("combobox").nth(1).click()  # a multiple choice is not named after its field
    page.get_by_role("option", name="flat", exact=True).click()
    submit(page, form.get_by_test_id("trigger-dag-submit"), "/dagRuns")
    run = next(run for run in site.api.runs("hems_tariffs", "manual") if run["conf"].get("last_day") == str(DAY))
    assert site.api.finished(run)["state"] == "success"
    page.goto(f"/hems/run?dag=hems_tariffs&run={quote(run['dag_run_id'])}")
    expect(page.get_by_role("row", name=re.compile("^All (current|flat) "))).to_have_count(2)


def test_the_printed_link_leads_through_the_login_and_back(site, logged_in):
    with logged_in[0].context.browser.new_context(base_url=site.api.url) as stranger:
        page = stranger.new_page()
        page.goto("/hems/history?community=town")
        page.locator("input[name=username]").fill(site.api.user)
        page.locator("input[name=password]").fill(site.api.password)
        page.keyboard.press("Enter")
        expect(page.locator("h1")).to_have_text("History")


def test_a_what_if_a_restore_and_a_close_from_the_day_page(site, page):
    """In a community's far past, as closing reaches back over all earlier days."""
    date, archive = dt.date(2020, 3, 4), Archive(site.store, "town")
    run = ("run", site.configs["town"], "--store", site.store, "--day", date, "--set", "control.method=schedule")
    for method in ("stochastic", "naive"):
        assert hems(*run, "--set", f"planning.method={method}")[0] == 0
    page.goto("/plugin/hems/hems/")
    frame = page.frame_locator("iframe")
    expect(frame.locator("h1")).to_be_visible()

    def ask(link, **query):
        page.frames[1].goto(f"/hems/day?{urlencode({'community': 'town', 'day': date, **query})}")
        frame.get_by_role("link", name=link, exact=True).click()

    def confirm(button, title):
        frame.get_by_role("button", name=button).click()
        expect(frame.locator("h1")).to_have_text(title, timeout=300_000)

    ask("Restore this version", version=1)
    confirm("Restore version 1", "Done")
    assert archive.record(date).table("settle", "bills").equals(archive.runs(date)[0].table("settle", "bills"))
    ask("What if")
    frame.get_by_label("Method").select_option("deterministic")
    frame.get_by_label("Any other settings").fill("devices.batteries.capacity_kwh=40")
    confirm("Run the what-if", "Compare versions")
    expect(frame.get_by_role("row", name="planning.method stochastic deterministic")).to_be_visible()
    expect(frame.get_by_role("row", name="control.method")).to_have_count(0)
    assert set(archive.runs(date)[3].table("begin", "batteries")["capacity_kwh"]) == {40}
    ask("Close days")
    confirm("Close for good", "Done")
    frame.get_by_role("link", name="Back to the day").click()
    expect(frame.get_by_text("This day is closed.")).to_be_visible()
    expect(frame.get_by_role("row", name=f"{site.api.user} Closed the day 3")).to_be_visible()


def test_a_viewer_may_read_the_pages_but_not_act(site):
    """`hems up` has only an admin, so the test signs a viewer's login with its own Airflow's key."""
    options = configparser.ConfigParser()
    options.read(site.store / "airflow/airflow.cfg")
    site.api.call("GET", "/dags")
    admin = site.api.session.headers["Authorization"].removeprefix("Bearer ")
    claims = jwt.decode(admin, options={"verify_signature": False}) | {"sub": "viewer", "role": "viewer"}
    viewer = jwt.encode(claims, options["api_auth"]["jwt_secret"], jwt.get_unverified_header(admin)["alg"])
    headers = {"Authorization": f"Bearer {viewer}", "Sec-Fetch-Site": "same-origin"}
    ask = partial(requests.request, headers=headers, timeout=120)
    before = site.api.runs("hems_actions", "manual")
    assert ask("GET", f"{site.api.url}/hems/history?community=town").status_code == 200
    refusal = ask("POST", f"{site.api.url}/hems/act?community=town&day={DAY}&action=close")
    assert refusal.status_code == 403
    assert "did not come from" not in refusal.text
    assert len(site.api.runs("hems_actions", "manual")) == len(before)
