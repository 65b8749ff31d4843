"""Whole days of homes that are planned one by one, against rules and sums that are worked out here."""

import json

import numpy as np
import pandas as pd
import pytest

from tests.community import DAY, day, write_community
from tests.stages.test_no_look_ahead import scramble

pytestmark = pytest.mark.slow

FEE_EUR_KWH = 0.12
BATTERY = {"h1": ("b1", 10, 4, 0.95, 1, 5), "h2": ("b2", 5, 3, 0.9, 0, 2)}
"""Id, capacity, power, efficiency, least and first level, as in the community's table."""


def following(folder, **tariff):
    return write_community(
        folder,
        control={"follow_meter": True},
        tariff={"import_fee_eur_kwh": FEE_EUR_KWH, **tariff},
        market={"zone": "NL", "imbalance_spread_eur_mwh": 0},
        offers={"when": "never"},
    )


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    community = following(tmp_path_factory.mktemp("following"), gain_share=0.7)
    return community, [community.run(day(offset)) for offset in range(3)]


def net_kw(community, home, times):
    meters = community.read("meters").query("home_id == @home").set_index("time").loc[times]
    return (meters["load_kw"] - meters["pv_kw"]).to_numpy()


def self_consumption_kw(home, home_kw):
    _, capacity, power, efficiency, least, level = BATTERY[home]
    for kw in home_kw:
        taken = np.clip(-kw, -min(power, (level - least) * efficiency), min(power, (capacity - level) / efficiency))
        level += taken * efficiency if taken > 0 else taken / efficiency
        yield taken


@pytest.mark.parametrize("home", BATTERY)
def test_a_battery_holds_its_meter_at_zero_as_far_as_its_band_and_charge_allow(town, home):
    community, runs = town
    device, capacity, _, efficiency, least, first = BATTERY[home]
    done = pd.concat(run.table("settle", "dispatch") for run in runs).set_index("device_id").loc[device]
    told = pd.concat(run.table("resolve", "setpoints") for run in runs).set_index("device_id").loc[device]
    before = np.r_[first, done["stored_kwh"][:-1]]
    asked = np.clip(-net_kw(community, home, done["time"]), told["min_kw"].to_numpy(), told["max_kw"].to_numpy())
    expected = np.clip(asked, (least - before) * efficiency, (capacity - before) / efficiency)
    assert done["power_kw"].to_numpy() == pytest.approx(expected, abs=1e-4)
    assert (told["min_kw"] < told["max_kw"]).any()
    assert told["power_kw"].between(told["min_kw"] - 1e-6, told["max_kw"] + 1e-6).all()


@pytest.mark.parametrize("home", BATTERY)
def test_a_bill_says_what_the_inverters_own_rule_would_have_cost(town, home):
    community, runs = town
    times = pd.concat(run.table("settle", "settlement") for run in runs)["time"]
    home_kw = net_kw(community, home, times)
    meter_kw = home_kw + list(self_consumption_kw(home, home_kw))
    price = community.read("day_ahead_prices").set_index("time")["price_eur_mwh"][times].to_numpy() / 1000
    expected = (price * meter_kw + FEE_EUR_KWH * np.maximum(meter_kw, 0)).reshape(3, 24).sum(axis=1)
    bills = pd.concat(run.table("settle", "bills") for run in runs).query("home_id == @home")
    assert bills["alone_eur"].to_numpy() == pytest.approx(expected, abs=0.015)


def test_steering_beats_the_inverters(town):
    assert sum(run.manifest("settle")["saving_eur"] for run in town[1]) > 0


def test_on_a_flat_tariff_the_gain_share_makes_each_home_whole_and_the_books_add_up(tmp_path):
    community = following(tmp_path, buy=0.15, sell=0.02, gain_share=0.5)
    runs = [community.run(day(offset)) for offset in range(2)]
    bills = pd.concat(run.table("settle", "bills") for run in runs)
    month = bills.groupby("home_id")[["total_eur", "alone_eur", "gain_share_eur", "saving_eur"]].sum().round(2)
    assert (month["total_eur"] - month["gain_share_eur"] > month["alone_eur"]).any()
    assert (month["total_eur"] <= month["alone_eur"]).all()
    assert (month["saving_eur"] >= 0).all()
    for run in runs:
        books = run.table("settle", "books").iloc[0]
        billed = run.table("settle", "bills")["total_eur"].sum()
        assert billed == pytest.approx(books["settlement_eur"] + books["margin_eur"], abs=1e-9)


def test_the_inverter_method_saves_nothing_in_a_home_with_a_battery(tmp_path):
    bills = following(tmp_path).run(DAY, "planning.method=rules", "control.method=inverter").table("settle", "bills")
    assert bills.query("home_id in @BATTERY")["saving_eur"].tolist() == [0, 0]


def test_the_published_setpoints_carry_the_band(town):
    community, runs = town
    folder = community.config().store / f"published/community=three/day={DAY}"
    archived = runs[0].table("resolve", "setpoints").query("device_id == 'b1'")
    in_csv = pd.read_csv(folder / "setpoints.csv").query("device_id == 'b1'")
    in_json = next(
        one for one in json.loads((folder / "setpoints.json").read_text())["devices"] if one["device_id"] == "b1"
    )
    for side in ("min_kw", "max_kw"):
        assert in_csv[side].tolist() == pytest.approx(archived[side].tolist(), abs=1e-3)
        assert in_json[side] == pytest.approx(archived[side].tolist(), abs=1e-3)


def test_bands_ignore_all_that_follows_their_step(tmp_path):
    cut, setpoints = pd.Timestamp("2024-06-10T11:00+02:00"), []
    for name in ("same", "changed"):
        community = following(tmp_path / name)
        if name == "changed":
            scramble(community, cut, pd.Timestamp("2024-06-11T00:00+02:00"))
        setpoints.append(community.run().table("resolve", "setpoints"))
    same, changed = (table[table["time"] <= cut] for table in setpoints)
    pd.testing.assert_frame_equal(same, changed, check_exact=True)
    assert not setpoints[0].equals(setpoints[1])
