"""The documents for a trader, and the positions that come back."""

import datetime as dt
import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
import xmlschema
from defusedxml import ElementTree

from hems_tasks.clock import Day
from hems_tasks.errors import HemsError
from hems_tasks.ingest.files.read import read_file
from hems_tasks.ingest.files.settings import FileSource
from hems_tasks.market._exchange_settings import NordPool, ScheduleDocument
from hems_tasks.market._nord_pool import curve_order
from hems_tasks.market._schedule_document import schedule_document
from hems_tasks.stages._4_steering.intraday import intraday
from hems_tasks.stages._archive.pickup import pickup_folder
from hems_tasks.stages._archive.verify import reproduce
from tests.community import DAY, LEAN, write_community
from tests.shared import SHARED, needs_shared

PARTIES = {"sender": "11XEXAMPLE-BRP-1", "receiver": "10XEXAMPLE-TSO-2", "counterparty": "11XEXAMPLE-CCP-3"}
PARTIES["area"] = "10YNL----------L"
ORDER = {"product": "CWE_QH_DA_1", "portfolio": "homes", "area_code": "NL"}
DAYS = [(dt.date(2026, 3, 29), 92), (dt.date(2026, 6, 10), 96), (dt.date(2026, 10, 25), 100)]
START = pd.Timestamp("2024-06-10T00:00+02:00")
HOURS = pd.date_range(START, periods=24, freq="h")


@cache
def schema():
    return xmlschema.XMLSchema(SHARED / "specs/ess/iec62325-451-2-schedule_v5_2.xsd", allow="local")


def series_mw(text):
    """By the party that receives the energy."""
    found = {}
    for series in ElementTree.fromstring(text).findall("{*}TimeSeries"):
        points = series.findall("{*}Period/{*}Point")
        assert [int(point.findtext("{*}position")) for point in points] == list(range(1, len(points) + 1))
        found[series.findtext("{*}in_MarketParticipant.mRID")] = [float(p.findtext("{*}quantity")) for p in points]
    return found[PARTIES["sender"]], found[PARTIES["counterparty"]]


def document(date, minutes):
    """It buys 1.2 MW in the first hour, and sells 0.6 MW in all others."""
    day = Day(date, "Europe/Amsterdam", minutes)
    position_kwh = np.where(day.times < day.start + pd.Timedelta(hours=1), 1200, -600) * day.step_hours
    return schedule_document(ScheduleDocument(**PARTIES), day, position_kwh, 1, day.start)


@pytest.mark.parametrize("minutes", [5, 15, 60])
@pytest.mark.parametrize(("date", "quarters"), DAYS)
def test_a_schedule_document_has_every_quarter_hour_and_no_negative_quantity(date, quarters, minutes):
    assert series_mw(document(date, minutes)) == ([1.2] * 4 + [0] * (quarters - 4), [0] * 4 + [0.6] * (quarters - 4))


@needs_shared
def test_a_schedule_document_is_valid_on_short_and_long_days():
    for date, _ in DAYS:
        schema().validate(document(date, 15))
    assert not schema().is_valid(document(DAY, 15).replace("<businessType>A02", "<businessType>trade"))
    assert "<start>2026-10-24T22:00Z</start>\n    <end>2026-10-25T23:00Z</end>" in document(DAYS[2][0], 15)


def bids(day):
    """Each step buys its number in MW at low prices, and sells 0.5 MW at high ones."""
    points = [
        (time, price, mw * 1000 * day.step_hours)
        for t, time in enumerate(day.times)
        for price, mw in ((-600, t), (10, t), (90, -0.5), (4000, -0.5))
    ]
    return pd.DataFrame(points, columns=["time", "price_eur_mwh", "quantity_kwh"])


@pytest.mark.parametrize(
    ("minutes", "last_mw"), [(5, lambda n: 3 * n - 2), (15, lambda n: n - 1), (60, lambda n: n / 4 - 1)]
)
@pytest.mark.parametrize(("date", "quarters"), DAYS)
def test_a_curve_order_has_a_curve_in_mw_for_every_contract(date, quarters, minutes, last_mw):
    day = Day(date, "Europe/Amsterdam", minutes)
    order, elsewhere = curve_order(NordPool(**ORDER), day, bids(day), "")
    assert (order["AuctionId"], elsewhere) == (f"CWE_QH_DA_1-{date:%Y%m}{date.day - 1:02d}", 0)
    assert [curve["ContractId"] for curve in order["Curves"]] == [
        f"CWE_QH_DA_1-{date:%Y%m%d}-{n + 1:02d}" for n in range(quarters)
    ]
    points = [(point["Price"], point["Volume"]) for point in order["Curves"][-1]["CurvePoints"]]
    assert points == [(-600, last_mw(quarters)), (10, last_mw(quarters)), (90, -0.5), (4000, -0.5)]


def test_contracts_count_in_central_european_time():
    day = Day(DAY, "Europe/Helsinki", 60)
    order, elsewhere = curve_order(NordPool(**ORDER, contract_minutes=60), day, bids(day), "")
    assert (elsewhere, len(order["Curves"]), order["Curves"][0]["CurvePoints"][0]["Volume"]) == (1, 23, 1)


