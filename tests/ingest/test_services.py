import datetime as dt
import json
import logging
import time
from types import SimpleNamespace

import pandas as pd
import pytest
import yaml
from numpy.testing import assert_array_equal

from hems_tasks.config import load_config
from hems_tasks.errors import HemsError
from hems_tasks.ingest.services import client
from hems_tasks.stages._1_inputs import ingest_services
from hems_tasks.stages._1_inputs.ingest import ingest
from tests.ingest import servers
from tests.ingest.servers import acknowledgement, days_asked, document, price_at, series, serving
from tests.shared import SHARED, needs_shared
from tests.tables import LATER, at, inputs_in, span

TOKEN = "s3cret/t0ken+x"
DAY = "2024-06-20"
HISTORY_DAYS = 14
PRICE_HISTORY = ingest_services._PRICE_HISTORY
NO_DATA = acknowledgement("No matching data found for Data item Day-ahead Prices")


@pytest.fixture
def site(tmp_path, monkeypatch):
    """A community whose every service is a local server."""
    monkeypatch.setenv("ENTSOE_API_KEY", TOKEN)
    monkeypatch.setenv("OPEN_METEO_API_KEY", TOKEN)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("HEMS_NOW", "2026-01-01T00:00Z")
    monkeypatch.setattr(client, "_FIRST_WAIT_S", 0.01)
    monkeypatch.setattr(ingest_services, "_PRICE_HISTORY", pd.Timedelta(0))
    (tmp_path / "meters.csv").write_text("time,home_id,load_kw\n2024-06-01T00:00Z,a,1\n2024-06-01T01:00Z,a,1\n")
    with (
        serving(servers.entsoe) as prices,
        serving(servers.entsoe) as imbalance,
        serving(servers.open_meteo) as weather,
    ):
        optional = {
            "weather": {"open_meteo": {"endpoint": weather.url}},
            "imbalance_prices": {"entsoe": {"endpoint": imbalance.url}},
        }

        def run(*extra, day=DAY, overrides=()):
            sources = {"meters": {"path": "meters.csv"}, "day_ahead_prices": {"entsoe": {"endpoint": prices.url}}}
            settings = {
                "name": "c",
                "timezone": "Europe/Amsterdam",
                "step_minutes": 15,
                "history_days": HISTORY_DAYS,
                "location": {"latitude": 52.1, "longitude": 5.2},
                "market": {"zone": "NL"},
                "sources": sources | {name: optional[name] for name in extra},
            }
            (tmp_path / "c.yaml").write_text(yaml.safe_dump(settings))
            config = load_config(tmp_path / "c.yaml", tmp_path / "store", overrides)
            return ingest(config, config.day(dt.date.fromisoformat(day)))

        def read(source, times, cut=LATER):
            return inputs_in(tmp_path / "store").view(cut).frame(source, times)

        yield SimpleNamespace(prices=prices, imbalance=imbalance, weather=weather, run=run, read=read)


def last_day(site):
    return site.read("day_ahead_prices", span("2024-06-19 22:00", 24)).price_eur_mwh


def with_last_day(*parts):
    """The usual reply, but with these series for its last day."""
    return lambda query: document([*map(series, days_asked(query)[:-1]), *parts])


LAST = pd.Timestamp(DAY, tz="CET")
TRUTH = [price_at(time) for time in span("2024-06-19 22:00", 24)]


def test_prices_are_asked_for_the_zone_and_stored(site):
    assert site.run().alerts == ()
    (query,) = site.prices.queries
    assert (query["in_Domain"], query["securityToken"], query["periodEnd"]) == (
        "10YNL----------L",
        TOKEN,
        "202406202200",
    )
    assert last_day(site).tolist() == TRUTH


def test_only_the_days_that_the_store_lacks_are_asked_for(site):
    site.run("weather", "imbalance_prices")
    for server in (site.prices, site.imbalance, site.weather):
        server.queries.clear()
    site.run("weather", "imbalance_prices")
    site.run("weather", "imbalance_prices", day="2024-06-21")
    for server in (site.prices, site.imbalance):
        assert [(query["periodStart"], query["periodEnd"]) for query in server.queries] == [
            ("202406202200", "202406212200")
        ]
    assert [query["run"] for query in site.weather.queries] == [
        "2024-06-21T00:00",
        "2024-06-21T06:00",
        "2024-06-21T12:00",
        "2024-06-20T18:00",
    ]


def test_a_service_fills_in_what_a_file_lacks(site, tmp_path):
    times = span("2024-05-01", 49 * 24 + 22)
    pd.DataFrame({"time": times, "price_eur_mwh": 7}).to_csv(tmp_path / "prices.csv", index=False)
    site.run(overrides=["sources.day_ahead_prices.path=prices.csv"])
    assert [query["periodStart"] for query in site.prices.queries] == ["202406192200"]


