"""What a file gives twice counts once, and what cannot be shown to be disjoint is not added up."""

import numpy as np
import pandas as pd
import pytest

from hems_tasks.errors import HemsError
from tests.ingest.files.made_up import DAILY, DAYS, ENDS, HOURS, KWH, OTHER, SUN, counter, has, rows, table
from tests.ingest.files.test_containers import workbook, zipped

DAY = (HOURS.hour >= 7) & (HOURS.hour < 23)
NEXT_DAYS = DAYS + pd.Timedelta(days=1)


@pytest.mark.parametrize("edge", ["start", "end"])
@pytest.mark.parametrize(
    ("header", "written"),
    [
        ("Import register kWh;Import kWh", lambda kwh: kwh),
        ("Zählerstand 1.8.0 (kWh);Verbrauch (kWh)", lambda kwh: kwh),
        ("Lukema (kWh);Kulutus (kWh)", lambda kwh: kwh.round(1)),
        ("Index (Wh);Consommation (kWh)", lambda kwh: kwh * 1000),
        ("Xyzzy;Consumo (kWh)", lambda kwh: kwh * 1000),
        ("Total kWh;Delta kWh", lambda kwh: kwh - 5000),
        ("Meterstand kWh;Verbruik kWh", np.floor),
    ],
)
def test_a_counter_beside_its_usage_counts_once_and_shows_what_the_stamps_mark(read, header, written, edge):
    # From 05:00 to 05:00, so that whole days give nothing away.
    stamps, readings = (HOURS, counter(KWH)) if edge == "start" else (ENDS, counter(KWH) + KWH)
    shift = pd.Timedelta(hours=5)
    found = read(table(f"Time;{header}", stamps + shift, written(readings), KWH))
    assert has(found, times=HOURS + shift)
    assert "`label" not in found.warnings


def test_the_zero_beside_a_counters_first_reading_is_no_interval(read):
    content = table("Time;Stand kWh;Verbrauch kWh", HOURS, counter(KWH), [0, *KWH[:-1]])
    assert has(read(content), values=KWH[:-1], times=HOURS[:-1])
    assert "`label` says otherwise" in read(content, label="start").warnings


def test_a_days_usage_stays_on_its_date_beside_the_counter_at_the_days_end(read):
    days = pd.date_range("2025-01-14", periods=48, tz="UTC")
    content = table("Date;Meter reading kWh;Usage kWh", days.strftime("%F"), counter(KWH) + KWH, KWH)
    assert has(read(content, timezone="UTC"), values=KWH / 24, times=days)


def test_counters_of_two_tariffs_beside_one_usage_count_once(read):
    header = "Time;Import T1 kWh;Import T2 kWh;Usage kWh;Export reading kWh"
    found = read(table(header, ENDS, *(counter(own) + own for own in (KWH * DAY, KWH * ~DAY)), KWH, counter(SUN) + SUN))
    assert has(found, values=KWH[1:], times=HOURS[1:])
    assert found["export_kw"] == pytest.approx(SUN[1:])


def test_readings_at_both_ends_of_an_interval_are_not_added_to_its_usage(read):
    header = "From;To;Old meter reading kWh;New meter reading kWh;Usage kWh"
    assert has(read(table(header, HOURS, ENDS, counter(KWH), counter(KWH) + KWH, KWH)))


def test_a_counter_and_its_usage_may_take_turns_in_the_rows(read):
    lines = [*rows(HOURS, "Bezug Zählerstand", counter(KWH)), *rows(HOURS, "Bezug", KWH)]
    assert has(read("\n".join(["Zeit;Register;Wert (kWh)", *sorted(lines)])))


def test_a_counter_is_kept_where_its_usage_is_mostly_missing(read):
    content = table("Start;Import index kWh;Import kWh", HOURS, counter(KWH), KWH[:10])
    assert has(read(content), values=KWH[:-1], times=HOURS[:-1])


