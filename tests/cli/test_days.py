import pandas as pd
import pytest

from tests.community import hems, write_community


@pytest.fixture
def config(tmp_path):
    return write_community(tmp_path / "community").path


def test_run_and_export_give_the_documented_tables(config, tmp_path):
    days = "--store", tmp_path / "store", "--day", "2024-06-10", "--to", "2024-06-11"
    code, out, err = hems("run", config, *days)
    assert hems("export", config, *days, "--out", tmp_path / "out")[0] == code == 0
    settlement = pd.read_parquet(tmp_path / "out/settlement.parquet")
    assert f"cost EUR {(settlement['day_ahead_cost_eur'] + settlement['imbalance_cost_eur']).sum():.2f}" in out
    assert "devices are simulated" in out
    assert f"left alone EUR {settlement['alone_eur'].sum():.2f}" in out
    assert "2024-06-11 cost" in err
    assert settlement["time"].tolist() == list(pd.date_range("2024-06-09T22:00Z", periods=48, freq="h"))
    assert {"price", "net_load"} <= set(pd.read_parquet(tmp_path / "out/forecasts.parquet")["series"])
    assert not (config.parent / "hems-store").exists()


def test_after_a_plan_the_export_has_bids_and_no_settlement(config, tmp_path):
    assert hems("plan", config, "--day", "2024-06-10")[0] == 0
    assert hems("export", config, "--day", "2024-06-10", "--out", tmp_path / "out")[0] == 0
    assert pd.read_parquet(tmp_path / "out/bids.parquet")["time"].nunique() == 24
    assert not (tmp_path / "out/settlement.parquet").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run --day 2024-06-11 --to 2024-06-10", "is before --day"),
        ("run --day 2100-01-01", "is not over"),
        ("run --day 10-06-2024", "YYYY-MM-DD"),
        ("run --day 2024-06-20", "cannot be cleared"),
        ("plan --day 2020-01-01", "nothing to base a bid"),
        ("plan --day 2024-06-10 --set gamma", "dotted.key=value"),
        ("plan --day 2024-06-10 --set devices.batteries=no.csv", "there is no file"),
        ("export --day 2024-06-10 --out out", "has no record"),
    ],
)
def test_a_mistake_exits_with_a_message(config, arguments, message):
    command, *rest = arguments.split()
    code, out, err = hems(command, config, *rest)
    assert (code != 0, out) == (True, "")
    assert message in err