def test_a_long_history_comes_whole_in_several_requests_across_a_clock_change_and_new_year(site):
    assert site.run(day="2025-01-05", overrides=["history_days=75"]).alerts == ()
    times = span("2024-10-22", 75 * 24)
    assert site.read("day_ahead_prices", times).price_eur_mwh.tolist() == [price_at(time) for time in times]
    assert len(site.prices.queries) == 3


def test_a_year_of_prices_is_asked_for_however_short_the_history(site, monkeypatch):
    monkeypatch.setattr(ingest_services, "_PRICE_HISTORY", PRICE_HISTORY)
    site.prices.usual = NO_DATA
    site.run()
    assert site.prices.queries[-1]["periodStart"] < "202306200000"


def test_the_change_to_quarter_hours_may_fall_inside_one_reply(site):
    assert site.run(day="2025-10-01").alerts == ()
    found = site.read("day_ahead_prices", span("2025-09-30 21:30", 4, 15)).price_eur_mwh
    assert found.tolist() == [3021, 3021, 3022, 3022.15]


@pytest.mark.parametrize(("now", "until"), [("10:59", "202406192200"), ("11:00", "202406202200")])
def test_tomorrow_is_not_asked_for_before_the_auction(site, monkeypatch, now, until):
    monkeypatch.setenv("HEMS_NOW", f"2024-06-19T{now}Z")
    assert site.run().alerts == ()
    assert site.prices.queries[0]["periodEnd"] == until


def test_of_two_auctions_the_coupled_one_counts(site):
    site.prices.usual = with_last_day(series(LAST), series(LAST, lambda _: 5, sequence=2))
    assert site.run(overrides=["market.zone=DE_LU"]).alerts == ()
    assert site.prices.queries[0]["classificationSequence_AttributeInstanceComponent.position"] == "1"
    assert last_day(site).tolist() == TRUTH


def test_omitted_points_repeat_the_price_before_to_the_end_of_the_day(site):
    site.prices.usual = with_last_day(series(LAST, lambda time: {0: 10, 5: 20}.get(time.hour), curve="A03"))
    assert site.run().alerts == ()
    assert last_day(site).tolist() == [10] * 5 + [20] * 19


@pytest.mark.parametrize(
    ("parts", "cause", "hours"),
    [
        ([series(LAST, hours=10)], "covers 10 of 24 hours", 10),
        ([series(LAST, lambda time: None if time.hour == 3 else price_at(time))], "covers 23 of 24 hours", 23),
        ([], "covers 0 of 24 hours", 0),
        ([series(LAST, lambda _: 0)], "every price is zero", 0),
    ],
    ids=["partial", "hole", "absent", "all zero"],
)
def test_an_incomplete_day_is_an_alert_and_is_asked_for_again(site, parts, cause, hours):
    site.prices.script = [with_last_day(*parts)]
    (alert,) = site.run().alerts
    assert DAY in alert and cause in alert
    assert last_day(site).count() == hours
    assert site.run().alerts == ()
    assert len(days_asked(site.prices.queries[-1])) == 1
    assert last_day(site).tolist() == TRUTH


def test_an_old_hole_is_a_note_and_is_asked_for_once_a_day(site, monkeypatch):
    def without_the_tenth(query):
        days = [day for day in days_asked(query) if day.day != 10]
        return document(map(series, days)) if days else NO_DATA

    site.prices.usual = without_the_tenth
    summary = site.run()
    assert summary.alerts == () and "lacks 2024-06-10" in str(summary)
    site.run()
    assert len(site.prices.queries) == 1
    monkeypatch.setenv("HEMS_NOW", "2026-01-02T00:00Z")
    site.run()
    assert len(site.prices.queries) == 2


def test_another_zone_replaces_the_prices_of_the_first(site):
    site.run()
    site.prices.usual = with_last_day(series(LAST, lambda _: 5))
    site.run(overrides=["market.zone=BE"])
    assert last_day(site).tolist() == [5] * 24


def trickle(_):
    return 200, (time.sleep(0.03) or " " for _ in range(100)), {}


