"""Closed days, restored versions, stale days and what-ifs."""

import getpass
import io

import pandas as pd
import pytest
from pytest import approx

from hems_tasks import query
from hems_tasks.errors import HemsError
from hems_tasks.stages._5_settlement.handover import stale_days
from hems_tasks.stages._6_records.close import close
from hems_tasks.stages._6_records.rerun import rerun_stale, what_if
from hems_tasks.stages._6_records.restore import restore
from hems_tasks.stages._6_records.variant import Variant
from hems_tasks.stages._archive.pickup import pickup_folder
from hems_tasks.stages._archive.verify import reproduce
from hems_tasks.stages._runner import run_stages
from hems_tasks.stages._table import DAILY
from tests.community import DAY, LEAN, day, hems, write_community

pytestmark = pytest.mark.slow

NAIVE = "planning.method=naive"
TARIFF = {"import_fee_eur_kwh": 0.1, "peak_eur_kw_month": 4, "vat_pct": 21, "gain_share": 0.5}


@pytest.fixture
def community(tmp_path):
    return write_community(tmp_path, history_days=10, **LEAN)


def ok(*arguments):
    code, out, err = hems(*arguments)
    assert code == 0, err
    return out + err


def bills(community, date):
    return community.archive.record(date).table("settle", "bills").set_index("home_id")


def hashes(run):
    return {path: path.read_bytes() for path in (run.path / "stage=settle").rglob("*") if path.is_file()}


def add_load(community, date, kw, home="h3"):
    """To one evening hour. That home has no battery."""
    hour = community.config().day(date).times[20]
    community.change(
        "meters", lambda t: t.assign(load_kw=t["load_kw"] + kw * ((t["time"] == hour) & (t["home_id"] == home)))
    )


def test_a_rerun_of_a_closed_day_is_a_what_if_and_changes_no_bill(community):
    record = community.run()
    under_way, _ = community.plan(DAY, NAIVE)
    before = hashes(record)
    assert "closed 2024-06-10" in ok("close", community.path, "--to", day(3))
    run_stages(under_way.key, [stage for stage in DAILY if stage.after_delivery])
    rerun, alerts = community.run_anyhow(DAY, NAIVE)
    assert rerun.manifest("publish")["kind"] == "what_if" and "the day is closed" in alerts
    assert community.archive.record(DAY).key == record.key and hashes(record) == before
    assert query(community.config(), "SELECT version, closed FROM days").values.tolist() == [[1, True]]
    assert set(query(community.config(), "FROM bills")["version"]) == {1}
    assert "closed already" in ok("close", community.path, "--to", DAY)
    with pytest.raises(HemsError, match="the day is closed"):
        restore(community.config(), DAY, 2, "ops")
    ok("verify", community.path)


def test_closing_names_the_days_that_stay_open_and_refuses_when_nothing_is_settled(community):
    community.plan(day(1))
    code, _, err = hems("close", community.path, "--to", day(1))
    assert code == 1 and "no settled day" in err
    community.run()
    assert "2024-06-11: not settled, and still open" in ok("close", community.path, "--to", day(1))
    assert community.run(day(1)).manifest("publish")["kind"] == "replay"


def test_a_late_reading_is_billed_once_at_its_price_on_the_first_open_bill(tmp_path):
    flat = {"buy": 0.25, "sell": 0.25}
    community = write_community(tmp_path, history_days=10, tariff=flat, **LEAN)
    closed, _, _ = (community.run(day(n)) for n in range(3))
    ok("close", community.path, "--to", DAY)
    before, own_eur = hashes(closed), bills(community, day(1))["total_eur"]
    add_load(community, DAY, 2)
    assert "differ by EUR +0.50" in ok("settle", community.path, "--day", day(2))
    assert hashes(closed) == before
    assert bills(community, day(1))["adjustment_eur"].to_dict() == {"h1": 0, "h2": 0, "h3": 0.5}
    assert (bills(community, day(1))["total_eur"] - own_eur).tolist() == approx([0, 0, 0.5])
    assert reproduce(community.archive.record(day(1)))["settle"] == []

    def billed():
        rows = query(community.config(), "SELECT day::VARCHAR, adjustment_eur FROM adjustments WHERE home_id = 'h3'")
        return sorted(rows.values.tolist())

    community.run(day(1), NAIVE)
    assert billed() == [["2024-06-11", 0.5]]
    ok("close", community.path, "--to", day(1))
    ok("settle", community.path, "--day", day(2))
    assert billed() == [["2024-06-11", 0.5]]
    add_load(community, DAY, -2)
    ok("settle", community.path, "--day", day(2))
    assert billed() == [["2024-06-11", 0.5], ["2024-06-12", -0.5]]
    month = pd.read_csv(io.StringIO(hems("bills", community.path, "--day", DAY, "--to", day(1))[1]))
    assert month["adjustment_eur"].tolist() == [0, 0, 0.5]


