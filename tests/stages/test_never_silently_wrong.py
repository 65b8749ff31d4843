"""Days on which a bill, a limit or a device could go wrong without a word."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest

from hems_tasks.stages._4_steering.intraday import intraday
from hems_tasks.stages._5_settlement.settle import settle_due
from tests.community import BATTERIES, DAY, LEAN, day, hems, write_community
from tests.ingest.servers import days_asked, document, series, serving

START = pd.Timestamp("2024-06-10T00:00+02:00")
HOURS = pd.date_range(START.tz_convert("UTC"), periods=24, freq="h")
FILES = {name: {"path": f"{name}.parquet"} for name in ("meters", "day_ahead_prices")}
CAR = "device_id,home_id,capacity_kwh,power_kw,departure_kwh,min_kwh,initial_kwh\nc1,h1,60,11,55,10,10\n"


def with_telemetry(folder, times, **settings):
    """Both batteries report no power at those times."""
    sources = FILES | {"telemetry": {"path": "telemetry.parquet"}}
    community = write_community(folder, sources=sources, devices={"batteries": "batteries.csv"}, **(LEAN | settings))
    community.write(
        "telemetry", pd.concat(pd.DataFrame({"time": times, "device_id": b, "power_kw": 0.0}) for b in ("b1", "b2"))
    )
    return community


def with_car(folder, **settings):
    days = pd.date_range("2024-05-25", "2024-06-11")
    sessions = "".join(f"c1,{d:%Y-%m-%d} 18:00,{d + pd.Timedelta(days=1):%Y-%m-%d} 07:00,10\n" for d in days)
    sources = FILES | {"charging": {"path": "charging.csv", "timezone": "Europe/Amsterdam"}}
    community = write_community(folder, sources=sources, devices={"cars": "cars.csv"}, **(LEAN | settings))
    (folder / "charging.csv").write_text("car,plug_in,plug_out,energy_kwh\n" + sessions)
    (folder / "cars.csv").write_text(CAR)
    return community


def as_grid_meters(community):
    """Returns what h1's meter drew on the day."""
    meters = community.read("meters")
    net_kw = meters["load_kw"] - meters["pv_kw"]
    meters = meters[["time", "home_id"]].assign(import_kw=net_kw.clip(lower=0), export_kw=(-net_kw).clip(lower=0))
    community.write("meters", meters)
    return meters["import_kw"][(meters["home_id"] == "h1") & meters["time"].isin(HOURS)].sum()


def billed_kwh(run):
    return run.table("settle", "bills").set_index("home_id")["import_kwh"]["h1"]


def test_a_home_is_billed_on_its_grid_meter_although_its_battery_goes_silent(tmp_path):
    community = with_telemetry(tmp_path, pd.date_range(end=HOURS[1], periods=400, freq="h"))
    drawn_kwh = as_grid_meters(community)
    run, alerts = community.run_anyhow()
    assert billed_kwh(run) == pytest.approx(drawn_kwh)
    assert not run.manifest("settle")["provisional"]
    assert "telemetry has gaps, in which they are simulated: b1, b2" in alerts
    assert billed_kwh(community.run(what_if=True)) != pytest.approx(drawn_kwh, abs=0.5)


def test_without_a_grid_meter_a_silent_battery_makes_the_day_provisional(tmp_path):
    run = with_telemetry(tmp_path, HOURS[:2]).run()
    assert run.table("settle", "settlement")["estimated"].tolist() == [False] * 2 + [True] * 22


