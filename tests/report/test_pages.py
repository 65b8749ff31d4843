"""The pages over HTTP, without Airflow. tests/airflow/test_browser.py has them inside it."""

import base64
import csv
import html
import io
import json
import re
import shutil
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from fastapi import HTTPException

from hems_tasks.report import homes
from hems_tasks.store.runs import Archive
from tests.community import Community, hems, write_community
from tests.report.shown import Shown, client_for, show
from tests.report.town import DEVICE, FAILED, HOME, LONG_DAY, MISSING, NAME, NOW, SETTLED, TODAY, TOMORROW, at

PAGES = ("", "day", "homes", "home", "bills", "history", "compare")


def euros(amount):
    return f"{'-' if amount < 0 else ''}€{abs(amount):.2f}"


def settlement(community, date, version=1):
    return community.archive.runs(date)[version - 1].table("settle", "settlement")


def cost_eur(table):
    return float(table.filter(like="_cost_eur").drop(columns="baseline_cost_eur").to_numpy().sum())


@pytest.fixture(autouse=True)
def _now():
    with at(NOW):
        yield


@pytest.fixture
def own_town(town, tmp_path):
    return Community(shutil.copytree(town.folder, tmp_path / "town"))


def test_every_route_needs_the_login(town):
    def refuse():
        raise HTTPException(401)

    client = client_for(town, refuse)
    paths = client.app.openapi()["paths"]
    assert len(paths) >= 9
    for path in paths:
        response = client.get(path.format(name="hems.css"))
        assert response.status_code == 401
        assert "Neil" not in response.text
    assert {client.get(path).status_code for path in ("/docs", "/redoc", "/openapi.json")} == {404}


@pytest.mark.parametrize("date", [FAILED, MISSING, LONG_DAY, TODAY, TOMORROW], ids=str)
def test_every_page_shows_a_day_in_any_state_with_names_as_text_and_units_on_its_axes(town, date):
    for name in PAGES if date == LONG_DAY else ("day", "homes", "home", "compare"):
        shown = show(town, name, community=NAME, day=date, home=HOME)
        assert NAME in shown.text
        assert not re.search(r"<img|<b>O|\bnan\b|\bNone\b|NaT", shown.html)
        for _, figure in shown.figures:
            for axis in ("xaxis", "yaxis"):
                assert re.search("kW|EUR|%|Time in|day", figure["layout"][axis]["title"]["text"])


def saving_eur(town, date):
    table = settlement(town, date)
    return table["alone_eur"].sum() - cost_eur(table) + town.archive.record(date).manifest("settle")["stored_eur"]


def test_an_empty_store_says_what_to_do_and_stays_empty(tmp_path):
    community = write_community(tmp_path, history_days=1)
    for name in PAGES:
        assert "hems_day_ahead" in show(community, name, home="h1").text
    assert not community.config().store.exists()


def test_the_overview_gives_the_bid_the_position_the_cost_and_the_saving(town):
    text = show(town, "").text
    assert "Published at 10:05. The gate closes in 1 h 40 min, at 12:00." in text
    days = [settlement(town, date) for date in (SETTLED, LONG_DAY)]
    assert f"Yesterday's cost {euros(cost_eur(days[1]))}" in text
    assert f"Saving in October {euros(saving_eur(town, SETTLED) + saving_eur(town, LONG_DAY))}" in text
    today = town.archive.record(TODAY)
    gap_kwh = today.table("resolve", "tracking")["metered_kwh"] - today.table("clear", "position")["position_kwh"]
    assert f"{gap_kwh.sum():+.1f} kWh Net imbalance until 10:00" in text
    assert "Failed: Thu 24 Oct" in text
    assert "Missing: Fri 25 Oct" in text
    assert "Steering:" not in text


@pytest.mark.parametrize(
    ("now", "expected"),
    [
        ("2024-10-28T14:00+01:00", ["no re-solve since 10:00", "The gate closed at 12:00"]),
        ("2024-10-29T08:00+01:00", ["Due at 10:00", "Not settled yet"]),
        ("2024-10-29T11:45+01:00", ["Not in yet", "Tomorrow has no bid yet. The gate closes in 15 min"]),
        ("2024-10-29T12:00+01:00", ["Missed", "Tomorrow has no bid."]),
        ("2024-11-04T12:00+01:00", ["Stale data: sources.meters ends on 1 Nov", "Not settled: Tue 29 Oct, Mon 28 Oct"]),
    ],
)
def test_the_overview_follows_the_clock(town, now, expected):
    with at(now):
        text = show(town, "").text
    assert [phrase for phrase in expected if phrase not in text] == []