def test_closing_changes_no_months_total_even_with_a_peak_charge_and_a_gain_share(tmp_path):
    totals = []
    for name in ("open", "closed"):
        community = write_community(tmp_path / name, history_days=10, tariff=TARIFF, **LEAN)
        add_load(community, day(1), 4)
        for n in range(3):
            community.run(day(n))
        if name == "closed":
            ok("close", community.path, "--to", day(1))
        add_load(community, DAY, 6)  # the month's peak moves to the first day
        ok("settle", community.path, "--day", day(2))
        config = community.config()
        books = query(config, "SELECT sum(bills_eur), sum(settlement_eur), sum(margin_eur) FROM books").iloc[0]
        totals.append([*query(config, "FROM monthly_bills ORDER BY home_id")["total_eur"].astype(float), *books])
    assert abs(bills(community, day(2))["adjustment_eur"]["h3"]) > 1
    assert totals[1] == approx(totals[0], abs=1e-9)


def test_filling_in_days_before_closed_ones_changes_no_bill(community):
    runs = [community.run(day(n)) for n in (1, 2)]
    ok("close", community.path, "--to", day(1))
    before = [hashes(run) for run in runs]
    community.run(DAY)
    ok("settle", community.path, "--day", day(2))
    assert [hashes(run) for run in runs] == before
    assert stale_days(community.archive) == []


def test_the_daily_settlement_closes_old_days_but_stops_before_a_stale_one(community):
    for n in (1, 2, 0):
        community.run(day(n))
    settle = ("settle", community.path, "--day", day(2), "--set", "tariff.close_after_days=1")
    assert "2024-06-11 is stale" in ok(*settle)
    assert query(community.config(), "FROM days ORDER BY day")["closed"].tolist() == [True, False, False]
    ok("rerun", community.path)
    ok(*settle)
    assert query(community.config(), "FROM days ORDER BY day")["closed"].tolist() == [True, True, False]


def test_restoring_brings_back_the_bills_and_the_next_days_start_and_says_who_did_it(community):
    community.run()
    community.run(day(1))
    first = bills(community, DAY)
    _, alerts = community.run_anyhow(DAY, NAIVE)
    assert "replaces the record and its bills" in alerts
    assert not bills(community, DAY).equals(first) and stale_days(community.archive)
    ok("restore", community.path, "--day", DAY, "--version", 1)
    assert bills(community, DAY).equals(first)
    ok("verify", community.path)
    close(community.config(), DAY, "night shift")
    did = query(community.config(), f"FROM actions WHERE day = '{DAY}' ORDER BY done_at")
    assert did["action"].tolist() == ["run", "run", "restore", "close"]
    assert did["done_by"].tolist() == [getpass.getuser()] * 3 + ["night shift"]
    assert (did["version"][2], did["from_version"][2]) == (3, 1)