def test_a_car_behind_a_grid_meter_counts_once_in_the_bid_the_bill_and_the_saving(tmp_path):
    def with_steady_load(name, car_kw):
        community = with_car(tmp_path / name)
        meters = community.read("meters")
        local = meters["time"].dt.tz_convert("Europe/Amsterdam")
        is_charging = (meters["home_id"] == "h1") & (local.dt.hour == 18) & (local >= "2024-05-25")
        load_kw = 0.5 + 0.001 * (-1) ** local.dt.hour  # an even load would be taken for a stuck meter
        community.write("meters", meters.assign(load_kw=load_kw + car_kw * is_charging, pv_kw=0.0))
        return community

    apart, behind = with_steady_load("apart", car_kw=0), with_steady_load("behind", car_kw=10)
    assert as_grid_meters(behind) == pytest.approx(24 * 0.5 + 10)
    expected, run = apart.run(), behind.run()
    assert billed_kwh(run) == pytest.approx(24 * 0.5 + 10)
    assert run.table("solve", "plan")["net_load_kw"].to_numpy() == pytest.approx(np.full(24, 3 * 0.5), abs=0.01)
    alone_eur = expected.manifest("settle")["alone_cost_eur"]
    assert run.manifest("settle")["alone_cost_eur"] == pytest.approx(alone_eur, abs=0.01)
    assert billed_kwh(behind.run(what_if=True)) == pytest.approx(billed_kwh(apart.run(what_if=True)), abs=0.01)
    assert "grid meter: c1. So that they are not counted twice" in hems("check", behind.path, "--day", DAY)[1]


@pytest.mark.parametrize("tariff", [{}, {"peak_eur_kw_month": 4, "gain_share": 0.5}])
def test_a_home_without_recent_readings_gets_no_bill_and_check_gives_its_dates(tmp_path, tariff):
    community = write_community(tmp_path, tariff=tariff, **LEAN)
    community.change("meters", lambda table: table[(table["home_id"] != "h2") | (table["time"] < "2024-05-25T22:00Z")])
    run, alerts = community.run_anyhow()
    bills, books = run.table("settle", "bills"), run.table("settle", "books").iloc[0]
    assert bills["home_id"].tolist() == ["h1", "h3"]
    assert bills["total_eur"].sum() == pytest.approx(books["settlement_eur"] + books["margin_eur"])
    assert "bills are withheld for homes with no readings near the day: h2" in alerts
    out = hems("check", community.path, "--day", DAY)[1]
    assert "warning meters: readings from 2024-05-20 to 2024-05-25 for h2; they have no readings near 2024-06-10" in out
    assert "ok      meters: readings from 2024-05-20 to 2024-06-15 for h1, h3" in out


def test_devices_that_ignore_their_setpoints_are_named(tmp_path):
    assert "these devices do not follow their set-points: b1, b2" in with_telemetry(tmp_path, HOURS).run_anyhow()[1]


def test_devices_that_follow_their_setpoints_are_not(tmp_path):
    community = with_telemetry(tmp_path, HOURS)
    followed = community.run(what_if=True).table("settle", "dispatch")
    community.write("telemetry", followed[["time", "device_id", "power_kw"]])
    assert "these devices" not in community.run_anyhow()[1]


def test_a_live_step_names_a_silent_device_after_three_steps_and_tells_when_it_is_back(tmp_path, at):
    community, told = with_telemetry(tmp_path, HOURS), []
    community.change("telemetry", lambda table: table[(table["device_id"] == "b1") | ~table["time"].isin(HOURS[4:8])])
    at(START - pd.Timedelta(hours=14))
    community.plan()
    for hour in (6, 7, 8, 9):
        at(HOURS[hour])
        alerts = intraday(community.config(), HOURS[hour]).alerts
        told.append([alert.split(": ", 1)[1] for alert in alerts if "no telemetry" in alert])
    text = "these devices send no telemetry, and are simulated: b2"
    assert told == [[], [text], [], [f"this has ended: {text}"]]


@pytest.mark.slow
@pytest.mark.parametrize("by_home", [True, False])
def test_a_car_stays_short_rather_than_overload_its_home(tmp_path, by_home):
    run, alerts = with_car(tmp_path, grid={"home_max_import_kw": 4}, control={"by_home": by_home}).run_anyhow()
    meter = run.table("settle", "home_meters").query("home_id == 'h1'")
    assert 3.9 < meter["meter_kw"].max() < 4 + 1e-6  # a home's own forecast leaves room for its highest load
    assert "exceeded their own limit" not in alerts
    assert run.manifest("settle")["unserved_kwh"] > 5


