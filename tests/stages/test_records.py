"""Which version of a day counts."""

import pandas as pd
import pytest
from pytest import approx

from hems_tasks.config import load_config
from hems_tasks.demo.community import write
from hems_tasks.stages._1_inputs.ingest import ingest
from hems_tasks.stages._2_bid.begin import begin
from hems_tasks.stages._5_settlement.handover import stale_days
from hems_tasks.stages.pipeline import plan_day
from tests.community import DAY, LEAN, day, hems, write_community

OPTIMISE = "control.method=optimise"


@pytest.fixture
def community(tmp_path):
    return write_community(tmp_path, history_days=10, **LEAN)


def kind(run):
    return run.manifest("publish")["kind"]


def test_the_last_bid_before_the_gate_binds_and_no_rerun_replaces_it(community, at):
    at("2024-06-09T10:05+02:00")
    community.plan()
    at("2024-06-09T11:59+02:00")
    binding, _ = community.plan(DAY, "planning.method=robust")
    asked, _ = community.plan(what_if=True)
    at("2024-06-09T12:00+02:00")
    late, _ = community.plan()
    at("2024-06-12T00:00+02:00")
    replayed = community.run()
    assert [kind(run) for run in (binding, asked, late, replayed)] == ["live", "what_if", "what_if", "what_if"]
    assert community.archive.record(DAY).key == binding.key
    assert binding.done("settle")


def test_a_day_without_a_live_bid_takes_its_latest_replay_but_never_a_what_if(community):
    community.run()
    latest = community.run(DAY, "planning.method=deterministic")
    community.run(what_if=True)
    community.plan()  # as a replay that died half-way would leave it
    assert community.archive.record(DAY).key == latest.key
    assert [run.key.version for run in community.archive.runs(DAY)] == [1, 2, 3, 4]


def test_a_retried_task_finds_its_own_version(community):
    community.plan()
    keys = [begin(community.config(), DAY, run_id=name) for name in ("a", "b", "a")]
    assert [key.version for key in keys] == [2, 3, 2]


def test_a_day_starts_where_the_one_before_ended(community):
    ended = community.run(DAY).table("settle", "dispatch").query("device_id == 'b2'").iloc[-1]
    first = community.run(day(1)).table("settle", "dispatch").query("device_id == 'b2'").iloc[0]
    gain = first.power_kw * 0.9 if first.power_kw > 0 else first.power_kw / 0.9
    assert ended.stored_kwh != approx(2)
    assert first.stored_kwh == approx(ended.stored_kwh + gain)


@pytest.mark.slow
def test_a_day_run_out_of_order_is_settled_again_and_marked_stale_until_it_is_rerun(community):
    later = community.run(day(1))
    earlier, alerts = community.run_anyhow(DAY)
    assert "2024-06-11 version 1 was settled again" in alerts
    pd.testing.assert_frame_equal(later.table("settle", "start_state"), earlier.table("settle", "end_state"))
    assert [run.date for run in stale_days(community.archive)] == [day(1)]
    community.run(day(1))
    assert stale_days(community.archive) == []


@pytest.mark.slow
def test_rerunning_a_past_day_to_another_end_settles_the_next_again_and_verify_names_it(community):
    community.run(DAY)
    later = community.run(day(1))
    before = later.table("settle", "start_state")
    rerun = community.run(DAY, "planning.method=naive", "control.method=schedule")
    assert not before.equals(rerun.table("settle", "end_state"))
    pd.testing.assert_frame_equal(later.table("settle", "start_state"), rerun.table("settle", "end_state"))
    code, out, _ = hems("verify", community.path)
    assert (code, out.startswith(f"stale: {later.key}")) == (1, True)


@pytest.mark.slow
def test_a_synthetic_bid_does_not_depend_on_what_earlier_ingests_stored(tmp_path):
    path, files = write(tmp_path, homes=2, step_minutes=60), []
    for name, first in (("fresh", DAY), ("used", day(-30))):
        config = load_config(path, tmp_path / name, ["history_days=30", "scenarios.keep=3"])
        ingest(config, config.day(first), config.day(DAY))
        run, _ = plan_day(config, DAY)
        assert not run.manifest("publish")["fallback"]
        files.append([run.manifest(stage)["files"] for stage in ("forecast_price", "solve")])
    assert files[0] == files[1]


@pytest.mark.slow
def test_the_same_inputs_give_the_same_outputs(community):
    first, second = community.run(DAY, OPTIMISE), community.run(DAY, OPTIMISE)
    for stage in ("scenarios", "solve", "settle"):
        assert first.manifest(stage)["files"] == second.manifest(stage)["files"]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["deterministic", "robust", "hybrid", "rules", "naive"])
def test_every_method_makes_a_bid_whose_cleared_position_keeps_the_limits(community, method):
    limits = "grid.max_import_kw=6", "grid.max_export_kw=4", "grid.max_ramp_kw_per_h=3"
    run = community.run(DAY, f"planning.method={method}", "control.method=schedule", *limits)
    position = run.table("settle", "settlement")["position_kwh"]
    assert run.manifest("solve")["method"] == method
    assert position.between(-4 - 1e-6, 6 + 1e-6).all()
    assert position.diff().abs().max() <= 3 + 1e-6


def test_re_solves_hand_the_next_day_what_its_bid_expects(community):
    """The next night is dearer than planned, but by less than the spread that both days would pay for the change."""
    end = community.config().day(DAY).end
    community.change("day_ahead_prices", lambda t: t.assign(price_eur_mwh=50 + 55.0 * (t["time"] >= end)))
    run = community.run(DAY, "planning.method=deterministic", OPTIMISE)
    held_kwh = run.table("settle", "end_state").set_index("device_id")["value"]
    assert held_kwh[["b1", "b2"]].sum() < 5  # planned to end at 1 kWh, of 15


def test_a_replay_aims_at_what_the_next_days_bid_then_counts_on(community):
    solves = community.run(DAY, OPTIMISE).table("resolve", "solves").set_index("time")["counted_on_kwh"]
    start = community.plan(day(1))[0].table("solve", "start_state").set_index("device_id")["value"]
    assert solves[:"2024-06-10T08:00Z"].isna().all()
    assert solves["2024-06-10T09:00Z":].tolist() == approx([start["b1"] + start["b2"]] * 13)
