"""Data as users have it, through the whole pipeline."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.ingest.servers import serving
from tests.stages.own_data import START, OwnData, on_the_day


@pytest.fixture
def own(tmp_path):
    return OwnData(tmp_path)


def at_the_grid(meters, device_kw=0):
    net = meters.load_kw - meters.pv_kw + device_kw
    return meters[["time", "home_id"]].assign(import_kw=net.clip(lower=0), export_kw=(-net).clip(lower=0))


def net_kw(own):
    return on_the_day(own.meters.time, own.meters.load_kw - own.meters.pv_kw)


def test_homes_with_only_a_grid_meter_are_bid_and_settled(own):
    own.write_meters(at_the_grid(own.meters))
    assert own.hems("run").exit_code == 0
    battery_kw = own.settled("dispatch", "power_kw")
    assert np.abs(battery_kw).max() > 1
    assert_allclose(own.settled("settlement", "metered_kwh"), net_kw(own) + battery_kw, atol=1e-6)
    assert not own.record.manifest("settle")["provisional"]
    assert not own.record.manifest("publish")["fallback"]


def test_telemetry_replaces_the_simulator_and_is_taken_out_of_the_grid_meters_history(own):
    times = own.prices.time
    power_kw = pd.Series(np.resize([2.0, -2.0], len(times)))
    own.write(
        "telemetry.csv",
        pd.DataFrame({"time": times, "device_id": "b1", "power_kw": power_kw, "stored_kwh": 5 + power_kw.cumsum()}),
    )
    behind_meter = own.meters.time.map(power_kw.set_axis(times)) * (own.meters.home_id == "h0001")
    grid = at_the_grid(own.meters, behind_meter)
    own.write_meters(grid)
    assert own.hems("run", "sources.telemetry.path=telemetry.csv").exit_code == 0
    assert own.settled("dispatch", "power_kw").tolist() == [2, -2] * 12
    assert own.settled("dispatch", "stored_kwh").tolist() == [7, 5] * 12
    at_meters_kw = on_the_day(grid.time, grid.import_kw - grid.export_kw)
    assert_allclose(own.settled("settlement", "metered_kwh"), at_meters_kw, atol=1e-6)
    assert not own.record.manifest("settle")["simulated"]
    history = own.record.table("history", "fleet_history").dropna().set_index("time")
    true_kw = (own.meters.load_kw - own.meters.pv_kw).groupby(own.meters.time).sum()
    assert len(history) > 400
    assert_allclose(history.load_kw - history.pv_kw, true_kw[history.index], atol=1e-6)


@pytest.mark.slow
def test_a_home_with_a_bad_file_is_estimated_and_flagged_and_settled_again_when_it_is_mended(own):
    own.write_meters(own.meters[own.meters.time < START - pd.Timedelta(days=2)])
    own.hems("ingest")
    own.write_meters(own.meters)
    (own.folder / "homes/h0002.csv").write_bytes(b"\x00\x01garbage")
    result = own.hems("run")
    assert result.exit_code == 0
    assert "h0002.csv" in result.stderr and "late: h0002" in result.stderr
    assert set(own.record.table("history", "quality").home_id) == {"h0002"}
    assert own.record.manifest("settle")["provisional"]

    def error_kw():
        return np.abs(own.settled("settlement", "metered_kwh") - own.settled("dispatch", "power_kw") - net_kw(own))

    assert 0 < error_kw().mean() < 0.3
    own.write_meters(own.meters)
    assert own.hems("settle").exit_code == 0
    assert not own.record.manifest("settle")["provisional"]
    assert error_kw().max() < 1e-6


def test_a_failing_service_is_a_warning_and_its_token_is_nowhere_in_the_run(own, monkeypatch):
    monkeypatch.setenv("OPEN_METEO_API_KEY", "s3cret")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with serving((401, "", {})) as server:
        source = f"sources.weather.open_meteo.endpoint={server.url}"
        assert own.hems("ingest", source).exit_code == 1
        result = own.hems("plan", source)
    assert result.exit_code == 0 and "HTTP 401" in result.stderr
    assert own.record.done("publish") and server.queries[0]["apikey"] == "s3cret"
    stored = b"".join(path.read_bytes() for path in own.folder.rglob("*") if path.is_file())
    assert b"s3cret" not in stored + result.output.encode()
