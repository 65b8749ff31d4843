import json

import numpy as np
import pandas as pd
import pytest

from hems_tasks.stages._3_after_bid import offers
from hems_tasks.stages._3_after_bid.clear import clear
from hems_tasks.stages._4_steering.intraday import intraday
from hems_tasks.stages._archive.verify import reproduce
from hems_tasks.stages.context import Context
from tests.community import DAY, day, hems

SOURCE = "sources.requests.path=requests.csv"
QUICK = "control.method=schedule"


def asking(*requests):
    return f"grid.requests={json.dumps(requests)}"


def ends_kw(run):
    """[step]: the least and the most that the curves can clear at."""
    assert not run.manifest("publish")["fallback"]
    quantity = run.table("solve", "bids").groupby("time")["quantity_kwh"]
    return quantity.min().to_numpy(), quantity.max().to_numpy()


def metered_kw(run):
    return run.table("settle", "settlement")["metered_kwh"].to_numpy()


@pytest.mark.parametrize("method", ["stochastic", "rules"])
def test_the_position_keeps_caps_a_trajectory_and_ramps_at_any_price(community, method):
    requests = asking(
        {"start": "12:00", "end": "15:00", "max_import_kw": 0.5, "max_export_kw": 1},
        {"start": "03:00", "end": "06:00", "power_kw": [1, 2, 3]},
        {"start": "18:00", "end": "23:00", "max_ramp_kw_per_h": 1},
    )
    least, most = ends_kw(community.plan(DAY, requests, f"planning.method={method}", "market.lot_kw=0.5")[0])
    assert least[3:6].tolist() == most[3:6].tolist() == [1, 2, 3]
    assert least[12:15].min() >= -1 and most[12:15].max() <= 0.5
    assert np.maximum(most[18:23] - least[17:22], most[17:22] - least[18:23]).max() <= 1
    assert not (np.r_[least, most] % 0.5).any()


@pytest.mark.slow
def test_the_position_ramps_across_midnight_towards_tomorrows_request(community):
    settings = (
        asking({"start": "2024-06-11T00:00", "end": "2024-06-11T01:00", "power_kw": 8}),
        "grid.max_ramp_kw_per_h=2",
    )
    today = community.run(DAY, *settings, QUICK)
    least, most = ends_kw(community.plan(day(1), *settings)[0])
    assert ends_kw(today)[0][-1] >= 6 - 1e-6
    assert (least[0], most[0]) == pytest.approx((8, 8))


@pytest.mark.slow
def test_a_request_issued_during_the_day_changes_later_set_points_and_nothing_earlier(community):
    plain = community.run()
    assert metered_kw(plain)[20] < -1
    (community.folder / "requests.csv").write_text(
        "time,end,issued_at,max_export_kw,payment_eur\n2024-06-10 20:00,2024-06-10 21:00,2024-06-10 15:20,0.5,4\n"
    )
    asked = community.run(DAY, SOURCE)
    assert asked.table("solve", "bids").equals(plain.table("solve", "bids"))
    solves = [run.table("resolve", "solves")["cost_eur"].to_numpy() for run in (plain, asked)]
    assert (solves[0][:16] == solves[1][:16]).all() and solves[1][16] > solves[0][16]
    assert metered_kw(asked)[20] >= -0.5
    settlement = asked.table("settle", "settlement")
    assert np.flatnonzero(settlement["requested"]).tolist() == [20]
    assert asked.manifest("settle")["request_income_eur"] == 4


def test_a_cancellation_in_the_config_lifts_a_request_from_the_source(community):
    (community.folder / "requests.csv").write_text(
        "time,end,issued_at,power_kw\n2024-06-10 02:00,2024-06-10 04:00,2024-06-09 07:00,3\n"
    )
    lifted = asking({"start": "03:00", "end": "04:00", "cancel": True})
    run = community.plan(DAY, SOURCE, lifted, "planning.method=rules")[0]
    assert np.flatnonzero(run.table("publish", "limits")["requested"]).tolist() == [2]


@pytest.mark.slow
def test_a_request_that_cannot_be_met_is_not_bid_and_is_reported_step_by_step(community):
    run, alerts = community.run_anyhow(
        DAY, asking({"start": "02:00", "end": "04:00", "power_kw": 500, "payment_eur": 9})
    )
    assert ends_kw(run)[1].max() < 20
    assert "failed" not in set(run.table("resolve", "solves")["status"])
    for stage, name in (("publish", "limits"), ("resolve", "shortfalls"), ("settle", "settlement")):
        assert np.flatnonzero(run.table(stage, name)["excess_kw"] > 480).tolist() == [2, 3]
    missed_kw = 500 - metered_kw(run)[2:4]
    assert (
        f"metered power missed a grid limit at 02:00 by {missed_kw[0]:.2f} kW, 03:00 by {missed_kw[1]:.2f} kW" in alerts
    )
    assert "the plan misses a grid limit at 02:00 by 4" in alerts
    assert run.manifest("settle")["request_income_eur"] == 0


