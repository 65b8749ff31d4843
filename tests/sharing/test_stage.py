import json

import numpy as np
import pandas as pd
import pytest

from hems_tasks.demo.community import write
from hems_tasks.report.database import Scope
from hems_tasks.stages._archive.verify import reproduce
from tests.community import DAY, hems, write_community

FEE = "tariff.import_fee_eur_kwh=0.1"


def share(community, *overrides):
    code, out, err = hems("share", community.path, "--day", DAY, "--json", *(f"--set={o}" for o in overrides))
    assert code == 0, err
    assert "fallback" not in err
    return json.loads(out), err


def test_the_command_reports_each_home_and_leaves_the_days_record_alone(tmp_path):
    community = write_community(tmp_path)
    record = community.plan()[0]
    found, _ = share(community, FEE)
    assert found["converged"] is True
    assert [home["home_id"] for home in found["homes"]] == ["h1", "h2", "h3"]
    assert all(home["shared_eur"] <= home["alone_eur"] for home in found["homes"])
    assert found["central_bound_eur"] <= found["shared_eur"] < found["alone_eur"] - 0.05
    assert community.archive.record(DAY).key == record.key


def test_without_a_fee_there_is_nothing_to_gain_and_no_record_appears(tmp_path):
    community = write_community(tmp_path)
    found, _ = share(community)
    assert found["converged"] is True
    assert found["shared_eur"] == pytest.approx(found["alone_eur"])
    assert community.archive.record(DAY) is None


def test_it_says_when_it_has_not_converged(tmp_path):
    found, err = share(write_community(tmp_path), FEE, "sharing.max_rounds=1")
    assert found["converged"] is False
    assert "has not converged" in err


def test_readings_and_prices_after_the_decision_change_nothing(tmp_path):
    before, after = write_community(tmp_path / "before"), write_community(tmp_path / "after")
    config = after.config()
    cut, start = config.decision_time(config.day(DAY)), config.day(DAY).start
    after.change("meters", lambda m: m.assign(load_kw=m["load_kw"] * np.where(m["time"] >= cut, 3, 1)))
    after.change("day_ahead_prices", lambda p: p.assign(price_eur_mwh=p["price_eur_mwh"] + 90 * (p["time"] >= start)))
    assert share(after, FEE)[0] == share(before, FEE)[0]


@pytest.mark.slow
def test_a_homes_cost_alone_does_not_depend_on_its_neighbours_history(tmp_path):
    before, after = write_community(tmp_path / "before"), write_community(tmp_path / "after")
    after.change("meters", lambda m: m.assign(load_kw=m["load_kw"] * np.where(m["home_id"] == "h2", 2, 1)))
    first, second = ([home["alone_eur"] for home in share(one, FEE)[0]["homes"]] for one in (before, after))
    assert (second[0], second[2]) == pytest.approx((first[0], first[2]))
    assert second[1] > first[1] + 1


@pytest.mark.slow
def test_a_home_without_readings_is_named_and_takes_part(tmp_path):
    community = write_community(tmp_path)
    community.change("meters", lambda m: m[m["home_id"] != "h2"])
    found, err = share(community, FEE)
    assert len(found["homes"]) == 3
    assert "no whole day of readings" in err


@pytest.mark.parametrize(("date", "steps"), [("2024-03-31", 92), ("2024-10-27", 100)])
@pytest.mark.slow
def test_switched_on_it_is_archived_after_the_bid_on_days_of_any_length(tmp_path, date, steps):
    date = pd.Timestamp(date).date()
    community = write_community(tmp_path, first=date)
    run, alerts = community.plan(date, FEE, "sharing.enabled=true", "sharing.scenarios=2", "step_minutes=15")
    assert not run.manifest("publish")["fallback"], alerts
    assert run.manifest("share")["finished_at"] > run.manifest("publish")["published_at"]
    rows = {"sharing_prices": steps, "sharing_quantities": 3 * steps, "sharing_homes": 3}
    assert {view: len(Scope(community.config().store).query(f"FROM {view}")) for view in rows} == rows