def test_an_earlier_bid_can_be_restored_only_before_the_gate_and_a_what_if_never(community, at):
    files = pickup_folder(community.archive, DAY)
    at("2024-06-09T10:05+02:00")
    community.plan()
    first = pd.read_csv(files / "bids.csv")["quantity_kwh"]
    at("2024-06-09T10:30+02:00")
    community.plan(DAY, NAIVE)
    community.plan(what_if=True)
    assert not pd.read_csv(files / "bids.csv")["quantity_kwh"].equals(first)
    at("2024-06-09T11:59+02:00")
    with pytest.raises(HemsError, match="it is a what-if"):
        restore(community.config(), DAY, 3, "ops")
    restore(community.config(), DAY, 1, "ops")
    assert pd.read_csv(files / "bids.csv")["quantity_kwh"].equals(first)
    at("2024-06-09T12:00+02:00")
    with pytest.raises(HemsError, match="the gate has closed, and the bid of version 4 is binding"):
        restore(community.config(), DAY, 2, "ops")


def test_rerunning_stale_days_gives_what_running_them_in_order_gives(community, tmp_path):
    in_order = write_community(tmp_path / "in-order", history_days=10, **LEAN)
    for n in range(3):
        in_order.run(day(n), "scenarios.keep=3")
    for n in (1, 2, 0):
        community.run(day(n), "scenarios.keep=3")
    assert "2 days" in rerun_stale(community.config(), "ops").summary
    ok("verify", community.path)
    for n in range(3):
        pd.testing.assert_frame_equal(bills(community, day(n)), bills(in_order, day(n)))
    assert "no day is stale" in ok("rerun", community.path)


def test_a_stale_day_raises_no_alarm_about_limits(community):
    limit = "grid.max_import_kw=0.5"
    later, alerts = community.run_anyhow(day(1), limit)
    assert "the metered power missed" in alerts
    community.run_anyhow(DAY, limit)
    assert later.manifest("settle")["stale"] and later.manifest("settle")["alerts"] == []


def test_a_what_if_differs_from_its_record_only_in_what_was_asked(community):
    record = community.run(DAY, "scenarios.keep=3", "step_minutes=30")
    (community.folder / "batteries.csv").unlink()
    add_load(community, day(-7), 3)
    ok("ingest", community.path)
    same, _ = what_if(community.config(), DAY, [], "ops")
    for stage in ("begin", "solve"):
        assert same.manifest(stage)["files"] == record.manifest(stage)["files"]
    assert same.table("settle", "bills").equals(record.table("settle", "bills"))
    asked = ("--set", "devices.batteries.b2.capacity_kwh=12", "--set", "tariff.vat_pct=21")
    assert "what-if, version 3" in ok("what-if", community.path, "--day", DAY, *asked)
    other = community.archive.runs(DAY)[-1]
    assert other.table("begin", "batteries")["capacity_kwh"].tolist() == [10, 12]
    settings = record.manifest("begin")["config"]
    assert other.manifest("begin")["config"] == settings | {"tariff": settings["tariff"] | {"vat_pct": 21}}
    assert community.archive.record(DAY).key == record.key


def test_a_what_if_with_a_smaller_battery_starts_with_no_more_than_fits(community):
    community.run(DAY, NAIVE)
    community.run(day(1))
    changes = [f"devices.batteries.{name}" for name in ("capacity_kwh=0.5", "initial_kwh=0", "min_kwh=0")]
    run, _ = what_if(community.config(), day(1), changes, "ops")
    assert not run.manifest("publish")["fallback"]
    assert run.table("settle", "dispatch").query("device_id != 't3'")["stored_kwh"].max() <= 0.5 + 1e-9


def test_a_what_if_refuses_what_it_cannot_do(community):
    record, _ = community.plan()
    refusals = {
        "sources.meters.path=other.csv": "cannot change that",
        "devices.batteries=other.csv": "cannot change that",
        "store=elsewhere": "cannot change that",
        "grid.home_limits=other.csv": "reads no new file",
        "grid={home_limits: other.csv}": "reads no new file",
        "devices.cars.power_kw=3": "the day has no cars",
        "devices.batteries.size=3": "no column size",
        "devices.batteries.b9.power_kw=3": "named 'b9'",
        "devices.batteries.power_kw=big": "not a number",
        "devices.batteries.b2.power_kw=-1": "row b2: power_kw -1",
        "grid.max_imprt_kw=3": "max_import_kw",
        "robust": "has no `=`",
    }
    for change, message in refusals.items():
        with pytest.raises(HemsError, match=message):
            Variant.of(record, [change])