@pytest.mark.slow
def test_fallbacks_shortfalls_estimates_and_undated_weather_are_labelled(tmp_path):
    community = write_community(tmp_path, LONG_DAY, grid={"max_import_kw": 0.1}, forecast={"load": "spline"})
    community.change("weather", lambda weather: weather.drop(columns="issued_at"))
    noon = pd.Timestamp("2024-10-27T11:00Z")
    community.change("meters", lambda meters: meters[(meters["time"] != noon) | (meters["home_id"] != "h2")])
    community.run_anyhow(LONG_DAY, "history_days=1", "forecast.price=naive", "forecast.pv=naive")
    overview, day = show(community, "").text, show(community, "day").text
    for phrase in ("Fallback: Sun 27 Oct", "Provisional: Sun 27 Oct", "the metered power missed"):
        assert phrase in overview
    assert "Replay Simulated Provisional Fallback Undated weather" in day
    assert "most in h2" in day
    assert re.search("h2 Estimated", show(community, "homes").text)


def test_a_days_charts_hold_what_was_archived(town):
    shown, table, run = show(town, "day", day=LONG_DAY), settlement(town, LONG_DAY), town.archive.record(LONG_DAY)
    assert "25 steps of 60 minutes Replay Simulated" in shown.text
    assert shown.trace("Position", "Position") == pytest.approx(table["position_kwh"].tolist(), abs=1e-4)
    assert shown.trace("Position", "Metered")[:-1] == pytest.approx(table["metered_kwh"].tolist(), abs=1e-4)
    assert {*shown.trace("Position", "Upper limit"), *shown.trace("Position", "Lower limit")} == {25, -20}
    prices = town.read("day_ahead_prices").set_index("time")["price_eur_mwh"][table["time"]]
    assert shown.trace("Day-ahead price", "What happened")[:-1] == pytest.approx(prices.tolist(), abs=1e-4)
    batteries = run.table("settle", "dispatch").query("device_id != 't3'").groupby("time")
    assert shown.trace("Power", "Batteries") == pytest.approx(batteries["power_kw"].sum().tolist(), abs=1e-4)
    assert shown.trace("Stored", "Batteries") == pytest.approx(batteries["stored_kwh"].sum().tolist(), abs=1e-4)
    assert f"Cost {euros(cost_eur(table))} Left alone" in shown.text


def test_each_steps_clearing_point_lies_on_its_curve(town):
    choices = show(town, "day", day=LONG_DAY).figure("Bid curve")["choices"]
    assert [label for label, _ in choices][2:4] == ["02:00 CEST to 02:00 CET", "02:00 CET to 03:00"]
    assert len(choices) == 25
    for _, (curve, point) in choices:
        assert np.interp(point["x"], curve["x"], curve["y"]) == pytest.approx(point["y"], abs=1e-3)


def test_homes_are_found_by_any_part_of_their_id_or_a_devices(town):
    def found(search):
        page = show(town, "homes", day=LONG_DAY, search=search).html
        return [html.unescape(name) for name in re.findall(r'home=[^"]*">(.*?)</a>', page)]

    assert found("") == [HOME, "h2", "h3"]
    assert found("%") == found("';--") == found("sum(a") == [HOME]
    assert found(" T3 ") == ["h3"]
    assert found("' OR ''='") == []


def test_homes_come_in_pages(town, monkeypatch):
    monkeypatch.setattr(homes, "_PER_PAGE", 2)
    first, second = (show(town, "homes", day=LONG_DAY, page=page).text for page in (1, 2))
    assert re.search("Homes 1 to 2 of 3 .* h2 .* Next", first)
    assert re.search("Homes 3 to 3 of 3 .* h3 .* Previous", second)


def test_a_home_shows_its_own_readings_and_devices(town):
    shown = show(town, "home", day=LONG_DAY, home=HOME)
    meters = town.read("meters").query("home_id == @HOME").set_index("time").loc[settlement(town, LONG_DAY)["time"]]
    assert shown.trace("Load", "Load") == pytest.approx(meters["load_kw"].tolist(), abs=1e-4)
    assert f"{meters['load_kw'].sum():.1f} {meters['pv_kw'].sum():.1f}" in show(town, "homes", day=LONG_DAY).text
    own = town.archive.record(LONG_DAY).table("settle", "dispatch").query("device_id == @DEVICE")
    assert shown.trace("Power", "Batteries") == pytest.approx(own["power_kw"].tolist(), abs=1e-4)
    assert f"{DEVICE} Batteries Kept" in shown.text
    assert "No such home" in show(town, "home", day=LONG_DAY, home="h9").text