@pytest.mark.slow
def test_settlement_credits_the_fee_on_shared_energy_and_the_books_still_add_up(tmp_path):
    community = write_community(tmp_path)
    plain, run = community.run(DAY, FEE, what_if=True), community.run(DAY, FEE, "sharing.enabled=true")
    bills, books = run.table("settle", "bills"), run.table("settle", "books").iloc[0]
    shared_kwh = run.table("settle", "settlement")["shared_kwh"].to_numpy()
    meter_kw = run.table("settle", "home_meters").pivot(index="time", columns="home_id", values="meter_kw").to_numpy()
    assert (shared_kwh <= np.minimum(meter_kw.clip(min=0).sum(axis=1), -meter_kw.clip(max=0).sum(axis=1)) + 1e-9).all()
    assert shared_kwh.sum() > 0.5
    assert (bills["sharing_eur"] <= 0).all()
    assert bills["sharing_eur"].sum() == pytest.approx(-0.1 * shared_kwh.sum(), abs=0.015)
    assert bills["total_eur"].sum() < plain.table("settle", "bills")["total_eur"].sum() - 0.05
    assert run.table("settle", "settlement")["fee_cost_eur"].sum() == pytest.approx(0.1 * meter_kw.clip(min=0).sum())
    assert books["bills_eur"] == pytest.approx(books["settlement_eur"] + books["margin_eur"])


@pytest.mark.slow
def test_a_battery_is_steered_to_store_its_neighbours_sun_and_its_home_gains_by_it(tmp_path):
    community = write_community(tmp_path, devices={"batteries": "batteries.csv"}, tariff={"buy": 0.2, "sell": 0.1})
    empty = "device_id,home_id,capacity_kwh,power_kw,initial_kwh\nb1,h1,10,4,0\n"
    (tmp_path / "batteries.csv").write_text(empty)
    # The same sun every day, so that the homes' scenarios come true.
    community.change(
        "meters", lambda m: m.assign(pv_kw=3.0 * m["time"].dt.hour.between(9, 14) * (m["home_id"] != "h1"))
    )
    same = FEE, "planning.end_of_day=initial"
    alone = community.run(DAY, *same, "tariff.minimise=bills", what_if=True)
    shared = community.run(DAY, *same, "sharing.enabled=true", "sharing.waives_levies=true")
    stored_kwh = [run.table("settle", "dispatch")["stored_kwh"].max() for run in (alone, shared)]
    assert stored_kwh[0] < 0.1 and stored_kwh[1] > 5
    gain_eur = alone.table("settle", "bills")["total_eur"] - shared.table("settle", "bills")["total_eur"]
    market = shared.manifest("share")
    assert gain_eur.min() >= 0 and gain_eur[0] > 0.2
    assert gain_eur.sum() == pytest.approx(market["alone_eur"] - market["shared_eur"], rel=0.2)
    steps, drawn_kwh = shared.table("settle", "settlement"), shared.table("settle", "bills")["import_kwh"].sum()
    assert steps["fee_cost_eur"].sum() == pytest.approx(0.1 * (drawn_kwh - steps["shared_kwh"].sum()))
    assert not any(reproduce(shared).values())


@pytest.mark.slow
def test_a_failed_market_is_an_alert_and_the_day_is_still_settled(tmp_path, monkeypatch):
    monkeypatch.setattr("hems_tasks.stages._3_after_bid.share.run_market", lambda *_: 1 / 0)
    run, alerts = write_community(tmp_path).run_anyhow(DAY, FEE, "sharing.enabled=true")
    assert "without its share stage" in alerts
    assert run.done("settle")


@pytest.mark.slow
def test_homes_with_every_kind_of_device_reach_an_agreement(tmp_path):
    """On this day, HiGHS stops short of the optimum after one of its many warm starts."""
    path = write(tmp_path, homes=8, step_minutes=60, real_time=True)
    code, out, err = hems("share", path, "--day", "2025-06-02", "--json", "--set", "scenarios.keep=4")
    assert code == 0, err
    assert json.loads(out)["converged"] is True
