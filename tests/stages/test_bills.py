import io
import json
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from hems_tasks.report.database import Scope
from hems_tasks.stages._2_bid import bidding, peaks
from hems_tasks.stages._4_steering.steering import Steering
from hems_tasks.stages._5_settlement.handover import Handover
from hems_tasks.stages._5_settlement.settle import settle_due
from hems_tasks.stages.context import Context
from tests.community import DAY, day, hems, write_community

TARIFF = {
    "buy": {"eur_kwh": 0.21, "periods": [{"start": "17:00", "end": "21:00", "eur_kwh": 0.33}]},
    "sell": {"day_ahead_factor": 0.9},
    "import_fee_eur_kwh": 0.04,
    "import_tax_eur_kwh": 0.11,
    "peak_eur_kw_month": 3.3,
    "vat_pct": 21,
}
QUICK = ("planning.method=deterministic", "control.method=schedule")
CASH = ["day_ahead_cost_eur", "imbalance_cost_eur", "fee_cost_eur"]


def with_load(community, time, load_kw):
    def change(meters):
        return meters.assign(
            load_kw=meters["load_kw"].mask((meters["time"] == time) & (meters["home_id"] == "h3"), load_kw)
        )

    community.change("meters", change)


def assert_books_balance(community, dates):
    """Recomputes the month from the metered power, and from prices written out here."""
    runs = [community.archive.record(date) for date in dates]
    meters, settlement = (
        pd.concat(run.table("settle", name) for run in runs) for name in ("home_meters", "settlement")
    )
    meter_kw = meters.pivot(index="time", columns="home_id", values="meter_kw")
    hour = meter_kw.index.tz_convert("Europe/Amsterdam").hour
    drawn, fed = meter_kw.clip(lower=0), -meter_kw.clip(upper=0)
    energy = drawn.T @ np.where((hour >= 17) & (hour < 21), 0.33, 0.21)
    feed_in = fed.T @ (0.9 * settlement["price_eur_mwh"].to_numpy() / 1000)
    gross = 1.21 * (energy + 0.15 * drawn.sum() + 3.3 * drawn.max())
    code, out, err = hems("bills", community.path, "--day", dates[0], "--to", dates[-1])
    month = pd.read_csv(io.StringIO(out), index_col="home_id")
    assert code == 0
    assert month["total_eur"].to_numpy() == pytest.approx(gross - feed_in, abs=0.02 * len(dates))
    assert month["peak_eur"].to_numpy() == pytest.approx(3.3 * drawn.max(), abs=0.005)
    assert settlement["fee_cost_eur"].sum() == pytest.approx((gross - energy).sum())
    scope = Scope(community.config().store)
    sums = scope.query(
        "SELECT (SELECT sum(total_eur) FROM monthly_bills)::VARCHAR, "
        "sum(margin_eur::DECIMAL(18, 2))::VARCHAR FROM books"
    ).iloc[0]
    billed, margin = map(Decimal, sums)
    settled = sum(Decimal(f"{run.table('settle', 'settlement')[CASH].sum().sum():.2f}") for run in runs)
    assert billed - margin == settled
    assert billed == sum(Decimal(str(total)) for total in month["total_eur"])
    assert f"EUR {billed} = settlement {settled} + margin {margin}" in err
    traded = settlement[CASH[:2]].sum().sum()
    assert float(margin) == pytest.approx((energy - feed_in).sum() - traded, abs=0.05 * len(dates))
    return month


@pytest.mark.slow
def test_bills_and_margin_add_up_to_the_settlement_also_after_a_correction_moves_the_peak(tmp_path):
    community, dates = write_community(tmp_path, tariff=TARIFF), [day(n) for n in range(3)]
    community.run(dates[0])
    for date in dates[1:]:
        community.run(date, *QUICK)
    before = assert_books_balance(community, dates)
    with_load(community, "2024-06-10T18:00Z", 6.5)
    settle_due(community.config(), dates[0])
    after = assert_books_balance(community, dates)
    assert after.loc["h3", "peak_kw"] >= 6 > before.loc["h3", "peak_kw"]
    later = community.archive.record(dates[2]).table("settle", "bills").set_index("home_id")
    assert later.loc["h3", "peak_eur"] == 0


def test_by_default_homes_pay_the_day_ahead_price_and_nothing_else(community, tmp_path):
    run = community.run(DAY, *QUICK)
    settlement, bills = run.table("settle", "settlement"), run.table("settle", "bills")
    assert not bills[["fee_eur", "tax_eur", "peak_eur", "vat_eur"]].any(axis=None)
    assert bills["total_eur"].sum() == pytest.approx(
        settlement["metered_kwh"] @ settlement["price_eur_mwh"] / 1000, abs=0.03
    )
    assert hems("export", community.path, "--day", DAY, "--out", tmp_path / "out")[0] == 0
    month = pd.read_parquet(tmp_path / "out" / "monthly_bills.parquet")
    assert (set(month["month"]), month["total_eur"].tolist()) == ({"2024-06"}, bills["total_eur"].tolist())


