import numpy as np
import pandas as pd
import pytest
from pytest import approx

from hems_tasks.backtest.figures import block_interval
from tests.community import day, hems, write_community

HOSTILE = "<script>alert(1)</script>"


def backtest(community, out, last, *more):
    code, text, err = hems("backtest", community.path, "--day", day(0), "--to", last, "--out", out, *more)
    assert code == 0, err
    return text, {path.stem: pd.read_parquet(path) for path in out.glob("*.parquet")}


@pytest.mark.slow
def test_a_policy_costs_what_the_pipeline_settles_and_a_repeat_only_adds_what_is_missing(tmp_path):
    community, out = write_community(tmp_path / "community"), tmp_path / "out"
    arguments = "--jobs", 1, "--policy", f"{HOSTILE} planning.method=deterministic"
    backtest(community, out, day(0), *arguments)
    written = {path: path.stat().st_mtime_ns for path in community.folder.glob("hems-store/backtests/**/*.json")}
    text, tables = backtest(community, out, day(1), *arguments)
    assert written
    assert all(path.stat().st_mtime_ns == time for path, time in written.items())
    assert community.archive.days() == []

    cost = tables["summary"].set_index("policy")["cost_eur"]
    settled = [community.run(day(n), "planning.method=deterministic").manifest("settle")["cost_eur"] for n in (0, 1)]
    assert cost[HOSTILE] == approx(sum(settled))
    assert cost["perfect"] < cost[HOSTILE] < cost["naive"]
    share = 100 * (cost["naive"] - cost[HOSTILE]) / (cost["naive"] - cost["perfect"])
    assert tables["summary"]["captured_pct"].tolist() == approx([0, share, 100])
    assert f"{share:.1f}" in text
    assert HOSTILE not in (out / "report.html").read_text()


@pytest.mark.slow
def test_all_policies_run_in_parallel_and_foresight_has_no_imbalance(tmp_path):
    community = write_community(tmp_path / "community", history_days=42, devices={"batteries": "batteries.csv"})
    summary = backtest(community, tmp_path / "out", day(1), "--jobs", 2)[1]["summary"].set_index("policy")
    rivals = ["naive", "inverter", "rules", "paper"]
    assert list(summary.index) == [*rivals, "deterministic", "robust", "stochastic", "perfect"]
    assert summary["fallback_days"].sum() == 0
    assert summary.loc["perfect", "imbalance_cost_eur"] == approx(0, abs=0.02)
    assert summary["cost_eur"].idxmin() == "perfect"


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        ("best", "choose from naive"),
        ("naive planning.gamma=1", "is taken"),
        ("x name=y", "must share"),
        ("x a=1", "a is not"),
    ],
)
def test_a_bad_policy_is_refused(tmp_path, policy, message):
    code, _, err = hems("backtest", write_community(tmp_path).path, "--day", day(0), "--policy", policy)
    assert (code, message in err) == (1, True), err


def test_the_interval_matches_theory_for_independent_days_and_widens_for_spells():
    noise = np.random.default_rng(3).normal(1, 2, 2000)
    low, high = block_interval(noise)
    assert (low + high) / 2 == approx(noise.sum(), abs=15)
    assert (high - low) / 2 == approx(1.96 * 2 * 2000**0.5, rel=0.1)
    assert np.ptp(block_interval(noise[:200].repeat(10))) > 2 * (high - low)
    assert np.isnan(block_interval(noise[:13])).all()