def test_a_breach_that_no_device_causes_is_told_too(tmp_path):
    alerts = write_community(tmp_path, devices={}, grid={"home_max_import_kw": 1}, **LEAN).run_anyhow()[1]
    assert "homes exceeded their own limit" in alerts


def test_an_appliance_whose_hour_the_clocks_skip_runs_next_to_it(tmp_path):
    spring = dt.date(2024, 3, 31)
    community = write_community(tmp_path, spring, devices={"appliances": "a.csv"}, **LEAN)
    (tmp_path / "a.csv").write_text("device_id,home_id,power_kw,duration_hours,allowed_hours\na,h1,1,1,02:00-03:00\n")
    ran = community.run(spring).table("settle", "dispatch").query("power_kw > 0")["time"]
    assert ran.dt.tz_convert("Europe/Amsterdam").dt.hour.tolist() == [3]


def test_an_unknown_column_of_a_device_table_is_named_with_the_nearest_known_one(tmp_path):
    community = write_community(tmp_path, **LEAN)
    header, *rows = BATTERIES.splitlines()
    (tmp_path / "batteries.csv").write_text(
        "\n".join([f"{header},peak_power_kw,_note", *(f"{row},2,x" for row in rows)])
    )
    for text in (community.plan()[1], hems("check", community.path, "--day", DAY)[1]):
        assert "the column 'peak_power_kw' is not known, and is ignored; the nearest known one is power_kw" in text
        assert "_note" not in text


def test_check_names_an_unknown_bidding_zone(tmp_path):
    out = hems("check", write_community(tmp_path).path, "--day", DAY, "--set", "market.zone=DELU")[1]
    assert "market.zone is not a bidding zone" in out and "did you mean DE_LU" in out


@pytest.mark.parametrize(
    ("date", "overrides", "floor"),
    [("2026-05-27", (), -500), ("2026-05-28", (), -600), ("2026-05-28", ("market.min_price_eur_mwh=-500",), -500)],
)
def test_bids_start_at_the_price_floor_of_their_delivery_day(tmp_path, date, overrides, floor):
    date = dt.date.fromisoformat(date)
    bids = write_community(tmp_path, date, **LEAN).plan(date, *overrides)[0].table("solve", "bids")
    assert set(bids.groupby("time")["price_eur_mwh"].min()) == {floor}


@pytest.mark.slow
def test_a_day_is_provisional_until_final_imbalance_prices_come_and_alerts_only_if_they_are_overdue(
    tmp_path, at, monkeypatch
):
    def published(status, price):
        def reply(query):
            days = (series(one, lambda _: price, categories=("A04", "A05")) for one in days_asked(query))
            return document([f"<docStatus><value>{status}</value></docStatus>", *days], "Balancing", "A85")

        return reply

    def settled(now):
        at(now)
        alerts = settle_due(community.config(), DAY).alerts
        run = community.archive.record(DAY)
        prices = np.unique(run.table("settle", "settlement")["long_eur_mwh"]).tolist()
        return run.manifest("settle")["provisional"], any("provisional" in alert for alert in alerts), prices

    monkeypatch.setenv("ENTSOE_API_KEY", "token")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    nothing = document(["<Reason><code>999</code><text>No matching data found</text></Reason>"], "Acknowledgement")
    with serving(nothing) as server:
        sources = FILES | {"imbalance_prices": {"entsoe": {"endpoint": server.url}}}
        community = write_community(tmp_path, sources=sources, **LEAN, history_days=10)
        at(f"{day(-1)}T10:00+02:00")
        community.plan(DAY, "history_days=10")
        assert settled(f"{day(1)}T06:00+02:00")[:2] == (True, False)
        assert settled(f"{day(2)}T06:00+02:00")[:2] == (True, True)
        server.usual = published("A01", 40)
        assert settled(f"{day(3)}T06:00+02:00") == (True, False, [40])
        server.usual = published("A02", 300)
        assert settled(f"{day(20)}T06:00+02:00") == (False, False, [300])
