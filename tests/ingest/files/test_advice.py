"""Values that cannot be real, and advice that has been tried."""

import numpy as np
import pandas as pd
import pytest

from hems_tasks.errors import HemsError
from hems_tasks.ingest.files import stream
from tests.ingest.files.made_up import HOURS, KWH, OTHER, SUN, counter, has, table

WARM = (10 + 20 * KWH).round(1)
PRICES = (KWH * 200).round(2)


@pytest.mark.parametrize(
    ("kind", "header", "column", "values", "mark"),
    [
        ("weather", "Wind (m/s)", "wind_speed_ms", KWH * 10, -999),
        ("weather", "Wind (m/s)", "wind_speed_ms", KWH * 10, -1),
        ("weather", "Temperatur °C", "temperature_c", WARM, 999.9),
        ("weather", "Temperatur °C", "temperature_c", WARM, -99.9),
        ("weather", "Temperatur °C", "temperature_c", WARM, 228),
        ("weather", "GHI W/m2", "ghi_w_m2", SUN * 200, -9999),
        ("meters", "Import kWh", "import_kw", KWH, -999),
        ("meters", "Import kWh", "import_kw", KWH, 9999),
        ("day_ahead_prices", "Price EUR/MWh", "price_eur_mwh", PRICES, -999),
    ],
)
def test_what_cannot_be_real_is_a_reported_gap(read, kind, header, column, values, mark):
    gone = np.arange(48) % 4 == 1
    found = read(table(f"Start;{header}", HOURS, np.where(gone, mark, values)), kind)
    assert has(found, column, values[~gone], HOURS[~gone])
    assert "line 3" in found.warnings


def test_a_mark_is_told_from_a_value_by_its_distance_from_the_rest(read):
    watts = np.r_[-999, 999, KWH[2:] * 1000]
    assert has(read(table("Start;Import W", HOURS, watts)), values=watts[1:] / 1000, times=HOURS[1:])
    watts[5] = -700
    assert read(table("Start;Net W", HOURS, watts))["export_kw"][0] == 0.999
    assert (
        read(table("Start;Price EUR/MWh", HOURS, np.r_[-999, PRICES[1:]]), "imbalance_prices")["long_eur_mwh"][0]
        == -999
    )


@pytest.mark.parametrize("form", ["parquet", "csv"])
def test_a_streamed_file_has_the_same_protection(read, advised, monkeypatch, form):
    monkeypatch.setattr(stream, "_LARGE_CSV_BYTES", 0)

    def saved(**columns):
        frame = pd.DataFrame({"time": HOURS} | columns)
        return frame if form == "parquet" else frame.to_csv(index=False)

    found = read(saved(home_id="a", load_kw=np.r_[-999, 999.9, -1234, KWH[3:]]))
    assert has(found, "load_kw", KWH[3:], HOURS[3:])
    assert "row 2, load_kw: 999.9 marks" in found.warnings
    assert "but is -999 (row 1), -1234 (row 3)" in found.warnings
    assert has(advised(saved(home_id="a", load_kw=KWH * 20_000)), "load_kw", KWH * 20)
    areas = saved(time=HOURS.repeat(2), area=["NL", "BE"] * 48, price_eur_mwh=np.c_[PRICES, OTHER].ravel())
    assert has(advised(areas, "day_ahead_prices"), "price_eur_mwh", PRICES)


@pytest.mark.parametrize(
    ("header", "written"),
    [
        ("Temperature °C", WARM * 10),
        ("Temperature °C", WARM * 100),
        ("Temperature °C", WARM + 273.15),
        ("Temp", WARM * 10),
    ],
)
def test_a_column_in_another_unit_than_it_says_is_refused(advised, header, written):
    assert has(advised(table(f"Start;{header}", HOURS, written), "weather"), "temperature_c", WARM)


def test_tenths_of_a_degree_are_refused_even_if_only_one_is_out_of_range(advised):
    cold = np.r_[6.1, (KWH[1:] * 6.5).round(1)]
    assert has(advised(table("Start;Temperature °C", HOURS, cold * 10), "weather"), "temperature_c", cold)