def test_a_counter_beside_some_other_usage_is_refused(read):
    with pytest.raises(HemsError, match="could each be import_kw"):
        read(table("Start;Import index kWh;Import kWh", HOURS, counter(OTHER), KWH))


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("Restbezug (1-1:1.9.0 P.01) kWh;Gesamtverbrauch (1-1:1.9.0 G.01) kWh", [0.7 * KWH, KWH]),
        ("1-1:1.9.0 G.01 kWh;1-1:1.9.0 P.01 kWh", [KWH, 0.7 * KWH]),
        ("Consumption kWh;Residual grid import kWh", [KWH, (0.6 * KWH)[:30]]),
        ("Consommation kWh;Soutirage fournisseur kWh;Autoconsommation collective kWh", [KWH, 0.6 * KWH, 0.4 * KWH]),
        ("Import x kWh;Import y kWh;Import z kWh", [0.25 * KWH, KWH, 0.75 * KWH]),
        ("Import kWh;Import supplier kWh;Xyzzy kWh", [KWH, 0.75 * KWH, 0.25 * KWH]),
        ("Total usage kWh;Heat pump usage kWh", [KWH, KWH * OTHER]),
        ("1.8.0 kWh;1.8.1 kWh;1.8.2 kWh", [KWH, KWH * DAY, KWH * ~DAY]),
        ("1-0:1.8.1 kWh;1-0:1.8.2 kWh", [KWH * DAY, KWH * ~DAY]),
        ("Import 1 kWh;Import 2 kWh", [KWH * DAY, KWH * ~DAY]),
        ("Import red kWh;Import blue kWh", [KWH * DAY, KWH * ~DAY]),
        ("Import kWh;Import night kWh", [KWH * DAY, KWH * ~DAY]),
        ("Consumption kWh;Grid purchase kWh;Covered locally kWh", [KWH, (0.75 * KWH)[:30], (0.25 * KWH)[:30]]),
        ("Usage kWh;Daily usage kWh", [KWH, np.where(HOURS.hour == 0, DAILY.repeat(24), np.nan)]),
        ("Usage kWh;Total usage of the day kWh", [KWH, DAILY.repeat(24)]),
        ("Usage kWh;Usage today kWh", [KWH, KWH.reshape(2, 24).cumsum(axis=1).ravel()]),
        ("afnamehoog kWh;afnamelaag kWh", [0.25 * KWH, 0.75 * KWH]),
        ("Import kWh;Bezug Wh", [KWH, KWH * 1000]),
    ],
)
def test_parts_add_up_and_subsets_do_not(read, header, columns):
    assert has(read(table(f"Start;{header}", HOURS, *columns)))


@pytest.mark.parametrize(
    ("header", "other"),
    [
        ("Import 1 kWh;Import 2 kWh", 0.7 * KWH),
        ("1-1:1.9.0 kWh;1-2:1.9.0 kWh", 0.7 * KWH),
        ("Consumption kWh;Grid import kWh", 0.7 * KWH),
        ("Import kWh;Import kWh", 0.5 * OTHER),
    ],
)
def test_registers_that_nothing_shows_to_be_disjoint_are_refused_and_the_advice_keeps_the_rest(advised, header, other):
    export = [SUN] if "Grid" not in header else []
    found = advised(table(f"Start;{header}" + ";Export kWh" * len(export), HOURS, KWH, other, *export))
    assert has(found)
    assert not export or has(found, "export_kw", SUN)


def test_one_header_for_two_columns_does_not_add_them_up(advised):
    found = advised(table("Start;Use kWh;Use kWh", HOURS, KWH, OTHER / 2), columns={"import_kw": "Use kWh"})
    assert has(found)
    assert found.advice == {"columns": {"import_kw": "#2"}}


def test_nameless_columns_that_take_turns_could_be_import_and_export(read):
    with pytest.raises(HemsError, match="could each be"):
        read(table("Start;Foo kWh;Bar kWh", HOURS, KWH * DAY, KWH * ~DAY))


@pytest.mark.parametrize("order", [list, sorted, reversed])
@pytest.mark.parametrize("places", [0, 3])
def test_totals_among_intervals_are_left_out(read, order, places):
    totals = [*rows(DAYS, NEXT_DAYS, DAILY.round(places)), *rows(DAYS[:1], NEXT_DAYS[1:], [DAILY.sum()])]
    found = read("\n".join(["From;To;Import kWh", *order([*rows(HOURS, ENDS, KWH), *totals])]))
    assert has(found)
    assert "left out" not in found.warnings


