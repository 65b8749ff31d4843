import pandas as pd
import pytest

from hems_tasks.demo.devices import tables
from tests.community import hems
from tests.stages.own_data import BATTERY, START, OwnData


@pytest.fixture
def own(tmp_path):
    return OwnData(tmp_path)


def lines(result, level):
    return "\n".join(line for line in result.stdout.splitlines() if line.startswith(level))


def test_complete_data_is_ready_and_no_store_is_made(own):
    result = own.hems("check")
    assert (result.exit_code, lines(result, "warning"), lines(result, "missing")) == (0, "", "")
    assert "20 days of 3 homes, up to 2024-06-19 10:00 CEST" in result.stdout
    assert not (own.folder / "hems-store").exists()


def test_stored_and_new_data_count_together_and_the_store_stays_as_it_was(own):
    own.write("prices.csv", own.prices[own.prices.time < START])
    own.hems("ingest")
    result = own.hems("check")
    assert result.exit_code == 1
    assert "24 of 24 steps lack data, from 2024-06-20 00:00 CEST, so the bid cannot be cleared" in result.stdout
    own.write("prices.csv", own.prices[own.prices.time >= START])
    files = {path: path.read_bytes() for path in (own.folder / "hems-store").rglob("*") if path.is_file()}
    assert own.hems("check").exit_code == 0
    assert {path: path.read_bytes() for path in (own.folder / "hems-store").rglob("*") if path.is_file()} == files


def test_what_cannot_be_out_yet_is_not_missing(own, monkeypatch):
    monkeypatch.setenv("HEMS_NOW", "2024-06-19T06:00Z")
    own.write("prices.csv", own.prices[own.prices.time < START])
    own.write_meters(own.meters[own.meters.time < START - pd.Timedelta(days=1)])
    result = own.hems("check")
    assert (result.exit_code, lines(result, "warning")) == (0, "")


def test_every_problem_is_told_at_once(own):
    (own.folder / "prices.csv").unlink()
    (own.folder / "batteries.csv").write_text(BATTERY.replace(",10,", ",ten,"))
    own.write_meters(own.meters[own.meters.time >= START])
    result = own.hems("check")
    assert result.exit_code == 1 and "own is not ready for 2024-06-20" in result.stdout
    for cause in ("prices.csv", "capacity_kwh", "meters: nothing in the 21 days", "begins 2024-06-20 00:00"):
        assert cause in lines(result, "missing")


def test_old_files_are_told_with_their_first_and_last_reading(own, monkeypatch):
    monkeypatch.setenv("HEMS_NOW", "2025-01-01T09:00Z")
    code, out, _ = hems("check", own.folder / "c.yaml")
    assert (code, out.count("begins 2024-05-30 00:00 CEST and ends 2024-06-21 00:00 CEST; try a --day")) == (1, 2)


def test_real_meters_with_the_device_tables_of_init_are_not_ready(own):
    own.write("batteries.csv", tables(homes=3, seed=1)["batteries"])
    assert own.hems("check").exit_code == 0
    own.write_meters(own.meters.assign(home_id="flat " + own.meters.home_id.astype(str)))
    result = own.hems("check", "sources.meters.path=homes/flat*.csv")
    assert result.exit_code == 1 and "made-up tables of `hems init`" in lines(result, "missing")


def test_what_only_makes_the_day_worse_is_a_warning(own):
    silent = (own.meters.home_id == "h0002") & (own.meters.time > START - pd.Timedelta(days=3))
    own.write_meters(own.meters[~silent])
    (own.folder / "batteries.csv").write_text(BATTERY.replace("h0001", "H1"))
    own.write("weather.csv", own.prices[["time"]][:-3].assign(temperature_c=15))
    own.write("telemetry.csv", own.prices[["time"]].assign(device_id="typo", power_kw=0))
    own.write("imbalance.csv", own.prices[["time"]][:-1].assign(long_eur_mwh=1, short_eur_mwh=2))
    files = {"weather": "weather", "telemetry": "telemetry", "imbalance_prices": "imbalance"}
    result = own.hems("check", *(f"sources.{source}.path={name}.csv" for source, name in files.items()))
    assert result.exit_code == 0
    for cause in (
        "late: h0002",
        "no meter readings for their homes H1",
        "weather: 3 of 24",
        "neither ghi_w_m2",
        "no issued_at",
        "none from b1",
        "in no device table: typo",
        "provisional; readings are missing for h0002",
        "imbalance_prices: 1 of 24",
    ):
        assert cause in lines(result, "warning")