def test_wind_in_tenths_that_stays_within_range_is_reported(read):
    assert "`scale: {wind_speed_ms: 0.1}`" in read(table("Start;Wind m/s", HOURS, KWH * 70 // 1), "weather").warnings


@pytest.mark.parametrize("unit", ["(0.1 °C)", "in 0,1 degC", "[1/10 °C]", "(tenths of °C)"])
def test_a_factor_in_the_header_is_applied(read, unit):
    assert has(read(table(f"Start;Temperature {unit}", HOURS, WARM * 10), "weather"), "temperature_c", WARM)


@pytest.mark.parametrize(
    ("unit", "value"), [("J/cm²", 6), ("kJ/m2", 60), ("MJ/m^2", 0.06), ("J m-2", 60_000), ("Wh/m²", 100 / 6)]
)
def test_radiation_per_interval_becomes_its_mean_power(read, unit, value):
    """100 W/m² for ten minutes are 60,000 J/m²."""
    times = pd.date_range("2025-01-14 08:00", periods=20, freq="10min", tz="UTC")
    rising = np.arange(1, 21) / 4
    assert has(
        read(table(f"Start;Radiation ({unit})", times, value * rising), "weather"), "ghi_w_m2", 100 * rising, times
    )
    assert read(table("Start;Radiation", times, value * rising), "weather", unit=unit)["ghi_w_m2"][3] == 100


def test_the_advice_names_all_that_the_file_needs_at_once(advised):
    found = advised("Start;Usage\n01/02/2025 00:00;500\n01/02/2025 00:15;250\n", timezone="UTC")
    assert found.advice == {"unit": "Wh", "date_order": "dmy"}
    assert "(hems read --unit Wh --date-order dmy)" in found.refusal
    assert "`date_order: mdy`" in found.refusal
    assert "`unit: kWh`" not in found.refusal


@pytest.mark.parametrize("mark", ",.")
def test_among_hundreds_the_advice_takes_a_mark_for_thousands(advised, mark):
    assert advised(table("Start;Import W", HOURS[:2], ["689", f"1{mark}171"]))["import_kw"] == [0.689, 1.171]


def test_a_counter_is_advised_where_the_usage_beside_it_is_empty(advised):
    found = advised(table("Start;Stand kWh;Usage kWh", HOURS, counter(KWH), ""))
    assert has(found, values=KWH[:-1], times=HOURS[:-1])


def test_advice_that_does_not_read_the_file_is_not_given(read):
    with pytest.raises(HemsError, match=r"has no unit.*line 3, Start: '2025-13-45") as refusal:
        read("Start;Usage\n2025-01-14T00:00Z;500\n2025-13-45T00:15Z;250\n")
    assert "`unit" not in str(refusal.value)


def test_a_steady_zone_is_advised_only_if_readings_run_through_the_skipped_hour(read, advised):
    times = pd.date_range("2025-03-30", periods=48, freq="15min")
    content = table("Start;Import kW", times.strftime("%F %R"), KWH)
    assert has(advised(content, timezone="Europe/Helsinki"), times=times.tz_localize("UTC") - pd.Timedelta(hours=2))
    with pytest.raises(HemsError, match=r"does not exist in Europe/Helsinki, where the clocks went forward then$"):
        read(
            table("Start;Import kW", times.delete([12, 14, 15]).strftime("%F %R"), KWH[:45]), timezone="Europe/Helsinki"
        )


@pytest.mark.parametrize("step", ["15min", "60min"])
@pytest.mark.parametrize("zone", ["Europe/Vienna", "Europe/Lisbon"])
def test_the_interval_that_ends_at_the_spring_change_may_be_given_by_both_clocks(read, step, zone):
    starts = pd.date_range("2025-03-29 22:00", periods=48, freq=step, tz="UTC")
    by_new, by_old = (
        (starts + pd.Timedelta(step)).tz_convert(zone).tz_localize(None),
        starts.tz_convert(zone).tz_localize(None) + pd.Timedelta(step),
    )
    values = pd.Series(dict(zip([*by_new, *by_old], [*KWH, *KWH], strict=True))).sort_index().asfreq(step)
    assert values.count() == 49
    assert has(read(table("Zeit;Bezug kW", values.index.strftime("%F %R"), values), timezone=zone), times=starts)


@pytest.mark.parametrize(
    "header", ["PriceSEK;PriceEUR", "PRICESEK;PRICEEUR", "Pris (øre/kWh);Pris (EUR/MWh)", "Cena PLN/MWh;Cena €"]
)
def test_the_price_in_euros_is_taken_from_beside_another_currency(read, header):
    assert has(read(table(f"Start;{header}", HOURS, PRICES * 11, PRICES), "day_ahead_prices"), "price_eur_mwh", PRICES)


def test_a_small_price_in_euros_is_not_taken_to_be_per_megawatt_hour(advised):
    assert has(advised(table("Start;Price EUR", HOURS, PRICES / 1000), "day_ahead_prices"), "price_eur_mwh", PRICES)


def test_another_currency_needs_its_rate(read):
    content = table("Start;Price (DKK/MWh)", HOURS, PRICES * 8)
    with pytest.raises(HemsError, match="is in DKK"):
        read(content, "day_ahead_prices", unit="EUR/MWh")
    assert has(read(content, "day_ahead_prices", scale=0.125), "price_eur_mwh", PRICES)


def test_of_several_balancing_prices_the_imbalance_price_is_taken_or_one_is_asked_for(read, advised):
    content = table("Start;Up price EUR/MWh;Imbalance price EUR/MWh", HOURS, PRICES - 9, PRICES)
    for found in (
        read(content, "imbalance_prices"),
        advised(content.replace("Imbalance", "Final"), "imbalance_prices"),
    ):
        assert has(found, "long_eur_mwh", PRICES) and has(found, "short_eur_mwh", PRICES)


@pytest.mark.parametrize(
    ("header", "written", "rate"),
    [
        ("Price (DKK/MWh)", PRICES / 0.134, "0.134"),
        ("Pris öre/kWh", PRICES / 0.9, "0.09"),
        ("Pris NOK", PRICES / 85, "0.085"),
        ("Price p/kWh", PRICES / 11.5, "1.15"),
        ("Preis (Rp./kWh)", PRICES / 10.7, "1.07"),
        ("Ár Ft/kWh", PRICES / 2.5, "0.0025"),
    ],
)
def test_the_advice_on_a_currency_gives_euros_once_the_rate_is_filled_in(advised, header, written, rate):
    found = advised(table(f"Start;{header}", HOURS, written), "day_ahead_prices", {"RATE": rate})
    assert has(found, "price_eur_mwh", PRICES)


def test_no_rate_is_advised_for_a_file_that_it_would_not_read(read):
    with pytest.raises(HemsError, match=r"is in DKK.*another fault.*'2025-13-45") as refusal:
        read("Start;Price DKK/MWh\n2025-01-14T00:00Z;500\n2025-13-45T01:00Z;250\n", "day_ahead_prices")
    assert "`scale" not in str(refusal.value)


@pytest.mark.parametrize("header", ["RF_TU;TT_TU;TD_TU", "RH (%);TT_TU (°C);TD (°C)"])
def test_coded_weather_headers_are_left_for_the_user_to_name(advised, header):
    blanks = {"NAME": "temperature_c", "HEADER": header.split(";")[1], "UNIT": "°C"}
    found = advised(table(f"Start;{header}", HOURS, KWH * 100, WARM, WARM - 4), "weather", blanks)
    assert has(found, "temperature_c", WARM)
    assert "cloud_cover_pct" not in found.table


def test_a_wrong_encoding_is_answered_with_one_that_reads_the_file(advised):
    found = advised(table("Start;Spotřeba kWh", HOURS, KWH).encode("cp1250"), encoding="ascii")
    assert has(found)
    assert found.advice == {"encoding": "cp1250"}


def test_a_warning_gives_no_advice_that_would_refuse_the_file(read):
    rising = np.sort(KWH[:6])
    hours = table("Start;Import kWh", HOURS[:6], rising)
    assert "`counter: true`" in read(hours).warnings
    found = read(hours + "\n" + table("From;To;Import kWh", HOURS[:1], HOURS[6:7], [rising.sum()]), decimal=".")
    assert has(found, values=rising, times=HOURS[:6])
    assert "is taken as energy per interval" in found.warnings
    assert "`counter" not in found.warnings


def test_the_advice_on_a_missing_imbalance_price_reads_both(warned):
    found = warned(table("Start;Short EUR/MWh;Ueber EUR/MWh", HOURS, PRICES + 9, PRICES), "imbalance_prices")
    assert has(found, "long_eur_mwh", PRICES)
    assert has(found, "short_eur_mwh", PRICES + 9)


def test_the_clock_change_of_another_zone_is_not_mistaken_for_winter_time_all_year(read, advised):
    times = pd.date_range("2025-03-28 22:00", periods=48, freq="h", tz="UTC")
    content = table("Start;Import kWh", times.tz_convert("Europe/Helsinki").strftime("%F %R"), KWH)
    assert has(advised(content), times=times)
    with pytest.raises(HemsError, match=r"where the clocks went forward then$"):
        read(content, timezone="Europe/Berlin")


@pytest.mark.parametrize("other", ["Verbrauch Vorjahr", "Durchschnittsverbrauch", "Verbrauch Wärmepumpe"])
def test_the_header_without_a_qualifier_is_advised_first(advised, other):
    assert has(advised(table(f"Start;{other} kWh;Verbrauch kWh", HOURS, OTHER * 1.5, KWH)))


def test_rows_of_gas_are_never_advised(advised):
    fuels = ["Gas"] * 48 + ["Electricity"] * 48
    found = advised(table("Start;Fuel;Consumption kWh", [*HOURS, *HOURS], fuels, np.r_[OTHER * 9, KWH]))
    assert has(found)
    assert "Gas" not in found.refusal