def test_a_total_over_intervals_that_are_partly_missing_is_left_out_with_a_warning(read):
    found = read(table("From;To;Import kWh", [*HOURS[5:], *DAYS], [*ENDS[5:], *NEXT_DAYS], [*KWH[5:], *DAILY]))
    assert has(found, values=KWH[5:], times=HOURS[5:])
    assert "overlap shorter ones: 1" in found.warnings


@pytest.mark.parametrize(("labels", "key"), [(["h"] * 48 + ["d"] * 2, "where"), ("", "rows")])
def test_longer_intervals_that_are_no_total_are_refused(advised, labels, key):
    found = advised(table("From;To;Import kWh;Kind", [*HOURS, *DAYS], [*ENDS, *NEXT_DAYS], [*KWH, 3, 4], labels))
    assert has(found)
    assert list(found.advice) == [key]


def test_a_days_mean_price_is_no_hours_price(read):
    content = table("From;To;Price EUR/MWh", [*HOURS, *DAYS], [*ENDS, *NEXT_DAYS], [*KWH * 100, *DAILY / 0.24])
    assert has(read(content, "day_ahead_prices"), "price_eur_mwh", KWH * 100)


@pytest.mark.parametrize("hours", [HOURS, ENDS], ids=["start", "end"])
@pytest.mark.parametrize(
    "stamps", [DAYS, NEXT_DAYS - pd.Timedelta(minutes=1), DAYS.strftime("%Y-%m-%d")], ids=["00:00", "23:59", "date"]
)
def test_a_total_with_a_single_stamp_is_told_by_its_sum(read, hours, stamps):
    assert has(read(table("Time;Import kWh", [*hours, *stamps], [*KWH, *DAILY]), timezone="UTC"))


def test_an_hour_that_equals_the_rest_of_its_day_is_kept(read):
    kwh = np.r_[KWH[:23], KWH[:23].sum(), KWH[24:]]
    assert has(read(table("Start;Import kWh", HOURS, kwh)), values=kwh)


HOURLY = table("Time;Import kWh", HOURS, KWH)
BY_DAY = table("Day;Import kWh", DAYS.strftime("%Y-%m-%d"), DAILY)


@pytest.mark.parametrize(
    "content",
    [
        table("Time;Import kWh;;Time;Import kWh", HOURS, KWH, "", DAYS, DAILY),
        table("Dag;Verbruik kWh;Tijd;Afname kWh", DAYS, DAILY, HOURS, KWH),
        f"{HOURLY}\nDaily totals\n{BY_DAY}",
        f"{BY_DAY}\n{HOURLY}",
        zipped({"anna_2025-01.csv": HOURLY, "anna.csv": BY_DAY}),
        workbook(
            Hours=[line.split(";") for line in HOURLY.splitlines()],
            Days=[line.split(";") for line in BY_DAY.splitlines()] * 2,
        ),
    ],
    ids=["beside", "beside, other headers", "below", "above", "archive", "sheets"],
)
def test_a_second_table_of_totals_counts_once(read, content):
    assert has(read(content, timezone="UTC"))


def test_a_table_of_totals_shows_what_the_stamps_mark(read):
    content = table("Time;Import kWh", [HOURS[0], *ENDS[:-1]], [5, *KWH[:-1]]) + BY_DAY
    assert read(content, timezone="UTC")["import_kw"] == pytest.approx([5, *KWH[:-1]])
    assert read(content, timezone="UTC").times[1] == "2025-01-14 00:00"


@pytest.mark.parametrize(
    "content",
    [
        table("Time;Import kWh;Time;Import kWh", HOURS, KWH, DAYS, [3, 4]),
        HOURLY + table("Day;Import kWh", DAYS, [3, 4]),
        HOURLY + table("Time;Import kWh", HOURS, OTHER),
    ],
    ids=["beside", "below", "same header"],
)
def test_a_second_table_that_disagrees_is_refused(advised, content):
    assert has(advised(content))