@pytest.mark.parametrize(
    ("answer", "cause", "requests"),
    [
        ((503, "", {}), "down (HTTP 503); tried 4 times", 4),
        ((429, "", {}), "too many requests", 4),
        ((429, "", {"Retry-After": "600"}), "for 600 s more", 1),
        ((429, "", {"Retry-After": "Fri, 01 Jan 2100 00:00:00 GMT"}), "too many requests", 1),
        (None, "the connection failed", 4),
        ((200, "<Publication", {"Content-Length": "999"}), "the connection failed", 4),
        (lambda _: time.sleep(0.4), "no full answer within 0.2 s", 4),
        (trickle, "no full answer within 0.2 s", 4),
        ((401, "", {}), "check the token in ENTSOE_API_KEY", 1),
        ((404, "", {}), "as in an outage", 1),
        ((302, "", {"Location": "/login"}), "HTTP 302", 1),
        ((400, "no", {}), "refused (HTTP 400)", 1),
        ("<!DOCTYPE html><html><body>Maintenance</body></html>", "web page", 1),
        (NO_DATA, "no matching data", 1),
        ((400, NO_DATA, {}), "no matching data", 1),
        ((400, acknowledgement("Mandatory parameter missing"), {}), "Mandatory parameter missing", 1),
        (lambda query: acknowledgement(f"Unknown token {query['securityToken']}"), "Unknown token ***", 1),
    ],
)
def test_a_failing_service_is_an_alert_that_names_the_cause_and_never_the_token(
    site, tmp_path, caplog, answer, cause, requests
):
    caplog.set_level(logging.DEBUG)
    site.prices.usual = answer
    timeout = ["sources.day_ahead_prices.entsoe.timeout_s=0.2"] if "within" in cause else []
    summary = site.run(overrides=timeout)
    (alert,) = summary.alerts
    assert cause in alert
    assert len(site.prices.queries) == requests
    assert summary.counts["meters"].added == 2
    stored = "".join(path.read_text("latin-1") for path in (tmp_path / "store").rglob("*") if path.is_file())
    assert "securityToken" in caplog.text
    assert "s3cret" not in repr(summary) + caplog.text + stored


def test_a_refused_connection_is_an_alert(site):
    site.prices.shutdown()
    site.prices.server_close()
    assert "the connection failed" in site.run().alerts[0]


def test_waits_double_and_follow_the_servers_wish_until_it_answers(site, monkeypatch):
    waits = []
    monkeypatch.setattr(client, "_FIRST_WAIT_S", 1)
    monkeypatch.setattr(time, "sleep", waits.append)
    site.prices.script = [(500, "", {}), (502, "", {}), (429, "", {"Retry-After": "30"})]
    assert site.run().alerts == ()
    assert waits == [1, 2, 30]
    assert last_day(site).tolist() == TRUTH


def test_an_outage_halfway_keeps_the_newest_days(site):
    site.prices.script, site.prices.usual = [servers.entsoe], (503, "", {})
    assert len(site.run(overrides=["history_days=60"]).alerts) == 1
    assert last_day(site).tolist() == TRUTH


def test_a_slow_service_is_left_for_the_next_ingest(site, monkeypatch):
    monkeypatch.setattr(ingest_services, "_BUDGET_S", 0.2)
    site.prices.script = [lambda query: time.sleep(0.25) or servers.entsoe(query)]
    assert "left for the next ingest" in site.run(overrides=["history_days=60"]).alerts[0]
    assert last_day(site).tolist() == TRUTH


def test_an_endless_reply_is_refused(site, monkeypatch):
    monkeypatch.setattr(client, "_LARGEST_REPLY_BYTES", 1000)
    assert "larger than" in site.run().alerts[0]


def test_without_a_token_nothing_is_asked(site, monkeypatch):
    monkeypatch.delenv("ENTSOE_API_KEY")
    assert "set ENTSOE_API_KEY" in site.run().alerts[0]
    assert site.prices.queries == []


def test_an_unknown_area_gets_a_suggestion(site):
    assert "did you mean DE_LU" in site.run(overrides=["sources.day_ahead_prices.entsoe.area=DELU"]).alerts[0]


def test_a_token_in_the_endpoint_is_refused_and_not_repeated(site):
    with pytest.raises(HemsError, match="from the environment") as refusal:
        site.run(overrides=[f"sources.day_ahead_prices.entsoe.endpoint={site.prices.url}?securityToken=s3cret"])
    assert "s3cret" not in str(refusal.value)


@pytest.mark.parametrize("packed", [str, servers.zipped])
def test_imbalance_prices_come_plain_or_zipped_and_end_at_the_present(site, monkeypatch, packed):
    monkeypatch.setenv("HEMS_NOW", "2024-06-20T10:20Z")
    site.imbalance.usual = lambda query: packed(servers.entsoe(query))
    assert site.run("imbalance_prices").alerts == ()
    found = site.read("imbalance_prices", span("2024-06-20 10:00", 2, 15))
    assert_array_equal(found, [[2010, 2011], [float("nan")] * 2])


@needs_shared
def test_a_real_reply_reads_right(site):
    site.prices.usual = (SHARED / "data/formats/entsoe_a44_de_two_auctions.xml").read_bytes()
    text = site.prices.usual.decode()
    start = pd.Timestamp(text[text.index("<start>") + 7 : text.index("</start>")])
    site.run(day=str(start.date() + dt.timedelta(days=2)), overrides=["market.zone=DE_LU"])
    found = site.read("day_ahead_prices", span(start.tz_localize(None), 48)).price_eur_mwh.to_numpy()
    assert found.reshape(2, 24).mean(axis=1) == pytest.approx([54.8979, 83.72], abs=1e-4)