def test_history_counts_records_only_and_marks_each_day(town):
    shown, days = show(town, "history"), [settlement(town, date) for date in (SETTLED, LONG_DAY)]
    savings = [saving_eur(town, date) for date in (SETTLED, LONG_DAY)]
    assert shown.trace("Cumulative", "Saving so far") == pytest.approx(np.cumsum(savings).tolist(), abs=1e-3)
    states = re.findall(r'title="2024-10-\d\d: (.*?)"', shown.html)
    assert states == ["Failed", "Missing", "Settled", "Settled", "Bid", "Bid"]
    below = Counter()
    for date, day in zip((SETTLED, LONG_DAY), days, strict=True):
        found = town.archive.record(date).table("scenarios", "net_load_quantiles").merge(day, on="time")
        below.update((found["load_kwh"] - found["pv_kwh"] <= found["value"]).groupby(found["quantile"]).sum().to_dict())
    assert shown.trace("Calibration", "Net load") == pytest.approx([100 * n / 49 for n in below.values()], abs=1e-3)


def test_two_versions_show_the_settings_that_differ_and_what_that_cost(town):
    text = show(town, "compare", day=LONG_DAY).text
    assert "B: version 2 planning.method stochastic deterministic Results" in text
    a, b = (cost_eur(settlement(town, LONG_DAY, version)) for version in (1, 2))
    assert f"Cost {euros(a)} {euros(b)} {'+' * (b > a)}{euros(round(b, 2) - round(a, 2))}" in text
    assert "--what-if" in show(town, "compare", day=SETTLED).text


def test_a_runs_tab_shows_the_version_that_it_made(town):
    assert "This run stopped before its bid" in show(town, "run", dag="hems_day_ahead", run="backfill__1").text
    assert "Nothing yet" in show(town, "run", dag="hems_day_ahead", run="backfill__").text
    assert "Sunday 27 October 2024" in show(town, "run", dag="hems_settle", run="x").text
    assert "Not a run of hems" in show(town, "run", dag="other", run="x").text


def test_downloads_hold_the_archived_numbers_and_no_formula(town):
    def download(table, **query):
        response = client_for(town).get("/download", params={"day": LONG_DAY, "table": table} | query)
        return response.headers["content-disposition"], pd.read_csv(io.BytesIO(response.content))

    name, bids = download("bids")
    assert name == 'attachment; filename="b-O-Neil-b-sons-2024-10-27-v1-bids.csv"'
    bids["time"] = pd.to_datetime(bids["time"], utc=True)
    pd.testing.assert_frame_equal(bids, town.archive.record(LONG_DAY).table("solve", "bids"), check_dtype=False)
    assert set(download("setpoints")[1]["device_id"]) == {f"'{DEVICE}", "b2", "t3"}
    assert "-v2-what-if-bids.csv" in download("bids", version=2)[0]


@pytest.mark.parametrize(
    ("name", "query", "status", "cause"),
    [
        ("day", {"community": "../x"}, 404, "no community is named '../x'"),
        ("day", {"day": "<i>"}, 400, "day: Input should be a valid date"),
        ("day", {"day": "0001-01-01"}, 404, "outside the years"),
        ("day", {"day": SETTLED, "version": 9}, 404, "no version 9"),
        ("homes", {"order": "1; DROP VIEW homes"}, 404, "cannot be sorted"),
        ("download", {"day": SETTLED, "table": "meters"}, 404, "no table 'meters'"),
        ("download", {"day": FAILED, "table": "bids"}, 404, "no record"),
        ("download", {"day": TOMORROW, "table": "setpoints"}, 404, "no setpoints yet"),
        ("static/page.html", {}, 404, "no such page"),
    ],
)
def test_a_bad_address_gets_a_page_that_names_the_cause(town, name, query, status, cause):
    assert cause in show(town, name, status, **query).text


def test_a_config_that_does_not_load_leaves_the_others_their_pages(town):
    client = client_for(town, **{"bad.yaml": "line 3: unknown key"})
    assert "bad.yaml Config does not load line 3" in Shown(client.get("/")).text
    assert "does not load: line 3" in Shown(client.get("/", params={"community": "bad.yaml"})).text


def test_a_damaged_file_is_named_and_spoils_no_other_day(own_town):
    run = Archive(own_town.config().store, NAME).record(SETTLED)
    (run.folder("solve") / "bids.parquet").write_bytes(b"not parquet")
    assert "bids.parquet" in show(own_town, "day", 500, day=SETTLED).text
    show(own_town, "day", day=LONG_DAY)


def test_hems_report_writes_the_days_page_with_its_bids_inside(town, tmp_path):
    code, out, _ = hems("report", town.path, "--day", LONG_DAY, "--out", tmp_path / "new" / "day.html")
    assert (code, out) == (0, f"{tmp_path / 'new' / 'day.html'}\n")
    written, served = (tmp_path / "new" / "day.html").read_text(), show(town, "day", day=LONG_DAY)
    figures = re.findall(r'<script type="application/json">(.*?)</script>', written)
    assert list(map(json.loads, figures)) == [figure for _, figure in served.figures]
    bids = base64.b64decode(re.search(r'base64,([^"]*)" download="[^"]*bids', written)[1]).decode()
    assert next(csv.DictReader(io.StringIO(bids)))["time"] == "2024-10-27T00:00:00+02:00"
    code, _, err = hems("report", town.path, "--day", MISSING, "--out", tmp_path)
    assert code == 1
    assert "has no run" in err