def test_a_second_table_is_read_under_its_own_header_and_title(read):
    found = read(f"EAN;871\n{HOURLY}\n" + table("Time;Export Wh", HOURS, SUN * 1000))
    assert has(found) and has(found, "export_kw", SUN)
    assert set(found["home_id"]) == {"871"}
    homes = read(f"EAN;871\n{HOURLY}\nEAN;872\n" + table("Time;Import kWh", HOURS, OTHER))
    assert (homes["home_id"][::48], homes["import_kw"]) == (["871", "872"], [*KWH, *OTHER])


@pytest.mark.parametrize("codes", [("x", "y"), ("11", "12")])
@pytest.mark.parametrize("times", [HOURS[:1], HOURS[20:23], ENDS[-1:], HOURS[5:7] + pd.Timedelta(minutes=30)])
def test_a_short_second_counter_is_refused(advised, codes, times):
    content = table("Time;Code;Import kWh", HOURS, codes[0], counter(KWH))
    found = advised(content + "\n".join(rows(times, codes[1], counter(OTHER, 9000)[: len(times)])))
    assert has(found, values=KWH[:-1], times=HOURS[:-1])


def test_a_tariff_counter_without_its_first_reading_leaves_a_gap(read):
    found = read(table("Time;Import T1 kWh;Import T2 kWh", HOURS, [np.nan, *counter(KWH)[1:]], counter(OTHER)))
    assert has(found, values=(KWH + OTHER)[1:-1], times=HOURS[1:-1])


def test_a_home_with_a_single_tariff_is_read_among_homes_with_two(read):
    lines = [line for home in "abcd" for line in rows(HOURS, home, counter(KWH), counter(OTHER))]
    found = read("\n".join(["Time;Home;Import T1 kWh;Import T2 kWh", *lines, *rows(HOURS, "e", counter(KWH), "")]))
    assert found["import_kw"][-94:] == pytest.approx([*(KWH + OTHER)[:-1], *KWH[:-1]])


def test_a_counters_leap_to_another_meter_is_a_gap(read):
    found = read(table("Time;Import kWh", HOURS, counter(KWH) + 4000 * (np.arange(48) > 20)))
    assert has(found, values=np.delete(KWH[:-1], 20), times=HOURS[:-1].delete(20))
    assert "jumps at 2025-01-14T21:00" in found.warnings


def test_a_row_that_is_marked_as_a_correction_replaces_its_estimate(read):
    content = table(
        "Start;Import kWh;Type", [*HOURS, HOURS[0]], [9, *KWH[1:], KWH[0]], ["estimated"] * 48 + ["measured"]
    )
    assert has(read(content))


@pytest.mark.parametrize(
    ("title", "header", "column"),
    [
        ("", "Energy produced (kWh)", "pv_kw"),
        ("Site;12\n", "Ertrag [kWh]", "pv_kw"),
        ("", "kWh", "pv_kw"),
        ("Zählpunkt;AT001\n", "Erzeugung (kWh)", "export_kw"),
    ],
)
def test_production_alone_is_pv_unless_a_grid_connection_is_named(read, title, header, column):
    found = read(title + table(f"Start;{header}", HOURS, SUN))
    assert has(found, column, SUN)
    assert "is taken as" in found.warnings


def test_an_inverter_may_sleep_at_night_or_give_its_yield_twice(read):
    assert has(
        read(table("Start;W", HOURS, np.where(SUN > 0, SUN * 1000, np.nan))), "pv_kw", SUN[SUN > 0], HOURS[SUN > 0]
    )
    found = read(table("Start;Energy kWh;Yield kWh", HOURS, SUN, SUN))
    assert has(found, "pv_kw", SUN)
    assert "load_kw" not in found.table


def test_production_in_an_archive_beside_consumption_is_export(read):
    assert has(
        read(zipped({"a.csv": HOURLY, "b.csv": table("Time;Production kWh", HOURS, SUN)}), home_id="x"),
        "export_kw",
        SUN,
    )


def test_import_counters_without_a_word_for_it_are_not_lost_beside_the_export(advised):
    columns = [counter(own) for own in (KWH * DAY, KWH * ~DAY, SUN)]
    found = advised(table("Tid;Xyzzy;Plugh;Export", HOURS, *columns))
    assert has(found, "export_kw", SUN[:-1], HOURS[:-1])
    assert has(found, values=KWH[:-1], times=HOURS[:-1])