GATE, NOON = at("2024-06-19 08:00"), span("2024-06-20 10:00", 1)


@pytest.mark.parametrize("now", ["2024-06-19T08:00:05Z", "2026-01-01T00:00Z"], ids=["live", "backfill"])
def test_the_gate_sees_that_mornings_weather_run_and_no_later_one(site, monkeypatch, now):
    monkeypatch.setenv("HEMS_NOW", now)
    assert site.run("weather").alerts == ()
    expected = {"temperature_c": 19, "cloud_cover_pct": 50, "ghi_w_m2": 11, "wind_speed_ms": 5}
    assert site.read("weather", NOON, GATE).iloc[0].to_dict() == expected
    assert max(pd.Timestamp(query["run"], tz="UTC") for query in site.weather.queries) < pd.Timestamp(now)
    assert {(query["timezone"], query["apikey"], query["latitude"]) for query in site.weather.queries} == {
        ("UTC", TOKEN, "52.1")
    }


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        ((400, json.dumps({"error": True, "reason": "run is not available"}), {}), "run is not available"),
        (lambda query: servers.open_meteo(query, hours=12), "covers 11 of 48 hours"),
    ],
)
def test_a_missing_weather_run_is_bridged_by_the_one_before_and_asked_for_again(site, monkeypatch, answer, cause):
    monkeypatch.setenv("HEMS_NOW", "2024-06-19T08:00:05Z")
    site.weather.script = [answer]
    summary = site.run("weather")
    assert summary.alerts == () and cause in str(summary)
    assert site.read("weather", NOON, GATE).temperature_c.item() == 18
    site.run("weather")
    assert site.read("weather", NOON, GATE).temperature_c.item() == 19


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        ((503, "", {}), "HTTP 503"),
        ((429, "", {}), "HTTP 429"),
        ("<html>Sign in</html>", "not valid JSON"),
        ((400, json.dumps({"error": True, "reason": f"bad key {TOKEN}"}), {}), "bad key ***"),
    ],
)
def test_failing_weather_is_an_alert_and_prices_still_come(site, caplog, answer, cause):
    caplog.set_level(logging.DEBUG)
    site.weather.usual = answer
    summary = site.run("weather")
    assert cause in summary.alerts[0]
    assert "s3cret" not in repr(summary) + caplog.text
    assert last_day(site).tolist() == TRUTH


def test_one_failed_request_does_not_hold_back_older_days(site):
    site.prices.script = [(404, "", {})]
    assert "HTTP 404" in site.run(overrides=["history_days=60"]).alerts[0]
    assert site.read("day_ahead_prices", span("2024-05-01", 24)).price_eur_mwh.notna().all()


def test_replies_that_are_cut_to_ten_days_are_followed_up(site):
    site.prices.usual = lambda query: document(map(series, days_asked(query)[:10]))
    summary = site.run(overrides=["history_days=26"])
    assert summary.alerts == () and "lacks" not in str(summary)
    assert site.read("day_ahead_prices", span("2024-05-24", 27 * 24)).price_eur_mwh.notna().all()


def test_a_wrong_weather_key_costs_one_request_and_records_no_missing_run(site):
    site.weather.usual = (400, json.dumps({"error": True, "reason": "The supplied API key is invalid."}), {})
    summary = site.run("weather")
    assert "check the key in OPEN_METEO_API_KEY" in summary.alerts[0] and "lacks" not in str(summary)
    assert len(site.weather.queries) == 1
    site.weather.usual = servers.open_meteo
    site.run("weather")
    assert site.read("weather", span("2024-06-10", 24)).temperature_c.notna().all()


def test_re_solves_get_the_days_later_weather_runs_once_they_are_out(site, monkeypatch):
    def warmer_by_the_hour(query):
        reply = json.loads(servers.open_meteo(query))
        reply["hourly"]["temperature_2m"] = [pd.Timestamp(query["run"]).hour] * len(reply["hourly"]["time"])
        return json.dumps(reply)

    monkeypatch.setenv("HEMS_NOW", "2024-06-20T13:05Z")
    site.weather.usual = warmer_by_the_hour
    assert site.run("weather").alerts == ()
    evening = span("2024-06-20 18:00", 1)
    assert [
        site.read("weather", evening, at(f"2024-06-20 {cut}")).temperature_c.item() for cut in ("12:59", "13:00")
    ] == [0, 6]


def test_german_imbalance_prices_are_asked_for_under_the_country(site):
    site.run("imbalance_prices", overrides=["market.zone=DE_LU"])
    assert site.imbalance.queries[0]["controlArea_Domain"] == "10Y1001A1001A83F"