def trading(folder, **settings):
    sources = {name: {"path": f"{name}.parquet"} for name in ("meters", "day_ahead_prices")}
    sources["positions"] = {"path": "positions.csv"}
    market = {"zone": "NL", "nord_pool": ORDER, "schedule_document": PARTIES}
    return write_community(folder, sources=sources, market=market, **(LEAN | settings))


def test_real_positions_replace_the_bids_own_in_the_document_and_the_settlement_with_an_alert(tmp_path, monkeypatch):
    community = trading(tmp_path)
    monkeypatch.setenv("HEMS_NOW", str(START - pd.Timedelta(hours=14)))
    run, folder = community.plan()[0], pickup_folder(community.archive, DAY)
    first = run.table("solve", "bids").iloc[0]
    point = json.loads((folder / "nord_pool_order.json").read_text())["Curves"][0]["CurvePoints"][0]
    assert point == {"Price": -500, "Volume": pytest.approx(first["quantity_kwh"] / 1000, abs=1e-6)}

    def step(hour):
        monkeypatch.setenv("HEMS_NOW", str(HOURS[hour]))
        alerts = intraday(community.config(), HOURS[hour]).alerts
        return [alert for alert in alerts if "differs from the bid's cleared volume" in alert]

    assert step(0) == []
    own_kwh = run.table("clear", "position")["position_kwh"].to_numpy()
    real_kwh = own_kwh + 5 * (np.arange(24) == 18)
    pd.DataFrame({"time": HOURS, "position_kwh": real_kwh}).iloc[2:].to_csv(tmp_path / "positions.csv", index=False)
    (alert,) = step(1)
    assert f"in 1 step, the most at 18:00: {real_kwh[18]:.2f} kWh against {own_kwh[18]:.2f}" in alert
    assert step(2) == []
    text = (folder / "schedule_document.xml").read_text()
    assert np.subtract(*series_mw(text))[::4] == pytest.approx(real_kwh / 1000, abs=1e-6)
    assert "<revisionNumber>2<" in text

    monkeypatch.delenv("HEMS_NOW")
    what_if, _ = community.run_anyhow()
    settlement = run.table("settle", "settlement")
    assert settlement["position_kwh"].tolist() == pytest.approx(real_kwh)
    assert settlement["day_ahead_cost_eur"][18] == pytest.approx(real_kwh[18] * settlement["price_eur_mwh"][18] / 1000)
    assert any("differs from the bid's cleared volume" in alert for alert in run.manifest("settle")["alerts"])
    assert what_if.table("settle", "settlement")["position_kwh"].tolist() == pytest.approx(own_kwh, abs=0.5)


@pytest.mark.slow
def test_re_solves_steer_towards_the_real_position_and_a_replays_documents_say_that_it_is_not_live(tmp_path):
    community = trading(tmp_path, control={"method": "optimise"})
    pd.DataFrame({"time": HOURS, "position_mw": 0.002}).to_csv(tmp_path / "positions.csv", index=False)
    settings = "market.imbalance_spread_eur_mwh=500"
    record, what_if = community.run(DAY, settings), community.run(DAY, settings, what_if=True)
    miss_kwh = [(one.table("settle", "settlement")["metered_kwh"] - 2).abs().sum() for one in (record, what_if)]
    assert miss_kwh[0] < 0.6 * miss_kwh[1]
    assert not any(reproduce(record).values())
    names = {path.name for path in pickup_folder(community.archive, DAY).glob("[ns]*_[od]*")}
    assert names == {"nord_pool_order.not-live.json", "schedule_document.not-live.xml"}


def test_positions_in_local_time_read_through_the_hour_that_comes_twice(tmp_path):
    path = tmp_path / "cleared.csv"
    rows = [
        f"27.10.2024 {hour}:00;{kwh}" for hour, kwh in (("01", "1,5"), ("02", "-2,0"), ("02", "3,0"), ("03", "4,0"))
    ]
    path.write_text("\n".join(["Time;Position kWh", *rows]))
    (table,) = read_file("positions", path, FileSource(path=path), "Europe/Amsterdam").chunks
    assert table["time"].tolist() == list(pd.date_range("2024-10-26T23:00Z", periods=4, freq="h"))
    assert table["position_kw"].tolist() == [1.5, -2, 3, 4]
    path.write_text("time,position_kwh\n2024-06-10 10:00,1\n2024-06-10 10:00,2\n")
    with pytest.raises(HemsError, match="line 3: its time comes twice"):
        read_file("positions", path, FileSource(path=path), "UTC")


def test_a_blank_position_is_a_gap_and_does_not_lengthen_its_neighbours(tmp_path):
    path = tmp_path / "cleared.csv"
    path.write_text("time,position_kwh\n2024-06-10 10:00,1\n2024-06-10 10:15,\n2024-06-10 10:30,2\n")
    (table,) = read_file("positions", path, FileSource(path=path), "UTC").chunks
    assert table[["minutes", "position_kw"]].values.tolist() == [[15, 4], [15, 8]]