def test_a_decision_knows_the_months_peak_only_as_far_as_it_has_been_read(tmp_path):
    community = write_community(tmp_path, tariff={"peak_eur_kw_month": 3})
    with_load(community, "2024-06-10T02:00Z", 5.0)
    with_load(community, "2024-06-10T20:00Z", 7.5)  # after the next day's bid
    with_load(community, "2024-06-11T20:00Z", 10.0)
    community.run(DAY, *QUICK)
    context = Context(community.run(day(1), *QUICK))
    planned, settled = (Handover.read(context.run, stage, "start") for stage in ("solve", "settle"))
    assert 5 <= bidding.day_ahead_problem(context, context.fleet, planned, "deterministic").homes.peak_kw[2] <= 7
    steering = Steering(context)

    def known_kw(time):
        now = steering.situation(context.inputs.view(pd.Timestamp(time)), settled, steering.schedule_kw)
        return steering.problem(now).homes.peak_kw[2]

    assert 7.5 <= known_kw("2024-06-11T20:00Z") <= 9.5 < known_kw("2024-06-11T21:00Z")


@pytest.mark.slow
def test_the_baseline_pays_for_its_own_peak_once(tmp_path):
    dates, idle = [day(n) for n in range(2)], ("planning.method=naive", "control.method=idle")

    def baseline_eur(name, *settings):
        community = write_community(tmp_path / name, devices={"batteries": "batteries.csv"})
        runs = [community.run(date, *settings) for date in dates]
        return sum(run.manifest("settle")["baseline_cost_eur"] for run in runs), runs

    free_eur, runs = baseline_eur("free", *idle)
    peak_kw = pd.concat(run.table("settle", "home_meters") for run in runs).groupby("home_id")["meter_kw"].max()
    charged_eur, _ = baseline_eur(
        "charged", "tariff.peak_eur_kw_month=3", "planning.method=rules", "control.method=rules"
    )
    assert charged_eur - free_eur == pytest.approx(3 * peak_kw.sum())


@pytest.mark.slow
def test_a_new_month_starts_without_a_peak(tmp_path):
    community = write_community(tmp_path, first=day(20), tariff={"peak_eur_kw_month": 2})
    with_load(community, "2024-06-30T18:00Z", 6.0)
    community.run(day(20), *QUICK)
    july = community.run(day(21), *QUICK)
    peak_kw = july.table("settle", "home_meters").groupby("home_id")["meter_kw"].max().clip(lower=0)
    assert peak_kw["h3"] < 6
    assert july.table("settle", "bills")["peak_eur"].to_numpy() == pytest.approx(2 * peak_kw.to_numpy(), abs=0.005)


@pytest.mark.slow
def test_minimising_bills_follows_the_retail_price_where_the_community_follows_the_market(community):
    rate = json.dumps({"eur_kwh": 0.2, "periods": [{"start": "11:00", "end": "13:00", "eur_kwh": 0.9}]})
    tariff = (f"tariff.buy={rate}", f"tariff.sell={rate}")
    market, retail = (community.run(DAY, *tariff, f"tariff.minimise={what}") for what in ("community", "bills"))
    noon_kw = [
        run.table("settle", "dispatch").query("device_id == 'b1'")["power_kw"].iloc[11:13] for run in (market, retail)
    ]
    assert noon_kw[0].min() > -0.5
    assert noon_kw[1].tolist() == pytest.approx([-4, -4])
    assert retail.manifest("settle")["bills_eur"] < market.manifest("settle")["bills_eur"] - 5
    assert retail.manifest("settle")["cost_eur"] > market.manifest("settle")["cost_eur"]


def test_bills_for_days_that_are_not_settled_are_refused(community):
    code, _, err = hems("bills", community.path, "--day", DAY)
    assert (code, "is settled" in err) == (1, True)


def test_the_outlook_on_the_months_peak_holds_past_spikes_and_none_from_after_the_decision(tmp_path):
    community = write_community(tmp_path, tariff={"peak_eur_kw_month": 3})
    with_load(community, "2024-06-05T02:00Z", 4.0)
    with_load(community, "2024-06-09T20:00Z", 7.0)
    run, alerts = community.plan(DAY, *QUICK)
    context = Context(run)
    outlook = peaks.outlook(context)
    assert "without" not in alerts and outlook.days_left == 21
    assert outlook.headroom_kw[2, 4] + context.homes.load_kw[2, 4] == pytest.approx(4.0)
    assert outlook.headroom_kw[2, 22] < 1.5 < outlook.likely_kw[2] < 4