def test_a_request_in_a_running_days_config_reaches_the_next_re_solve_once(community, at):
    at("2024-06-09T08:30Z")
    run = community.plan(DAY, "offers.when=never")[0]

    def step(time, *overrides):
        at(time)
        return intraday(community.config(*overrides), pd.Timestamp(time))

    request = asking({"start": "14:00", "end": "15:00", "power_kw": -40})
    assert step("2024-06-10T10:00Z").alerts == ()
    assert "includes 1 new grid request" in step("2024-06-10T10:20Z", request).summary
    assert "new grid request" not in step("2024-06-10T10:25Z", request).summary
    assert "expects to miss a grid limit at 14:00 by" in step("2024-06-10T11:00Z").alerts[0]
    assert step("2024-06-10T12:00Z").alerts == ()
    now = run.table("resolve", "setpoints").set_index("time").loc[pd.Timestamp("2024-06-10T12:00Z")]
    # The batteries had an hour to charge for it, so they give at least that back.
    assert (now["power_kw"].to_numpy() <= np.array([-4 * 0.95**2, -3 * 0.9**2, 0]) + 1e-6).all()
    assert set(run.table("resolve", "solves")["status"]) == {"optimal"}


@pytest.mark.slow
def test_a_live_bid_gets_offers_which_are_made_again_when_prices_are_out(community, at):
    at("2024-06-09T08:30Z")
    run, alerts = community.plan(DAY, asking({"start": "20:00", "end": "22:00", "max_export_kw": 0}))
    first = run.table("offers", "offers")
    assert alerts == "" and run.manifest("offers")["finished_at"] >= run.manifest("publish")["published_at"]
    curves = first.groupby(["time", "direction"])
    assert curves.ngroups == 48 and 0 < first["power_kw"].max() <= 16 + 1e-6
    assert (curves["power_kw"].diff().dropna() > 0).all() and (curves["payment_eur"].diff().dropna() >= 0).all()
    demand = run.table("offers", "demand_curves").groupby("time")["quantity_kwh"]
    assert demand.diff().max() <= 0 < (demand.first() - demand.last()).max()
    assert run.manifest("offers")["request_cost_if_rebid_eur"] > 0
    assert offers.refresh_offers(community.config(), pd.Timestamp("2024-06-09T09:00Z")).summary == ""
    at("2024-06-09T11:30Z")
    hems("ingest", community.path)
    clear(run.key)
    refreshed = [offers.refresh_offers(community.config(), pd.Timestamp("2024-06-09T11:30Z")) for _ in range(2)]
    assert refreshed[0].summary.startswith("offers") and refreshed[1].summary == ""
    assert not run.table("offers", "offers").equals(first)
    assert offers.compute(Context(run, reproducing=True)).tables["offers"].equals(run.table("offers", "offers"))


def test_a_replay_gets_offers_and_the_price_of_a_request_only_when_asked(community):
    run = community.plan()[0]
    assert not run.done("offers")
    code, out, _ = hems(
        "offers", community.path, "--day", DAY, "--request", "{start: 20:00, end: 22:00, max_export_kw: 0}"
    )
    assert (code, "extra cost of what is requested: EUR" in out) == (0, True)
    quoted = run.table("quote", "request_cost")
    assert quoted["baseline_kw"][20] < -1 and quoted["power_kw"][20:22].min() >= 0
    facts = run.manifest("quote")
    assert facts["request_cost_eur"] > facts["request_cost_if_rebid_eur"] > 0
    assert hems("offers", community.path, "--day", DAY)[0] == 0
    assert run.done("offers") and len(community.archive.runs(DAY)) == 1


@pytest.mark.parametrize(
    ("request_text", "message"),
    [
        ("{start: 20:00}", "end is missing"),
        ("{start: 2024-07-01T10:00, end: 2024-07-01T11:00, power_kw: 1}", "touches no step"),
        ("", "takes one request"),
    ],
)
def test_a_request_that_cannot_be_priced_gets_a_message(community, request_text, message):
    community.plan(DAY, "planning.method=rules")
    code, _, err = hems("offers", community.path, "--day", DAY, "--request", request_text)
    assert (code, message in err) == (1, True)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["stochastic", "rules"])
def test_a_request_that_outlasts_the_stored_energy_is_bid_only_as_far_as_that_goes(community, method):
    # 4 kW is within the batteries' 7, but they start with under 6 kWh to give, and 24 are asked for.
    request = asking({"start": "00:00", "end": "06:00", "power_kw": -4})
    run, alerts = community.plan(DAY, request, f"planning.method={method}")
    least, most = (end[:6] for end in ends_kw(run))
    stored_kwh = (5 - 1) * 0.95 + 2 * 0.9
    assert least.sum() == pytest.approx(most.sum())
    assert least.sum() == pytest.approx(run.table("solve", "plan")["net_load_kw"][:6].sum() - stored_kwh, abs=0.3)
    assert "the plan misses a grid limit" in alerts
    assert not any(reproduce(run).values())
