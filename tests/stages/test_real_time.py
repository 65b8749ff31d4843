"""Whole days that follow the imbalance price. All prices here, those by the minute too, are made up."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from hems_tasks.errors import HemsError
from hems_tasks.report.day import day_page
from hems_tasks.report.history import history_page
from hems_tasks.stages._4_steering.intraday import intraday
from hems_tasks.stages._archive.pickup import pickup_folder
from tests.community import DAY, day, hems, write_community

NOON = pd.Timestamp("2024-06-10T12:00+02:00")
MINUTE = pd.Timedelta(minutes=1)
USABLE_KWH, EFFICIENCY = {"b1": 9, "b2": 5}, {"b1": 0.95, "b2": 0.9}
IGNORE = "market.follow_imbalance_price=false"


def trading(folder, apart=0.0, signal=False, **settings):
    """Three homes at quarter-hours. A gap to the day-ahead price keeps 85% of the one before."""
    sources = {name: {"path": f"{name}.parquet"} for name in ("meters", "day_ahead_prices")}
    sources["imbalance_prices"] = {"path": "imbalance_prices.parquet", "delay_minutes": 15}
    if signal:
        sources["imbalance_signal"] = {"path": "imbalance_signal.parquet"}
    usual = {
        "step_minutes": 15,
        "sources": sources,
        "market": {"zone": "NL", "follow_imbalance_price": True},
        "control": {"follow_meter": True},
        "tariff": {"import_fee_eur_kwh": 0.05, "gain_share": 0.7},
        "offers": {"when": "never"},
        "scenarios": {"count": 20, "keep": 2},
    }
    community = write_community(folder, days=2, history_days=15, **(usual | settings))
    price = community.read("day_ahead_prices").set_index("time")["price_eur_mwh"].resample("15min").ffill()
    price += lfilter([1], [1, -0.85], np.random.default_rng(3).normal(0, 90, len(price)))
    prices = pd.DataFrame({"long_eur_mwh": price - apart, "short_eur_mwh": price + apart})
    community.write("imbalance_prices", prices.reset_index())
    return community


def with_minute_prices(folder, prices):
    """The signal has those prices from noon on, one for each minute."""
    community = trading(folder, signal=True)
    times = NOON + MINUTE * np.arange(len(prices))
    community.write("imbalance_signal", pd.DataFrame({"time": times, "long_eur_mwh": prices, "short_eur_mwh": prices}))
    return community


def beyond_position_kw(run):
    settlement = run.table("settle", "settlement")
    return 4 * (settlement["metered_kwh"] - settlement["position_kwh"])


def cycles(run, device):
    power_kw = run.table("settle", "dispatch").query("device_id == @device")["power_kw"]
    return -power_kw.clip(upper=0).sum() / 4 / EFFICIENCY[device] / USABLE_KWH[device]


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    community = trading(tmp_path_factory.mktemp("trading"))
    return community, community.run()


@pytest.mark.slow
@pytest.mark.parametrize("apart", [0, 30])
def test_following_the_price_beats_ignoring_it_on_the_same_bid(tmp_path, apart):
    community = trading(tmp_path, apart)
    following, ignoring = community.run(), community.run(DAY, IGNORE, what_if=True)
    pd.testing.assert_frame_equal(following.table("solve", "bids"), ignoring.table("solve", "bids"))
    assert following.manifest("settle")["saving_eur"] > ignoring.manifest("settle")["saving_eur"] + 1
    assert following.manifest("settle")["unserved_kwh"] <= ignoring.manifest("settle")["unserved_kwh"] + 0.01


@pytest.mark.slow
def test_no_decision_changes_before_a_changed_imbalance_price_is_published(town, tmp_path):
    def flipped(table):
        table.loc[table["time"] >= NOON, ["long_eur_mwh", "short_eur_mwh"]] *= -3
        return table

    changed = trading(tmp_path)
    changed.change("imbalance_prices", flipped)
    runs, published = (town[1], changed.run()), NOON + 30 * MINUTE
    pd.testing.assert_frame_equal(*(run.table("solve", "bids") for run in runs), check_exact=True)
    for name in ("setpoints", "real_time_curves", "clearings"):
        tables = [run.table("resolve", name) for run in runs]
        pd.testing.assert_frame_equal(*(table[table["time"] < published] for table in tables), check_exact=True)
    one, other = (run.table("resolve", "clearings").set_index("time")["price_eur_mwh"][published] for run in runs)
    assert abs(one - other) > 10


@pytest.mark.slow
def test_the_parts_of_the_saving_add_up_and_real_time_is_what_imbalance_earned(town):
    settlement, facts = town[1].table("settle", "settlement"), town[1].manifest("settle")
    assert settlement.filter(like="_gain_eur").sum().sum() + facts["stored_eur"] == pytest.approx(facts["saving_eur"])
    real = town[0].read("imbalance_prices").set_index("time")["short_eur_mwh"][settlement["time"]].to_numpy()
    earned_eur = beyond_position_kw(town[1]) / 4 * (settlement["price_eur_mwh"] - real) / 1000
    assert settlement["real_time_gain_eur"].tolist() == pytest.approx(earned_eur.tolist())


@pytest.mark.slow
def test_each_step_has_a_falling_curve_that_clears_to_its_setpoints(town):
    run = town[1]
    cleared = run.table("resolve", "clearings").set_index("time")
    assert len(cleared) == 96
    for time, curve in run.table("resolve", "real_time_curves").groupby("time"):
        assert curve["quantity_kwh"].is_monotonic_decreasing
        quantity_kwh = np.interp(cleared["price_eur_mwh"][time], curve["price_eur_mwh"], curve["quantity_kwh"])
        assert quantity_kwh == pytest.approx(cleared["quantity_kwh"][time], abs=0.01)
    assert np.corrcoef(cleared["quantity_kwh"], beyond_position_kw(run))[0, 1] > 0.9


@pytest.mark.slow
def test_the_forecast_is_scored_shown_and_reproduced(town):
    community, run = town
    forecast = run.table("resolve", "imbalance_forecasts").query("series == 'imbalance_short' and lead_minutes == 0")
    real = community.read("imbalance_prices").set_index("time")["short_eur_mwh"]
    scores = run.table("settle", "scores").set_index("series").loc["imbalance_short"]
    actual = real[forecast["time"]].to_numpy()
    assert scores["mae"] == pytest.approx(np.abs(forecast["q50"] - actual).mean())
    assert scores["naive_mae"] == pytest.approx(np.abs(real.shift(2)[forecast["time"]] - actual).mean())
    blocks = {
        block.title: block
        for section in day_page(community.config(), DAY).sections
        for block in section.blocks
        if hasattr(block, "title")
    }
    drawn = {trace["name"]: trace["y"][:96] for trace in blocks["Imbalance price"].traces}
    assert drawn["Imbalance price"] == pytest.approx(actual, abs=1e-3)
    assert drawn["Forecast"] == pytest.approx(forecast["mean_eur_mwh"].tolist(), abs=1e-3)
    assert "Power beyond the position" in blocks
    assert blocks["Saving by source"].rows[-1] == ("Saving", f"€{run.manifest('settle')['saving_eur']:.2f}")
    assert "Scores of the short imbalance price" in str(history_page(community.config()))
    code, out, err = hems("reproduce", community.path, "--day", DAY)
    assert code == 0, out + err


@pytest.mark.slow
def test_the_fleet_plans_within_its_cap_on_leaving_the_position(town):
    free, capped = town[1], town[0].run(DAY, "real_time.max_deviation_kw=3", what_if=True)
    assert 4 * free.table("resolve", "clearings")["quantity_kwh"].abs().max() > 6
    assert (4 * capped.table("resolve", "clearings")["quantity_kwh"].abs() < 3.05).mean() > 0.97
    assert beyond_position_kw(capped).abs().quantile(0.95) < 3.3
    assert not capped.table("resolve", "shortfalls")["excess_kw"].any()


@pytest.mark.slow
def test_no_battery_exceeds_its_cycles(town):
    capped = town[0].run(DAY, "real_time.max_cycles_per_day=0.8", what_if=True)
    for device in USABLE_KWH:
        assert cycles(town[1], device) > 1.2
        assert 0.6 < cycles(capped, device) <= 0.8 + 1e-6


@pytest.mark.slow
def test_a_risk_weight_keeps_the_fleet_nearer_its_position(town):
    careful = town[0].run(DAY, "real_time.risk_weight=0.8", what_if=True)
    assert beyond_position_kw(careful).abs().mean() < 0.7 * beyond_position_kw(town[1]).abs().mean()


@pytest.mark.slow
def test_every_point_of_a_curve_keeps_the_grids_limits(tmp_path):
    run = trading(tmp_path, grid={"max_import_kw": 7, "max_export_kw": 9}).run()
    curves = run.table("resolve", "real_time_curves").merge(run.table("clear", "position")[["time", "position_kwh"]])
    power_kw = 4 * (curves["quantity_kwh"] + curves["position_kwh"])
    assert 5.5 < power_kw.max() <= 7.01
    assert power_kw.min() >= -9.01


@pytest.mark.slow
def test_without_a_recent_price_the_fleet_steers_as_if_it_did_not_follow_and_says_so(tmp_path):
    community = trading(tmp_path, devices={"batteries": "batteries.csv"})
    community.change("imbalance_prices", lambda table: table[table["time"] < NOON - pd.Timedelta(hours=15)])
    stale, alerts = community.run_anyhow()
    assert "96 steps were steered on day-ahead prices, as no imbalance price of the last 90 minutes" in alerts
    ignoring = community.run(DAY, IGNORE, what_if=True)
    pd.testing.assert_frame_equal(*(run.table("resolve", "setpoints") for run in (stale, ignoring)))


@pytest.mark.slow
def test_curtailable_pv_stops_at_a_deeply_negative_price(tmp_path):
    def sunk(table):
        table.loc[table["time"].between(NOON, NOON + 120 * MINUTE), ["long_eur_mwh", "short_eur_mwh"]] = -900
        return table

    community = trading(tmp_path, devices={"curtailable_pv": "pv.csv"}, step_minutes=60)
    (tmp_path / "pv.csv").write_text("device_id,home_id,power_kw,spill_eur_kwh\npv2,h2,5,0.15\n")
    community.change("imbalance_prices", sunk)
    hour = NOON + 60 * MINUTE
    sun_kw = community.read("meters").set_index(["home_id", "time"])["pv_kw"]["h2", hour]
    for overrides, spilled_kw in (((), sun_kw), ((IGNORE,), 0)):
        dispatch = community.run(DAY, *overrides).table("settle", "dispatch").set_index("time")
        assert dispatch["power_kw"][hour] == pytest.approx(spilled_kw, abs=1e-3)


@pytest.mark.slow
def test_a_fresher_price_changes_live_setpoints_within_the_step_without_a_solve(tmp_path, at):
    community = with_minute_prices(tmp_path, [-1500.0] * 5 + [1500.0] * 10)
    at(NOON - pd.Timedelta(hours=26))
    run, told_kw = community.plan()[0], []
    for minutes in (0, 5, 10):
        at(now := NOON + minutes * MINUTE)
        intraday(community.config(), now)
        table = pd.read_csv(pickup_folder(community.archive, DAY) / "setpoints.csv", parse_dates=["time", "decided_at"])
        running = table[table["time"] == NOON].set_index("device_id")
        assert (running["decided_at"] == now).all()
        assert table["time"].nunique() == 8
        told_kw.append(running["power_kw"][["b1", "b2"]])
    assert told_kw[1].sum() > told_kw[2].sum() + 6
    assert len(run.table("resolve", "solves")) == 1
    archived = run.table("resolve", "setpoints").set_index(["time", "device_id"])["power_kw"][NOON]
    assert archived[["b1", "b2"]].tolist() == pytest.approx((sum(told_kw) / 3).tolist(), abs=1e-3)
    at(now := NOON + 12 * MINUTE)
    assert "already decided" in intraday(community.config(), now).summary
    code, out, err = hems("reproduce", community.path, "--day", DAY)
    assert code == 0, out + err


@pytest.mark.slow
def test_a_replay_clears_at_each_minute_price_only_once_its_minute_is_over(tmp_path):
    run = with_minute_prices(tmp_path, 100.0 * np.arange(15)).run(DAY, "real_time.clear_every_minutes=3")
    cleared = run.table("resolve", "clearings").query("time == @NOON and cleared_at > time")
    assert ((cleared["cleared_at"] - NOON) // MINUTE).tolist() == [3, 6, 9, 12]
    assert cleared["price_eur_mwh"].tolist() == [200, 500, 800, 1100]
    forecast = run.table("resolve", "imbalance_forecasts").query("lead_minutes == 0").set_index("time")
    assert forecast["latest_eur_mwh"][NOON + 15 * MINUTE].tolist() == [1400, 1400]


@pytest.mark.slow
def test_a_live_step_tells_once_that_the_price_is_stale(tmp_path, at):
    community = trading(tmp_path)
    community.change("imbalance_prices", lambda table: table[table["time"] < NOON - 120 * MINUTE])
    at(NOON - pd.Timedelta(hours=26))
    community.plan()
    alerts = []
    for now in (NOON, NOON + 15 * MINUTE):
        at(now)
        alerts.append(
            sum("steering on day-ahead prices" in alert for alert in intraday(community.config(), now).alerts)
        )
    assert alerts == [1, 0]


@pytest.mark.parametrize(("zone", "warning"), [("DE_LU", "forbid deliberate"), ("FR", "may be forbidden"), ("BE", "")])
def test_check_warns_where_deliberate_imbalance_is_not_allowed(tmp_path, zone, warning):
    out = hems("check", trading(tmp_path).path, "--day", day(1), "--set", f"market.zone={zone}")[1]
    lines = [line for line in out.splitlines() if "follow_imbalance_price" in line]
    assert [line.startswith("warning") and warning in line for line in lines] == ([True] if warning else [])


@pytest.mark.parametrize(
    ("override", "cause"),
    [
        ("sources.imbalance_prices=null", "needs sources.imbalance_prices"),
        ("tariff.minimise=bills", "bills do not depend on the imbalance price"),
        ("real_time.clear_every_minutes=4", "must be 1, 3, 5 or 15"),
    ],
)
def test_settings_that_cannot_work_are_refused_with_the_cause(tmp_path, override, cause):
    with pytest.raises(HemsError, match=cause):
        trading(tmp_path).config(override)
