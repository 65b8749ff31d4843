"""Faults among sound values, units that are wrong or change, and the advice on each."""

import numpy as np
import pandas as pd
import pytest

from hems_tasks.errors import HemsError
from hems_tasks.ingest.files import stream
from tests.ingest.files.made_up import counter, has, table

TIMES = pd.date_range("2025-05-01", periods=600, freq="h", tz="UTC")
HOUR = TIMES.hour.to_numpy()
CHANCE = np.random.default_rng(3).random(600)
SUN = (np.maximum(0, np.sin((HOUR - 5) / 14 * np.pi)) * (400 + 500 * CHANCE[::24].repeat(24))).round(1)
AIR = (12 + 6 * np.sin((HOUR - 9) / 12 * np.pi) + 4 * CHANCE).round(1)
WIND = (1 + 9 * CHANCE).round(1)
CLOUD = (100 * CHANCE).round()
PRICE = (70 + 35 * np.sin(HOUR / 4) + 40 * CHANCE).round(2)
LOAD = (0.1 + CHANCE).round(3)
ROWS = np.arange(600)

each_quantity = pytest.mark.parametrize(
    ("kind", "column", "values", "beyond", "factor"),
    [
        ("weather", "ghi_w_m2", SUN, 1601, 10),
        ("weather", "temperature_c", AIR, 61, 10),
        ("weather", "wind_speed_ms", WIND, 76, 10),
        ("weather", "cloud_cover_pct", CLOUD, 106, 10),
        ("day_ahead_prices", "price_eur_mwh", PRICE, 9001, 1000),
        ("imbalance_prices", "long_eur_mwh", PRICE, 100_001, 1000),
        ("meters", "import_kw", LOAD, 9001, 10_000),
    ],
    ids=["sun", "air", "wind", "cloud", "day-ahead", "imbalance", "meter"],
)


@each_quantity
@pytest.mark.parametrize("faulty", [ROWS % 30 == 10, (ROWS >= 10) & (ROWS < 30)], ids=["scattered", "in a row"])
def test_a_few_impossible_values_are_named_gaps_and_bring_no_advice(read, kind, column, values, beyond, factor, faulty):
    found = read(table(f"time;{column}", TIMES, np.where(faulty, beyond + ROWS, values)), kind)
    assert has(found, column, values[~faulty], TIMES[~faulty])
    assert f"{beyond + 10} (line 12)" in found.warnings
    assert "15 more" in found.warnings
    assert "scale" not in found.warnings


@each_quantity
def test_many_impossible_values_among_sound_ones_are_refused_without_advice(read, kind, column, values, beyond, factor):
    with pytest.raises(HemsError, match=r"no one unit or factor fits the whole column$"):
        read(table(f"time;{column}", TIMES, np.where(ROWS % 3 == 0, beyond + ROWS, values)), kind)


@each_quantity
def test_long_runs_of_marks_are_gaps(read, kind, column, values, beyond, factor):
    gone = (ROWS >= 100) & (ROWS < 500)
    found = read(table(f"time;{column}", TIMES, np.where(gone, np.where(ROWS < 450, -9999, 9999), values)), kind)
    assert has(found, column, values[~gone], TIMES[~gone])
    assert "line 102" in found.warnings


@pytest.mark.parametrize(
    ("kind", "header", "column", "values", "per_unit", "mark"),
    [
        ("meters", "Verbrauch kWh", "import_kw", LOAD, 1, -1),
        ("meters", "Verbrauch kWh", "import_kw", LOAD, 1, 99.99),
        ("meters", "Import W", "import_kw", LOAD, 1000, 9999),
    ],
)
def test_a_run_of_marks_within_the_physical_range_is_a_gap(read, kind, header, column, values, per_unit, mark):
    gone = (ROWS >= 48) & (ROWS < 72)
    found = read(table(f"Start;{header}", TIMES, np.where(gone, mark, values * per_unit)), kind)
    assert has(found, column, values[~gone], TIMES[~gone])


def test_a_meters_lone_spikes_are_gaps_and_a_spike_in_prices_is_not(read):
    spiked = ROWS % 300 == 7
    found = read(table("Start;Import kWh", TIMES, np.where(spiked, 812, LOAD)))
    assert has(found, values=LOAD[~spiked], times=TIMES[~spiked])
    assert "812 (line 9), 812 (line 309)" in found.warnings
    scarce = np.where((ROWS > 200) & (ROWS < 212), 1500 + 7 * ROWS, PRICE)
    found = read(table("time;price_eur_mwh", TIMES, scarce), "day_ahead_prices")
    assert has(found, "price_eur_mwh", scarce, TIMES)
    assert not found.warnings


@each_quantity
@pytest.mark.parametrize(
    "other", [ROWS >= 360, ROWS < 144, (ROWS >= 96) & (ROWS < 240)], ids=["end", "start", "middle"]
)
def test_a_unit_that_changes_is_refused_and_the_advice_reads_only_sound_lines(
    advised, kind, column, values, beyond, factor, other
):
    found = advised(table(f"time;{column}", TIMES, np.where(other, values * factor, values)), kind)
    kept = TIMES.isin(found["time"])
    assert "its unit seems to change" in found.refusal
    assert kept.sum() >= 350
    assert has(found, column, values[kept], TIMES[kept])


def test_a_counter_that_changes_its_unit_is_refused(advised):
    found = advised(table("time;Import kWh", TIMES, counter(LOAD) * np.where(ROWS < 360, 1, 1000)))
    assert has(found, values=LOAD[: len(found.times)], times=TIMES[: len(found.times)])
    assert len(found.times) > 350


