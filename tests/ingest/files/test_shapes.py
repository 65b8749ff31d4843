"""Files that are more than one header above one run of rows, and the settings that reach into any file."""

import json
import re

import pytest

from hems_tasks.errors import HemsError
from tests.ingest.files.made_up import DAILY, DAYS, ENDS, HOURS, KWH, OTHER, SUN, cell, has, rows, table
from tests.ingest.files.test_containers import workbook, zipped

PRICES = (KWH * 200).round(2)
STAMPS = list(map(cell, HOURS))
HOURLY = table("Start;Import kWh", HOURS, KWH)


def records(name, values, times=STAMPS):
    return [{"start": time, name: value} for time, value in zip(times, values, strict=True)]


@pytest.mark.parametrize(
    "document",
    [
        {"a": {"b": {"unit": "kWh", "readings": records("value", KWH)}}, "tags": ["x"], "links": [{"rel": "self"}]},
        {
            "meta": {"unit": "Wh"},
            "consumption": [[int(t.timestamp()), 1000 * kwh] for t, kwh in zip(HOURS, KWH, strict=True)],
        },
        {"data": {"time": STAMPS, "import_kwh": list(KWH)}},
        {
            "columns": ["from", "usage kWh", "flag"],
            "rows": [[t, kwh, "ok"] for t, kwh in zip(STAMPS, KWH, strict=True)],
        },
        {"result": {"watt_hours": dict(zip(STAMPS, KWH * 1000, strict=True))}},
        {"hourly": records("energy", [{"import": {"value": kwh, "unit": "kWh"}} for kwh in KWH])},
        {
            "days": [
                {"start": STAMPS[at], "kWh": DAILY[at // 24], "hours": records("kWh", KWH)[at : at + 24]}
                for at in (0, 24)
            ]
        },
    ],
    ids=["deep", "pairs", "columns", "rows", "keyed by time", "objects", "days of hours"],
)
def test_json_with_one_evident_series_needs_no_setting(read, document):
    assert has(read(json.dumps(document)))


def test_json_may_have_a_comment_above_it_and_a_record_on_each_line(read):
    assert has(read("// made today\n" + "\n".join(map(json.dumps, records("import_kwh", KWH)))))


def test_lists_in_json_are_named_by_what_surrounds_them(read):
    meters = [
        {"type": "Purchased", "values": records("value", KWH)},
        {"type": "FeedIn", "values": records("value", SUN)},
    ]
    found = read(json.dumps({"details": {"unit": "kWh", "siteId": 17, "meters": meters}}))
    assert has(found) and has(found, "export_kw", SUN)
    assert found["home_id"][0] == "17"
    assert has(read(json.dumps({"unit": "kWh", "meters": meters}), json_path="$.meters[1].values"), "export_kw", SUN)


def test_the_key_above_a_list_tells_its_direction(read):
    found = read(json.dumps({"unit": "kWh", "import": records("v", KWH), "export": records("v", OTHER)}))
    assert has(found) and has(found, "export_kw", OTHER)


def test_json_with_rival_series_needs_a_path(read, advised):
    document = json.dumps(
        {"currency": "EUR", "zones": {"NO.1": records("price", PRICES), "NO.2": records("price", PRICES + 1)}}
    )
    found = advised(document, "day_ahead_prices")
    assert has(found, "price_eur_mwh", PRICES)
    assert found.advice == {"json_path": "zones.NO.1"}
    with pytest.raises(HemsError, match=r"no series with times at 'zone', only at 'zones\.NO\.1'"):
        read(document, "day_ahead_prices", json_path="zone")


def test_a_price_per_area_is_read_in_its_stated_currency(read, advised):
    def reply(currency, *areas):
        entries = records("perArea", [{area: price + at for at, area in enumerate(areas)} for price in PRICES])
        blocks = [{"start": STAMPS[0], "averagePrice": {"min": 1, "max": 2}}]
        return json.dumps({"entries": entries, "blocks": blocks, "currency": currency})

    assert has(read(reply("EUR", "SE3"), "day_ahead_prices"), "price_eur_mwh", PRICES)
    assert has(advised(reply("EUR", "SE3", "SE4"), "day_ahead_prices"), "price_eur_mwh", PRICES)
    with pytest.raises(HemsError, match="is in SEK"):
        read(reply("SEK", "SE3"), "day_ahead_prices")


@pytest.mark.parametrize("slot", ["{end}", "H{end:02}", "{start:02}:00", "{start:02} - {end:02}"])
@pytest.mark.parametrize("title", ["Market;Made: 13/01/2025 - 13:20;;{:%d/%m/%Y}", "Preise vom {:%d.%m.%Y}"])
def test_hours_may_run_across_below_their_date(read, slot, title):
    lines = []
    for day, prices in zip(DAYS, PRICES.reshape(2, 24), strict=True):
        lines += [title.format(day), "", ";".join(["", *(slot.format(start=at, end=at + 1) for at in range(24))])]
        lines += [";".join(["Volume (MWh)", *["9000"] * 24]), ";".join(["Price (EUR/MWh)", *map(cell, prices)])]
    assert has(read("\n".join(lines), "day_ahead_prices", timezone="UTC"), "price_eur_mwh", PRICES)


@pytest.mark.parametrize(
    "lines",
    [
        ["Day;2025-01-14", "Hour;Price EUR/MWh", *rows(range(1, 25), PRICES[:24])],
        [";".join(["", *STAMPS[:24]]), ";".join(["Price EUR/MWh", *map(cell, PRICES[:24])])],
        ["2025-01-14;Price EUR/MWh", ";".join(map(str, range(24))), ";".join(map(cell, PRICES[:24]))],
    ],
    ids=["hours below their date", "stamps across", "hours across without a label"],
)
def test_other_tables_without_dated_rows_are_read(read, lines):
    assert has(read("\n".join(lines), "day_ahead_prices", timezone="UTC"), "price_eur_mwh", PRICES[:24], HOURS[:24])


@pytest.mark.parametrize(
    "spelling",
    [
        "tiistai %d.%m.%Y %H:%M",
        "wt. %d.%m.%Y %H:%M",
        "terça-feira, %d/%m/%Y %H:%M",
        "%Y.%m.%d. kedd %H:%M",
        "úterý %d. %m. %Y;%H:%M",
        "%d.%m.%y;%H:%M",
        "%d.%m.%y;%H.%M.%S",
        "%d.%m.%y %H.%M",
    ],
)
def test_weekdays_in_any_language_and_short_years_are_dates(read, spelling):
    header = "Date;Time" if ";" in spelling else "Time"
    assert has(read(table(f"{header};Import kWh", [time.strftime(spelling) for time in HOURS], KWH), timezone="UTC"))


@pytest.mark.parametrize(
    ("header", "encoding"),
    [
        ("Période;Température (°C)", "mac_roman"),
        ("Période;Température (°C)", "cp850"),
        ("Hours;temp degC", "mac_roman"),
    ],
)
def test_the_code_pages_of_macs_and_dos_are_told_apart_from_windows(read, header, encoding):
    hours = [f"{time:%F};{time:%H}\xa0-\xa0{end:%H}" for time, end in zip(HOURS, ENDS, strict=True)]
    found = read(table(f"Date;{header}", hours, KWH).encode(encoding), "weather", timezone="UTC")
    assert has(found, "temperature_c")
    assert encoding in found.warnings


@pytest.mark.parametrize("separator", [";", ",", "\t"])
def test_a_remark_needs_no_header(read, separator):
    content = table("Start;Import kWh", HOURS, KWH, ["", "", "estimated"])
    assert has(read(content.replace(";", separator)))
    assert has(read(re.sub(r"0\.(\d+)", r'"0,\1"', content.replace(";", separator))))


def test_titles_may_come_again_above_each_page(read):
    title = "Meter;Register;From;To;Made by\n871;1.8.0;14.01.2025;15.01.2025;Acme\nStart;Import kWh"
    pages = [table(title, HOURS[:24], KWH[:24]), table(title, HOURS[24:], KWH[24:]), table(title, HOURS, "-")]
    assert has(read("".join(pages)))
    days = [
        table(f"Meter;871\nDay;{STAMPS[at][:10]}\nType;Start;Import kWh", "A", HOURS[at:][:24], KWH[at:][:24])
        for at in (0, 24)
    ]
    assert has(read("".join(days)))


@pytest.mark.parametrize("lines", ["4-52", "5-52"])
def test_a_block_of_rows_is_read_with_or_without_its_header(read, lines):
    content = f"Start;Import kWh\n{cell(HOURS[0])};77\n\n{HOURLY}" + table("Time;Import kWh", HOURS, OTHER)
    assert has(read(content, rows=lines))
    assert has(read(workbook(Data=[line.split(";") for line in content.splitlines()]), rows=lines))


def test_a_column_is_named_by_its_position(read):
    content = "\n".join(rows(OTHER, HOURS, KWH * 10))
    assert has(read(content, columns={"time": 2, "import_kw": "#3"}, unit="kWh", scale=0.1))


def test_an_archives_notes_are_passed_over_and_a_broken_member_is_not(read, advised):
    files = {
        "a_data.csv": HOURLY,
        "history.txt": "Id;Height;Since\n1;12.5;2001-01-01\n1;13;2009-01-01",
        "about.html": "<html><table/></html>",
    }
    found = read(zipped(files))
    assert has(found)
    assert "left out history.txt" in found.warnings
    broken = zipped(files | {"b_data.csv": HOURLY.replace(";0.", ";x.")})
    assert has(advised(broken))
    assert has(read(broken, member="A_*"))
    with pytest.raises(HemsError, match=r"no member c\*, only a_data\.csv"):
        read(broken, member="c*")