def test_a_homes_bill_is_shown_for_the_day_and_summed_over_the_months_records(town):
    totals = [
        town.archive.record(date).table("settle", "bills").set_index("home_id")["total_eur"][HOME]
        for date in (SETTLED, LONG_DAY)
    ]
    assert f"Total {euros(totals[1])} {euros(sum(totals))}" in show(town, "home", day=LONG_DAY, home=HOME).text


def test_a_live_bid_shows_its_offers(town):
    offers = town.archive.record(TOMORROW).table("offers", "offers").query("direction == 'down'")
    shown = show(town, "day", day=TOMORROW)
    drawn_kw = [kw for kw in shown.trace("Power that can be moved", "Draw less") if kw is not None]
    assert drawn_kw == pytest.approx((-offers.groupby("time")["power_kw"].max()).tolist(), abs=1e-4)
    assert "hems offers" in show(town, "day", day=SETTLED).text


@pytest.mark.slow
def test_a_run_that_stopped_at_any_stage_shows_what_it_has(own_town):
    run, counts = own_town.archive.record(SETTLED), []
    for stage in ("settle", "resolve", "clear", "publish", "solve", "scenarios", "forecast_price"):
        shutil.rmtree(run.path / f"stage={stage}")
        shown = show(own_town, "day", day=SETTLED)
        counts.append((len(shown.figures), "Bids" in shown.text))
    assert counts == [(10, True), (10, True), (10, True), (10, False), (6, False), (3, False), (2, False)]


@pytest.mark.slow
def test_a_day_whose_start_has_changed_is_labelled_stale(own_town):
    own_town.run(SETTLED, "planning.method=naive", "control.method=schedule")
    assert "Replay Simulated Stale" in show(own_town, "day", day=LONG_DAY).text
    assert "Stale: Sun 27 Oct" in show(own_town, "").text


@pytest.mark.slow
def test_a_community_without_devices_has_its_pages(tmp_path):
    community = write_community(tmp_path, LONG_DAY, devices={}, step_minutes=30)
    community.run(LONG_DAY)
    assert "50 steps of 30 minutes" in (text := show(community, "day").text)
    assert "No devices" in text
    assert "No device of this home is controlled" in show(community, "home", home="h1").text


@pytest.mark.slow
def test_sharing_shows_what_homes_expect_with_and_without_it(tmp_path):
    community = write_community(tmp_path, LONG_DAY, sharing={"enabled": True}, tariff={"import_fee_eur_kwh": 0.1})
    homes = community.plan(LONG_DAY, "scenarios.keep=2")[0].table("share", "homes")
    expected = f"Homes expect to pay {euros(homes['shared_eur'].sum())} {euros(homes['alone_eur'].sum())} alone"
    assert expected in show(community, "day").text


@pytest.mark.slow
def test_indoor_temperature_is_drawn_for_a_heated_home_and_the_fleet(tmp_path):
    community = write_community(tmp_path, SETTLED, devices={"heat_pumps": "pumps.csv"})
    (tmp_path / "pumps.csv").write_text(
        "device_id,home_id,power_kw,resistance_c_per_kw,capacitance_kwh_per_c,desired_c,band_c\n"
        "p1,h1,3,6,4,21,1\np2,h2,3,5,8,19,2\n"
    )
    hours = community.config().day(SETTLED).times
    community.write("telemetry", pd.DataFrame({"time": hours, "device_id": "p1", "temperature_c": 18.5}))
    community.plan(SETTLED)
    assert min(show(community, "home", day=SETTLED, home="h1").trace("Indoor", "Indoors")) == pytest.approx(
        20, abs=0.01
    )
    community.run(SETTLED, "sources.telemetry.path=telemetry.parquet", "control.method=schedule")
    home, fleet = show(community, "home", day=SETTLED, home="h1"), show(community, "day", day=SETTLED)
    assert home.trace("Indoor", "Indoors") == [18.5] * 24
    assert (set(home.trace("Indoor", "Comfort band")), set(fleet.trace("Indoor", "Comfort band"))) == ({20}, {17})
    assert max(fleet.trace("Indoor", "Coldest")) == 18.5 < max(fleet.trace("Indoor", "Warmest"))
    assert "Indoor temperature" not in show(community, "home", day=SETTLED, home="h3").text