def test_a_change_of_unit_that_leaves_all_values_possible_is_reported(read):
    found = read(table("time;price_eur_mwh", TIMES, np.where(ROWS < 300, PRICE, PRICE / 1000)), "day_ahead_prices")
    assert "lines 2 to 301" in found.warnings
    assert "check that they are in the same unit" in found.warnings


@pytest.mark.parametrize(
    ("kind", "header", "written", "column", "values"),
    [
        ("weather", "ghi_w_m2", SUN * 10, "ghi_w_m2", SUN),
        ("weather", "ghi_w_m2", SUN * 3.6, "ghi_w_m2", SUN),
        ("weather", "temperature_c", AIR * 1.8 + 32, "temperature_c", AIR),
        ("weather", "temperature_c", (AIR * 1.8 + 32).round(), "temperature_c", ((AIR * 1.8 + 32).round() - 32) / 1.8),
        ("weather", "wind_speed_ms", WIND * 10, "wind_speed_ms", WIND),
        ("weather", "wind_speed_ms", WIND * 2.5 * 3.6, "wind_speed_ms", WIND * 2.5),
        ("weather", "cloud_cover_pct", CLOUD * 10, "cloud_cover_pct", CLOUD),
        ("day_ahead_prices", "Price EUR/kWh", PRICE, "price_eur_mwh", PRICE),
        ("day_ahead_prices", "Price EUR/kWh", PRICE / 10, "price_eur_mwh", PRICE),
        ("day_ahead_prices", "Price", PRICE * 0.15, "price_eur_mwh", PRICE * 1.5),
    ],
)
def test_the_advice_on_a_wrong_unit_gives_the_right_values(advised, kind, header, written, column, values):
    assert has(advised(table(f"time;{header}", TIMES, written), kind), column, values, TIMES)


@pytest.mark.parametrize(
    ("kind", "header", "written", "column", "values"),
    [
        ("weather", "cloud_cover_pct", CLOUD / 100, "cloud_cover_pct", CLOUD),
        ("weather", "ghi_w_m2", SUN / 1000, "ghi_w_m2", SUN),
        ("day_ahead_prices", "price_eur_mwh", PRICE / 1000, "price_eur_mwh", PRICE),
        ("meters", "Import kW", LOAD * 1000, "import_kw", LOAD),
        ("meters", "Import Wh", LOAD, "import_kw", LOAD),
        ("meters", "Consumption kWh", -LOAD, "import_kw", LOAD),
    ],
)
def test_the_advice_in_a_warning_of_size_gives_the_right_values(warned, kind, header, written, column, values):
    assert has(warned(table(f"Start;{header}", TIMES, written), kind), column, values, TIMES)


@pytest.mark.parametrize(
    ("header", "imported", "exported", "factor"),
    [
        ("Import kW;Export kW", LOAD * 10_000, SUN / 300, 10),
        ("Import kW;Export kW", LOAD * 10_000, SUN / 0.3, 10),
        ("Import kWh;Export", LOAD, SUN / 0.3, 1),
    ],
)
def test_advice_changes_the_columns_that_are_wrong_and_no_others(advised, header, imported, exported, factor):
    found = advised(table(f"Start;{header}", TIMES, imported, exported))
    assert has(found, "import_kw", LOAD * factor, TIMES)
    assert has(found, "export_kw", SUN / 300, TIMES)


def test_no_factor_is_advised_that_would_change_a_sound_table(advised):
    first = table("time;temperature_c", TIMES[:300], AIR[:300])
    second = table("time;Temperature °C", TIMES[300:], AIR[300:] * 10)
    assert has(advised(f"{first}\n{second}", "weather"), "temperature_c", AIR[:300], TIMES[:300])


@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize("homes", ["ab", "abcdefgh"])
def test_one_home_in_watts_is_left_out_and_the_others_are_read(read, monkeypatch, streamed, homes):
    monkeypatch.setattr(stream, "_LARGE_CSV_BYTES", 0 if streamed else 10**9)
    own = [pd.DataFrame({"time": TIMES, "home_id": h, "load_kw": LOAD * (10_000 if h == "b" else 1)}) for h in homes]
    found = read(pd.concat(own).sort_values("time").to_csv(index=False))
    assert set(found["home_id"]) == set(homes) - {"b"}
    assert found["load_kw"] == pytest.approx(np.tile(LOAD, len(homes) - 1))
    assert "(b): load_kw is about" in found.warnings


def test_one_home_in_watts_does_not_stop_a_file_of_a_few_steps(read):
    watts = {"a": LOAD[:4], "b": [800, 9500, 2100, 700], "c": LOAD[4:8]}
    found = read(pd.concat(pd.DataFrame({"time": TIMES[:4], "home_id": h, "load_kw": kw}) for h, kw in watts.items()))
    assert found["load_kw"] == pytest.approx(LOAD[:8])


def test_a_home_that_is_large_but_possible_is_kept_and_named(read):
    own = [pd.DataFrame({"time": TIMES, "home_id": h, "load_kw": LOAD * (400 if h == "b" else 1)}) for h in "abc"]
    found = read(pd.concat(own))
    assert found["load_kw"] == pytest.approx([*LOAD, *LOAD * 400, *LOAD])
    assert "rows 601 to 1200 (b)" in found.warnings


@pytest.mark.parametrize(
    ("kind", "column", "price"),
    [("imbalance_prices", "long_eur_mwh", -999), ("day_ahead_prices", "price_eur_mwh", -99.99)],
)
def test_a_price_that_looks_like_a_mark_is_kept_even_if_it_lasts(read, kind, column, price):
    values = np.where((ROWS >= 100) & (ROWS < 108), price, 60.5 + ROWS % 24)
    assert has(read(table(f"time;{column}", TIMES, values), kind), column, values, TIMES)
